"""Sorting through scratch: sorted runs, cut into ranges of keys that each fit a task.

A key is a number, or a point in lexicographic order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.repeats import sort_keys
from storage.arrays.scratch import Piece, Scratch


@dataclass(frozen=True)
class Run:
    """Keys in order, and a value for each. `marks` holds the first key of every `spacing`."""

    keys: Piece
    values: Piece
    marks: NDArray
    spacing: int

    @classmethod
    def of(cls, keys: NDArray, values: NDArray, spacing: int, scratch: Scratch) -> "Run":
        marks = _comparable(keys[::spacing])
        return cls(scratch.keep_compact(keys), scratch.keep(values), marks, spacing)

    def __len__(self) -> int:
        return len(self.keys)


@dataclass(frozen=True)
class Span:
    """The part of a run with ``low <= key < high``, which lies in `rows`. None is no bound.

    Each bound falls within `spacing` of its end of those rows.
    """

    keys: Piece
    values: Piece
    rows: slice
    spacing: int
    low: Any
    high: Any

    def __len__(self) -> int:
        """At least the number of keys."""
        return self.rows.stop - self.rows.start

    def read(self) -> tuple[NDArray, NDArray]:
        keys, start, stop = self.keys[self.rows], 0, len(self)
        if self.low is not None:
            start = int(_comparable(keys[: self.spacing]).searchsorted(self.low))
        if self.high is not None:
            last = _comparable(keys[-self.spacing :])
            stop -= len(last) - int(last.searchsorted(self.high))
        return keys[start:stop], self.values[self.rows][start:stop]


def read_spans(spans: Sequence[Span]) -> tuple[NDArray, NDArray]:
    keys, values = zip(*(span.read() for span in spans), strict=True)
    return np.concatenate(keys), np.concatenate(values)


def key_ranges(runs: Sequence[Run], size: int) -> list[list[Span]]:
    """Rising ranges of keys, for runs of one spacing.

    A range holds the copies of its first key, and at most `size` other keys and one spacing for
    each run.
    """
    step = max(size // runs[0].spacing, 1)
    cuts = np.unique(np.sort(np.concatenate([run.marks for run in runs]))[step::step])
    return [spans for spans in cut_runs(runs, cuts) if spans]


def cut_runs(runs: Sequence[Run], cuts: NDArray) -> list[list[Span]]:
    """The spans below each of these rising keys, and above the last, in the order of the runs."""
    bounds = list(pairwise([None, *cuts, None]))
    ranges: list[list[Span]] = [[] for _ in bounds]
    for run in runs:
        places = [0, *(run.marks.searchsorted(cuts) * run.spacing).tolist(), len(run)]
        for spans, keys, (start, stop) in zip(ranges, bounds, pairwise(places), strict=True):
            rows = slice(max(start - run.spacing, 0), min(stop, len(run)))
            if rows.start < rows.stop:
                spans.append(Span(run.keys, run.values, rows, run.spacing, *keys))
    return ranges


def _comparable(keys: NDArray) -> NDArray:
    return keys.copy() if keys.ndim == 1 else sort_keys(keys.astype(np.float64))
