"""What is already at a job's output, and what may become of it."""

from collections.abc import Iterable

from distsolve._results.stores import check_output
from distsolve._runtime.journal import JOB
from storage.errors import InputError
from storage.staging import PathLike, absolute
from storage.stores.checkpoints import Checkpoint


def claim_output(
    out: PathLike, overwrite: bool, resume: bool, inputs: Iterable[PathLike | None]
) -> Checkpoint:
    """Check that the job may write there, change nothing, and return the output's checkpoint."""
    inputs = [path for path in inputs if path is not None]
    check_output(out, overwrite or resume, inputs)
    checkpoint = Checkpoint.beside(out)
    if any(absolute(path).is_relative_to(checkpoint.folder) for path in inputs):
        raise InputError(f"an input is inside {checkpoint.folder}, which the job would remove")
    if JOB in checkpoint.entries and not (resume or overwrite):
        raise InputError(
            f"{checkpoint.folder} holds an unfinished job; continue it with --resume, or start "
            "again with --overwrite (resume=True or overwrite=True in Python)"
        )
    return checkpoint
