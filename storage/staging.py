"""Writing beside a destination and renaming, so that an output is whole or absent."""

import glob
import os
import shutil
import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from storage.errors import InputError

PathLike = str | os.PathLike[str]


def absolute(path: PathLike) -> Path:
    """Return the path as any process would have to spell it, with links followed."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"expected a path, not {path!r}")
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL; give a path on a mounted file system")
    return Path(os.path.realpath(os.path.expanduser(path)))


def check_destination(
    path: PathLike,
    overwrite: bool,
    objection: Callable[[Path], str | None],
    inputs: Iterable[PathLike | None] = (),
) -> Path:
    """Raise InputError unless `path` may be written, and return it made absolute.

    `objection` says why something that exists must not be replaced, or returns None.
    """
    target = absolute(path)
    for source in inputs:
        if source is not None and absolute(source).is_relative_to(target):
            raise InputError(f"writing {path} would destroy the input {source}; choose a new path")
    try:
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists():
            if reason := objection(target):
                raise InputError(f"{path} exists already and will not be overwritten: {reason}")
            if not overwrite:
                raise InputError(
                    f"{path} exists already; choose a new path, or replace it with "
                    "--overwrite (overwrite=True in Python)"
                )
            if not os.access(target, os.W_OK):
                raise InputError(f"cannot overwrite {path}: it is read-only")
        # Permission bits say nothing of quotas and read-only mounts, so try it.
        _make_workspace(target).rmdir()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return target


def file_objection(path: Path) -> str | None:
    """The objection for outputs that are single files."""
    return None if path.is_file() else "it is not a plain file"


@contextmanager
def staged(
    path: PathLike, overwrite: bool, objection: Callable[[Path], str | None]
) -> Iterator[Path]:
    """Yield a path to write a file or folder at, and move it to `path` on a clean exit."""
    target = check_destination(path, overwrite, objection)
    workspace = _make_workspace(target)
    new, old = workspace / "new", workspace / "old"
    try:
        yield new
        # Hours may have passed, and another job may have taken the name.
        check_destination(path, overwrite, objection)
        if target.is_dir():
            target.rename(old)
        new.replace(target)
    except OSError as error:
        # The caller may be solving meanwhile, and a lost connection is not the file system's fault.
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if old.exists() and new.exists():
            old.rename(target)
        shutil.rmtree(workspace, ignore_errors=True)


def owned_folder(parent: Path, prefix: str) -> Path:
    """A new folder named for this process. Those of dead processes on this machine are removed."""
    # Process numbers mean something only on one machine, and in one container.
    place = f"{prefix}-{socket.gethostname()}-{_process_namespace()}-"
    folder = Path(tempfile.mkdtemp(prefix=f"{place}{os.getpid()}-", dir=parent))
    for other in parent.glob(f"{glob.escape(place)}*-*"):
        owner = other.name.removeprefix(place).partition("-")[0]
        # One killed between the two renames of `staged` holds the only copy of an old output.
        if (
            owner.isdigit()
            and not psutil.pid_exists(int(owner))
            and not os.path.exists(other / "old")
        ):
            shutil.rmtree(other, ignore_errors=True)
    return folder


def _process_namespace() -> int:
    try:
        return os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return 0


def _make_workspace(target: Path) -> Path:
    # A sibling is on the same file system, which a rename needs.
    return owned_folder(target.parent, ".distsolve-partial")
