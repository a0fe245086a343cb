"""Arrays of other kinds, as dense rows that are made when they are asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from storage.arrays.lazy import LazyRows


class SparseRows(LazyRows):
    def __init__(self, matrix: Any) -> None:
        # A copy, since summing repeated entries and sorting them is done in place.
        self.matrix = sparse.csr_array(matrix, copy=True)
        self.matrix.sum_duplicates()
        self.shape, self.dtype = self.matrix.shape, self.matrix.dtype

    def read(self, start: int, stop: int) -> NDArray:
        return self.matrix[start:stop].toarray()


class MappedRows(LazyRows):
    """``function(rows, first_row)`` for each run of the `source`, with so many columns."""

    def __init__(
        self, source: Any, function: Callable[[NDArray, int], NDArray], width: int
    ) -> None:
        self.source, self._function = source, function
        self.shape, self.dtype = (source.shape[0], width), np.dtype(np.float64)

    def read(self, start: int, stop: int) -> NDArray:
        return self._function(self.source[start:stop], start)
