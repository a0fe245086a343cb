"""An array in the user's row order, whose rows the blocks hold or have written, each its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from storage.scratch import Piece, Scratch

# One row number in this many stays in memory, to find a range of rows without reading them all.
MARK_SPACING = 256
# Rows are assembled this many bytes at a time, as each assembly reads from every block.
WINDOW_BYTES = 2**25


@dataclass(frozen=True)
class Share:
    """One block's rows, with their numbers, which increase."""

    numbers: Piece
    rows: Piece
    marks: NDArray[np.int64]

    @classmethod
    def of(
        cls, scratch: Scratch, numbers: NDArray[np.int64], rows: Callable[[slice], NDArray]
    ) -> "Share":
        """`rows` makes the rows for a range of `numbers`, so that all need not exist at once."""
        kept = scratch.keep_made(len(numbers), rows)
        return cls(scratch.keep(numbers), kept, numbers[::MARK_SPACING].copy())


@dataclass(eq=False)
class ScatteredRows:
    """Reads on demand. Rows that no block has are zero. `scratch` lives as long as this does."""

    shares: Sequence[Share] = field(repr=False)
    shape: tuple[int, ...]
    dtype: np.dtype
    scratch: Scratch = field(repr=False)
    _window: tuple[int, NDArray] | None = field(default=None, repr=False)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self._assemble(0, len(self)), dtype=dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        # The scratch folder may be gone by the time a pickle is opened.
        return np.asarray, (np.asarray(self),)

    def __getitem__(self, key: Any) -> NDArray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self[row : row + 1][0, *rest]
        if not isinstance(first, slice) or first.step not in (None, 1):
            return np.asarray(self)[key]
        start, stop, _ = first.indices(len(self))
        stop = max(start, stop)
        origin, rows = self._window or (-1, np.empty(0))
        if not 0 <= origin <= start <= stop <= origin + len(rows):
            self._window = rows = None  # type: ignore[assignment]
            ahead = WINDOW_BYTES * len(self) // max(self.nbytes, 1)
            origin, rows = start, self._assemble(start, min(max(stop, start + ahead), len(self)))
        self._window = (origin, rows) if stop < origin + len(rows) else None
        return rows[start - origin : stop - origin, *rest].copy()

    def _assemble(self, start: int, stop: int) -> NDArray:
        out = np.zeros((stop - start, *self.shape[1:]), self.dtype)
        for share in self.shares:
            low, high = np.searchsorted(share.marks, [start, stop]) * MARK_SPACING
            low = max(low - MARK_SPACING, 0)
            numbers = share.numbers[low:high]
            first, last = np.searchsorted(numbers, [start, stop])
            if first < last:
                rows = share.rows[low + first : low + last]
                _whole_rows(out)[numbers[first:last] - start] = _whole_rows(rows)
        return out


def _whole_rows(array: NDArray) -> NDArray:
    """A view with one item for each row, which NumPy moves several times faster."""
    flat = array.reshape(len(array), -1)
    return flat.view(np.dtype((np.void, flat.shape[1] * flat.itemsize)))[:, 0]
