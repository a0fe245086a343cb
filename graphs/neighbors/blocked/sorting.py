"""Sorting through scratch: sorted runs of records, cut into ranges of keys that each fit a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.arrays.scratch import Piece, Scratch


def records(keys: NDArray, values: NDArray) -> NDArray:
    """One array with the fields "key" and "value", which scratch moves in one read."""
    both = np.empty(len(keys), [("key", keys.dtype), ("value", values.dtype, values.shape[1:])])
    both["key"], both["value"] = keys, values
    return both


@dataclass(frozen=True)
class Run:
    """Records in order of key. `marks` holds the first key of every `spacing`."""

    records: Piece
    marks: NDArray
    spacing: int

    @classmethod
    def of(cls, ordered: NDArray, spacing: int, scratch: Scratch) -> "Run":
        return cls(scratch.keep(ordered), ordered["key"][::spacing].copy(), spacing)


@dataclass(frozen=True)
class Span:
    """A run's records with ``low <= key < high``, which lie in `rows`. None is no bound."""

    records: Piece
    rows: slice
    low: Any
    high: Any

    def __len__(self) -> int:
        """At least the number of records."""
        return self.rows.stop - self.rows.start

    def read(self) -> NDArray:
        found = self.records[self.rows]
        keys = np.ascontiguousarray(found["key"])
        start = 0 if self.low is None else keys.searchsorted(self.low)
        return found[start : None if self.high is None else keys.searchsorted(self.high)]


def key_ranges(runs: Sequence[Run], size: int) -> list[list[Span]]:
    """Rising ranges of keys, each as its spans in the order of the runs.

    A range holds the copies of its first key, and at most `size` other records and one
    spacing for each run.
    """
    step = max(size // runs[0].spacing, 1)
    cuts = np.unique(np.sort(np.concatenate([run.marks for run in runs]))[step::step])
    bounds = list(pairwise([None, *cuts, None]))
    ranges: list[list[Span]] = [[] for _ in bounds]
    for run in runs:
        places = [0, *(run.marks.searchsorted(cuts) * run.spacing).tolist(), len(run.records)]
        for spans, keys, (start, stop) in zip(ranges, bounds, pairwise(places), strict=True):
            rows = slice(max(start - run.spacing, 0), min(stop, len(run.records)))
            if rows.start < rows.stop:
                spans.append(Span(run.records, rows, *keys))
    return [spans for spans in ranges if spans]
