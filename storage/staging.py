"""Writing beside a destination and renaming, so that an output is whole or absent."""

import errno
import fcntl
import glob
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from storage.errors import InputError

PathLike = str | os.PathLike[str]

WORKSPACE = ".distsolve-partial"
SYNC_THREADS = 4
# What file managers and NFS leave in any folder.
LITTER = re.compile(r"\.DS_Store|\._.*|\.directory|Thumbs\.db|desktop\.ini|\.nfs[\da-f]+")
# How a file system says that it cannot sync this kind of thing, as some do of folders.
CANNOT_SYNC = (
    errno.EINVAL,
    errno.ENOTSUP,
    errno.EOPNOTSUPP,
    errno.ENOSYS,
    errno.EACCES,
    errno.EBADF,
)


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
        remove_abandoned(target.parent, WORKSPACE)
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
    """Yield a path to write a file or folder at, and move it to `path` on a clean exit.

    By then it is on the disk, so whatever it was made from may go.
    """
    target = check_destination(path, overwrite, objection)
    workspace = _make_workspace(target)
    new, old = workspace / "new", workspace / "old"
    try:
        yield new
        sync_tree(new)
        # Hours may have passed, and another job may have taken the name.
        check_destination(path, overwrite, objection)
        if target.is_dir():
            (workspace / "name").write_bytes(os.fsencode(target.name))
            target.rename(old)
        new.replace(target)
        sync(target.parent)
    except OSError as error:
        # The caller may be solving meanwhile, and a lost connection is not the file system's fault.
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if old.exists() and new.exists():
            old.rename(target)
        shutil.rmtree(workspace, ignore_errors=True)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk, if the system can tell."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if path.is_dir() and hasattr(fcntl, "F_FULLFSYNC"):  # macOS stops at the drive's cache.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise


def sync_tree(path: Path) -> None:
    """Sync a file, or a folder with all that is in it. Many at once share the disk's commits."""
    if len(members := [*path.rglob("*"), path] if path.is_dir() else [path]) == 1:
        return sync(path)
    with ThreadPoolExecutor(SYNC_THREADS) as pool:
        list(pool.map(sync, members))
    return None


def members_of(folder: Path) -> list[Path]:
    """What is in a folder, apart from what nobody put there on purpose."""
    return [member for member in folder.iterdir() if not LITTER.fullmatch(member.name)]


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        if not members_of(folder):
            shutil.rmtree(folder)


def owned_folder(parent: Path, prefix: str) -> Path:
    """A new folder named for this process. Those of dead processes on this machine are removed."""
    folder = Path(tempfile.mkdtemp(prefix=f"{_place(prefix)}{os.getpid()}-", dir=parent))
    remove_abandoned(parent, prefix)
    return folder


def remove_abandoned(parent: Path, prefix: str) -> None:
    place = _place(prefix)
    for other in parent.glob(f"{glob.escape(place)}*-*"):
        owner = other.name.removeprefix(place).partition("-")[0]
        if owner.isdigit() and not _is_running(int(owner)):
            with suppress(OSError):
                # One killed between the two renames of `staged` has the only copies of an output.
                if (other / "old").exists() and (other / "new").exists():
                    target = parent / os.fsdecode((other / "name").read_bytes())
                    if not target.exists():
                        (other / "new").rename(target)
                shutil.rmtree(other)


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _place(prefix: str) -> str:
    # Process numbers mean something only on one machine, and in one container.
    return f"{prefix}-{socket.gethostname()}-{_process_namespace()}-"


def _process_namespace() -> int:
    try:
        return os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return 0


def _make_workspace(target: Path) -> Path:
    # A sibling is on the same file system, which a rename needs.
    return owned_folder(target.parent, WORKSPACE)
