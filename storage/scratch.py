"""Arrays on their way between the driver and the blocks: in memory, or in a temporary zarr store."""

import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from storage.chunks import StoredArray, open_zarr, write_array
from storage.errors import InputError


@dataclass(frozen=True)
class StoredPiece:
    """Some rows of a scratch array, which any process that sees the folder can read."""

    path: Path
    start: int
    stop: int
    dtype: np.dtype
    row_shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.stop - self.start

    def read(self) -> NDArray:
        if not len(self):
            return np.empty((0, *self.row_shape), self.dtype)
        rows = StoredArray(open_zarr(self.path))[self.start : self.stop]  # type: ignore[arg-type]
        return rows.view(self.dtype).reshape(-1, *self.row_shape)


Piece = NDArray | StoredPiece


@dataclass(frozen=True)
class Scratch:
    """Keeps arrays in `folder`, or in memory if that is None."""

    folder: Path | None = None

    def split(self, rows: NDArray, bounds: Sequence[int] | NDArray) -> list[Piece]:
        """Keep the rows, and return the pieces ``bounds[k]:bounds[k + 1]``."""
        spans = [(int(start), int(stop)) for start, stop in zip(bounds, bounds[1:], strict=False)]
        if self.folder is None or not len(rows):
            return [rows[start:stop] for start, stop in spans]
        path = self.folder / uuid.uuid4().hex
        # As bytes, since zarr has no standard type for records.
        raw = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8)
        write_array(path, raw, ("row", "byte"), np.uint8, compress=False)
        return [StoredPiece(path, *span, rows.dtype, rows.shape[1:]) for span in spans]


def read_pieces(pieces: Sequence[Piece]) -> NDArray:
    """The pieces, end to end, as one array."""
    arrays = [piece.read() if isinstance(piece, StoredPiece) else piece for piece in pieces]
    if len(arrays) == 1:
        return arrays[0]
    # Records are copied far faster as plain bytes than field by field.
    first = arrays[0]
    joined = np.concatenate([array.reshape(-1).view(np.uint8) for array in arrays])
    return joined.view(first.dtype).reshape(-1, *first.shape[1:])


@contextmanager
def scratch_store(parent: Path | None) -> Iterator[Scratch]:
    """A new folder in `parent`, or among the system's temporary files, removed on leaving."""
    try:
        folder = Path(tempfile.mkdtemp(prefix="distsolve-scratch-", dir=parent))
    except OSError as error:
        raise InputError(f"cannot make a scratch folder in {parent}: {error.strerror}") from error
    try:
        yield Scratch(folder.resolve())
    finally:
        shutil.rmtree(folder, ignore_errors=True)
