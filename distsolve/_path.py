"""Convex clustering for a sequence of γ."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from distsolve._jobs.job import Job, Solved
from distsolve._layout.gather import gather_centres, gather_dual, gather_labels
from distsolve._models.model import Model
from distsolve._options import Callback, Inputs, Options, check_count, check_gamma
from distsolve._path_result import ClusterPath, PathStep
from distsolve._result import ConvergenceWarning
from distsolve._stores import open_steps, save_path
from graphs.graph import Graph
from graphs.limits import MOST_STEPS, check_count_of_steps
from storage.errors import InputError
from storage.staging import PathLike

if TYPE_CHECKING:
    from distributed import Client

# Unless told, a path in memory keeps its duals if they take less than this.
DUAL_BYTES = 256_000_000


def solve_path(
    points: Any,
    graph: Graph,
    gammas: Iterable[float] | None = None,
    *,
    n_steps: int = 20,
    keep_duals: bool | None = None,
    norm: float = 2,
    tol: float = 1e-6,
    method: str = "ssnal",
    sample_weight: ArrayLike | None = None,
    client: "Client | None" = None,
    memory_limit: int | str | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    scratch: PathLike | None = None,
    max_iter: int | None = None,
    n_blocks: int | None = None,
    callback: Callback | None = None,
) -> ClusterPath:
    """Solve for each γ in turn, from the solution before, and certify each on the full graph.

    Parameters
    ----------
    points, graph
        As for `solve`.
    gammas : sequence of float, optional
        Solved and returned in the order given. Increasing order is the fastest. By default they
        run from a γ that fuses no distinct points to one that fuses each connected component.
    n_steps : int, default 20
        How many to choose, if `gammas` is not given.
    keep_duals : bool, optional
        Whether each step keeps its (m, d) dual. Its gap is kept in any case. By default, duals are
        kept if `out` is not given and all of them together take less than 256 MB.
    norm, tol, method, sample_weight, client, memory_limit, out, resume, overwrite
        As for `solve`. With `out`, steps go to disk as they are solved, and the path returned
        reads them from there.
    checkpoint_every, scratch, max_iter, n_blocks, callback
        As for `solve`. `max_iter` is for each step.

    Returns
    -------
    ClusterPath

    Raises
    ------
    InputError
        If an argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        If the gap of any step is still above `tol`.

    Examples
    --------
    >>> import distsolve
    >>> points = [[0.0], [1.0], [10.0], [12.0]]
    >>> path = distsolve.solve_path(points, distsolve.Graph([(0, 1), (1, 2), (2, 3)]), n_steps=5)
    >>> path[0].n_clusters, path[-1].n_clusters, path.converged
    (4, 1, True)
    """
    options = Options(
        norm=norm,
        tol=tol,
        method=method,
        max_iter=max_iter,
        n_blocks=n_blocks,
        client=client,
        memory_limit=memory_limit,
        scratch=scratch,
        out=out,
        overwrite=overwrite,
        resume=resume,
        checkpoint_every=checkpoint_every,
        callback=callback,
    )
    inputs = Inputs.checked(points, graph, sample_weight, options)
    return run_path(inputs, options, gammas, n_steps, keep_duals)


def run_path(
    inputs: Inputs,
    options: Options,
    gammas: Iterable[float] | None,
    n_steps: int,
    keep_duals: bool | None,
    models: Sequence[Model] = (),
) -> ClusterPath:
    """If `models` are given, each step solves its own. They must all have the same loss."""
    graph, out, tol = inputs.graph, options.out, options.tol
    given, n_steps = _checked_gammas(gammas), check_count("n_steps", n_steps)
    count = len(given) if given else n_steps
    options.check_size(inputs.shape, len(graph.edges), count, bool(keep_duals))
    if keep_duals is None:
        size = 8 * count * len(graph.edges) * inputs.shape[1]
        keep_duals = out is None and size < DUAL_BYTES
    request: dict[str, Any] = {"gammas": given or f"{n_steps} automatic"}
    request["keep_duals"] = bool(keep_duals)
    if models:
        request["models"] = [model.parameters for model in models]
    with Job(inputs, options, **request) as job:
        if isinstance(job.earlier, ClusterPath) and job.earlier.converged:
            with job.finishing():
                return job.earlier
        to_disk = out is not None or options.limit is not None
        steps = _sweep(job, given, n_steps, keep_duals, graph, to_disk, models)
        if out is not None:
            with job.finishing():
                save_path(
                    ClusterPath(graph, steps),
                    out,
                    options.overwrite or options.resume,
                    job.identity,
                )
            steps = open_steps(out)
        path = ClusterPath(graph, steps, job.scratch)
    if not path.converged and not inputs.model.convex:
        missed = ", ".join(str(k) for k, step in enumerate(steps) if not step.converged)
        message = f"the stationarity stayed above tol = {tol:g} at step {missed}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif not path.converged:
        missed = ", ".join(f"{gamma:g}" for gamma in path.gammas[~(path.gaps <= tol)])
        warnings.warn(
            f"the duality gap stayed above tol = {tol:g}, at up to {path.gaps.max():.2e}, "
            f"for gamma = {missed}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return path


def _sweep(
    job: Job,
    gammas: list[float] | None,
    n_steps: int,
    keep_duals: bool,
    graph: Graph,
    to_disk: bool,
    models: Sequence[Model],
) -> list[PathStep]:
    """Solve the steps that the job's journal does not have yet."""
    journal = job.journal if to_disk else None
    gammas = gammas or (journal.gammas() if journal else None)
    if not gammas:
        gammas = job.choose_gammas(n_steps)
        if journal:
            journal.save_gammas(gammas)
    steps = journal.steps() if journal else []
    for gamma in gammas[len(steps) :]:
        if models:
            job.inputs = replace(job.inputs, model=models[len(steps)])
        step = job.solve(gamma, partial(_collect, keep_duals))
        steps.append(journal.save_step(len(steps), step, graph) if journal else step)
    return steps


def _collect(keep_dual: bool, solved: Solved) -> PathStep:
    labels, first_rows = gather_labels(solved.layout, solved.snapped)
    centres = gather_centres(solved.layout, solved.snapped, first_rows)
    dual = gather_dual(solved.layout) if keep_dual else None
    return PathStep(labels.astype(np.int32), centres, dual, len(first_rows), **solved.fields)


def listed_steps(steps: Any, name: str) -> list[Any]:
    """A value for each step of a path, from an iterable that may be endless."""
    try:
        values = list(islice(steps, MOST_STEPS + 1))
    except TypeError:
        raise InputError(f"{name} must be a sequence of numbers, not {steps!r}") from None
    check_count_of_steps(len(values))
    return values


def _checked_gammas(gammas: Any) -> list[float] | None:
    if gammas is None:
        return None
    if not (values := listed_steps(gammas, "gammas")):
        raise InputError("gammas is empty; pass None to have them chosen")
    return [check_gamma(gamma, f"gammas[{k}]") for k, gamma in enumerate(values)]
