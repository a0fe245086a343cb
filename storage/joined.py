"""Pieces of scratch, read end to end as one lazy array."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from storage.scratch import Piece, Scratch, new_scratch
from storage.staging import PathLike


class JoinedRows:
    """Reads on demand, and keeps `scratch` alive. A pickle only refers to the pieces' files."""

    def __init__(self, pieces: Sequence[Piece], scratch: Scratch) -> None:
        self._pieces, self.scratch = list(pieces), scratch
        self._bounds = np.cumsum([0, *map(len, pieces)])
        empty = pieces[0][:0]
        self.shape: tuple[int, ...] = (int(self._bounds[-1]), *empty.shape[1:])
        self.dtype: np.dtype = empty.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"JoinedRows(shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self[:], dtype=dtype)

    def __getitem__(self, key: Any) -> NDArray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self[row : row + 1][0, *rest]
        if not isinstance(first, slice) or first.step not in (None, 1):
            return self[:][key]
        start, stop, _ = first.indices(len(self))
        rows = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        for piece, origin in zip(self._pieces, self._bounds.tolist(), strict=False):
            low, high = max(start, origin), min(stop, origin + len(piece))
            if low < high:
                rows[low - start : high - start] = piece[low - origin : high - origin]
        return rows[:, *rest]


def spool(runs: Iterator[tuple[NDArray, ...]], parent: PathLike | None) -> tuple[Any, ...]:
    """Join the runs of each of some arrays: lazily, in a new scratch, unless there is just one."""
    head = list(islice(runs, 2))
    if len(head) == 1:
        return head[0]
    scratch = new_scratch(parent)
    try:
        kept = [[scratch.keep(rows) for rows in run] for run in chain(head, runs)]
    except BaseException:
        scratch.close()
        raise
    return tuple(JoinedRows(pieces, scratch) for pieces in zip(*kept, strict=True))
