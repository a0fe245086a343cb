"""An array in the user's row order, whose rows the blocks hold or have written, each its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.arrays.lazy import LazyRows
from storage.arrays.scratch import Piece, Scratch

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

    def within(self, start: int, stop: int) -> tuple[NDArray[np.int64], NDArray]:
        """The places in this range of the rows that it has there, and those rows."""
        low, high = np.searchsorted(self.marks, [start, stop]) * MARK_SPACING
        low = max(low - MARK_SPACING, 0)
        numbers = self.numbers[low:high]
        first, last = np.searchsorted(numbers, [start, stop])
        return numbers[first:last] - start, self.rows[low + first : low + last]


class ScatteredRows(LazyRows):
    """Rows that no block has are zero. `scratch` lives as long as this does."""

    def __init__(self, shares: Sequence[Share], shape: tuple[int, ...], scratch: Scratch) -> None:
        self.shares, self.shape, self.scratch = shares, shape, scratch
        self.dtype = np.dtype(np.float64)
        self._window: tuple[int, NDArray] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The scratch folder may be gone by the time a pickle is opened.
        return np.asarray, (np.asarray(self),)

    def read(self, start: int, stop: int) -> NDArray:
        ahead = min(start + WINDOW_BYTES * len(self) // max(self.nbytes, 1), len(self))
        window, self._window = self._window, None
        if window is None or not window[0] <= start <= stop <= window[0] + len(window[1]):
            del window
            if stop >= ahead:
                return self._assemble(start, stop)
            window = start, self._assemble(start, ahead)
        origin, rows = window
        self._window = window if stop < origin + len(rows) else None
        return rows[start - origin : stop - origin].copy()

    def _assemble(self, start: int, stop: int) -> NDArray:
        out = np.zeros((stop - start, *self.shape[1:]), self.dtype)
        for share in self.shares:
            places, rows = share.within(start, stop)
            if len(places):
                place_rows(out, places, rows)
        return out


def place_rows(out: NDArray, places: NDArray[np.integer], rows: NDArray) -> None:
    """``out[places] = rows``, for contiguous arrays of one type."""
    _whole_rows(out)[places] = _whole_rows(rows)


def _whole_rows(array: NDArray) -> NDArray:
    """A view with one item for each row, which NumPy moves several times faster."""
    flat = array.reshape(len(array), -1)
    return flat.view(np.dtype((np.void, flat.shape[1] * flat.itemsize)))[:, 0]
