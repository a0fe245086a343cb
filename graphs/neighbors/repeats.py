"""Identical rows. They are always found by sorting: the points themselves, or their hashes.

Searching among distinct points makes the graph independent of row order, and makes repeats cost
nothing. `slabs` does the same through scratch.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.search.distances import Floats, Ints
from storage.arrays.runs import RUN_VALUES, runs
from storage.machine.jit import kernel
from storage.tables.points import Points

Hashes = NDArray[np.uint64]


@dataclass(frozen=True)
class Distinct:
    """In lexicographic order, point p is in ``rows[starts[p]:starts[p + 1]]``, which rise."""

    rows: Ints
    starts: Ints

    @classmethod
    def of(cls, points: Floats) -> "Distinct":
        leading = np.ascontiguousarray(points[:, 0])
        rows = np.argsort(leading)
        leading = leading[rows]
        is_new = np.concatenate([[True], leading[1:] != leading[:-1], [True]])
        # In measured data the first column settles nearly all the order, and far faster.
        tied = np.flatnonzero(~(is_new[:-1] & is_new[1:]))
        if len(tied):
            tied_rows = np.sort(rows[tied])
            keys = sort_keys(points.take(tied_rows, axis=0))
            order = np.argsort(keys, kind="stable")
            rows[tied], keys = tied_rows[order], keys[order]
            is_new[tied[1:]] = keys[1:] != keys[:-1]
        return cls(rows, np.flatnonzero(is_new))

    @property
    def first_rows(self) -> Ints:
        """The lowest row that holds each point."""
        return self.rows[self.starts[:-1]]

    @property
    def labels(self) -> Ints:
        """Each row's point."""
        labels = np.empty(len(self.rows), np.int64)
        labels[self.rows] = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return labels


def distinct_points(points: Floats) -> Floats:
    """Each point once, in lexicographic order."""
    return points.take(Distinct.of(points).first_rows, axis=0) if len(points) else points


def sort_keys(points: Floats) -> np.ndarray:
    """Overwrite each row with bytes that compare as it does: one sort, however many columns."""
    points += 0.0  # −0.0 becomes 0.0
    bits = points.view(np.int64)
    # Negative floats fall as their bits rise, and must come before the positive ones.
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.astype(">i8").view(f"S{8 * points.shape[1]}").ravel()


def hashes_of(values: Floats) -> Hashes:
    """Two independent 64-bit hashes of each row. They are fixed: pickled models hold them."""
    hashes = np.empty((len(values), 2), np.uint64)
    _mix(values, hashes)
    return hashes


def row_hashes(points: Points, start: int = 0, stop: int | None = None) -> Hashes:
    """Those of some rows, or of all."""
    count = (points.shape[0] if stop is None else stop) - start
    parts = runs(count, RUN_VALUES // points.shape[1])
    return np.concatenate([hashes_of(points.read(start + p.start, start + p.stop)) for p in parts])


def as_points(hashes: Hashes) -> Floats:
    """Points that are equal where 106 bits of the hashes are."""
    return (hashes >> np.uint64(11)).astype(np.float64)


@kernel(_nrt=False)
def _mix(values: Floats, out: Hashes) -> None:
    """By the mixing function of SplitMix64."""
    for i in range(len(values)):
        first = np.uint64(0x9E3779B97F4A7C15)
        second = first + first
        for k in range(values.shape[1]):
            bits = np.float64(values[i, k] + 0.0).view(np.uint64)  # −0.0 becomes 0.0
            first, second = _mixed(first ^ bits), _mixed(second ^ bits)
        out[i, 0], out[i, 1] = first, second


@kernel(_nrt=False)
def _mixed(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
