"""Pieces of scratch, read end to end as one lazy array."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.arrays.lazy import LazyRows
from storage.arrays.scratch import Piece, Scratch, new_scratch
from storage.staging import PathLike


class JoinedRows(LazyRows):
    """Reads on demand, and keeps `scratch` alive. A pickle only refers to the pieces' files."""

    def __init__(self, pieces: Sequence[Piece], scratch: Scratch) -> None:
        self._pieces, self.scratch = list(pieces), scratch
        self._bounds = np.cumsum([0, *map(len, pieces)])
        empty = pieces[0][:0]
        self.shape = (int(self._bounds[-1]), *empty.shape[1:])
        self.dtype = np.result_type(*{piece.dtype for piece in pieces})

    def read(self, start: int, stop: int) -> NDArray:
        rows = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for piece, origin in zip(self._pieces, self._bounds.tolist(), strict=False):
            low, high = max(start, origin), min(stop, origin + len(piece))
            if low < high:
                rows[low - start : high - start] = piece[low - origin : high - origin]
        return rows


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
