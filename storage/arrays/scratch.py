"""Arrays on their way from one stage or process to another: in memory, or in temporary zarr."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from storage.arrays.raw import CHUNK_BYTES, RawArray
from storage.errors import InputError
from storage.machine.workers import run_on_workers
from storage.staging import Location, PathLike, absolute, locate, owned_folder, remove_abandoned

if TYPE_CHECKING:
    from distributed import Client

PREFIX = "distsolve-scratch"


@dataclass(frozen=True)
class StoredPiece:
    """Some rows of a scratch array, which any process that sees the folder can read."""

    array: RawArray
    start: int
    stop: int
    dtype: np.dtype
    row_shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, rows: slice) -> NDArray:
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.row_shape), self.dtype)
        raw = self.array.read(self.start + start, self.start + stop)
        return raw.view(self.dtype).reshape(-1, *self.row_shape)

    def take(self, rows: NDArray, axis: int = 0) -> NDArray:
        """These rows, which must rise."""
        return self.array.take(self.start + rows).view(self.dtype).reshape(-1, *self.row_shape)


Piece = NDArray | StoredPiece


@dataclass(eq=False)
class Scratch:
    """Keeps arrays in `folder`, or in memory if that is None.

    One from `new_scratch` removes its folder when it is closed or no longer referred to. Copies
    sent to other processes never do.
    """

    folder: Path | None = None
    _removal: Any = field(default=None, repr=False)
    _parent: "Scratch | None" = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self.folder,)

    def close(self) -> None:
        if self._removal:
            self._removal()

    def split(self, rows: NDArray, bounds: Sequence[int] | NDArray) -> list[Piece]:
        """Keep the rows, and return the pieces ``bounds[k]:bounds[k + 1]``."""
        spans = [(int(start), int(stop)) for start, stop in zip(bounds, bounds[1:], strict=False)]
        whole = self.keep(rows)
        return [part_of(whole, start, stop) for start, stop in spans]

    def keep(self, rows: NDArray, chunk_bytes: int = CHUNK_BYTES) -> Piece:
        return self.keep_made(len(rows), rows.__getitem__, chunk_bytes)

    def keep_compact(self, rows: NDArray, chunk_bytes: int = CHUNK_BYTES) -> Piece:
        """As `keep`, but float64 goes to disk as float32 if that loses nothing."""
        if self.folder is not None and rows.dtype == np.float64:
            with np.errstate(over="ignore", under="ignore"):
                for part in (rows[:16], rows):
                    if not np.array_equal(short := part.astype(np.float32), part):
                        return self.keep(rows, chunk_bytes)
            rows = short
        return self.keep(rows, chunk_bytes)

    def keep_made(
        self, count: int, make: Callable[[slice], NDArray], chunk_bytes: int = CHUNK_BYTES
    ) -> Piece:
        """Keep the rows that `make` gives for ranges of ``0:count``."""
        if self.folder is None or not count:
            return make(slice(0, count))
        first, path = make(slice(0, 1)), self.folder / uuid.uuid4().hex
        array = RawArray.write(path, count, first.nbytes, make, chunk_bytes)
        return StoredPiece(array, 0, count, first.dtype, first.shape[1:])

    def subfolder(self) -> "Scratch":
        """A scratch inside this one, which can go sooner, and keeps this one until it does."""
        if self.folder is None:
            return self
        inner = new_scratch(self.folder)
        inner._parent = self
        return inner


def part_of(piece: Piece, start: int, stop: int) -> Piece:
    """Some of its rows, which are not read."""
    if isinstance(piece, StoredPiece):
        return replace(piece, start=piece.start + int(start), stop=piece.start + int(stop))
    return piece[start:stop]


def read_pieces(pieces: Sequence[Piece]) -> NDArray:
    """The pieces, end to end, as one array. There must be at least one."""
    first = pieces[0][:]
    if len(pieces) == 1:
        return first
    joined = np.empty((sum(map(len, pieces)), *first.shape[1:]), first.dtype)
    # Records are copied far faster as plain bytes than field by field.
    rest = joined.reshape(-1).view(np.uint8)
    for number, piece in enumerate(pieces):
        raw = (piece[:] if number else first).reshape(-1).view(np.uint8)
        rest[: len(raw)], rest = raw, rest[len(raw) :]
    return joined


def new_scratch(parent: PathLike | None = None) -> Scratch:
    """A new folder in `parent`, or among the system's temporary files."""
    parent = absolute(parent or tempfile.gettempdir())
    try:
        folder = owned_folder(parent, PREFIX)
    except OSError as error:
        raise InputError(f"cannot make a scratch folder in {parent}: {error.strerror}") from error
    scratch = Scratch(folder)
    scratch._removal = weakref.finalize(scratch, _remove, folder, os.getpid())
    return scratch


def shared_scratch(client: "Client", parents: Iterable[PathLike | None]) -> Scratch | None:
    """A new folder that all the client's workers see, in the first of `parents` that allows it.

    The system's temporary folder and the working directory are tried last.
    """
    for parent in [*filter(None, parents), None, Path.cwd()]:
        try:
            scratch = new_scratch(parent)
        except InputError:
            continue
        if not workers_blind_to(client, scratch.folder):
            return scratch
        scratch.close()
    return None


def remove_abandoned_scratch(parents: Iterable[PathLike | None]) -> None:
    """That of dead processes of this machine, in these folders and among the temporary files."""
    for parent in {absolute(parent or tempfile.gettempdir()) for parent in [*parents, None]}:
        remove_abandoned(parent, PREFIX)


def workers_blind_to(client: "Client", path: Location | None) -> list[str]:
    """The addresses of the workers for which the path does not exist."""
    seen = run_on_workers(client, is_visible, str(path))
    return sorted(worker for worker, exists in seen.items() if not exists)


def is_visible(path: Location) -> bool:
    try:
        return locate(path).exists()
    except (OSError, InputError):
        return False


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finalizer.
        shutil.rmtree(folder, ignore_errors=True)
