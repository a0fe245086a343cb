"""Distinct points in lexicographic order, and the rows that hold each.

Searching among these makes the graph independent of row order, and makes repeats cost nothing.
"""

from dataclasses import dataclass

import numpy as np

from graphs.neighbors.search.distances import Floats, Ints


@dataclass(frozen=True)
class Distinct:
    """``points[p]`` is found in ``rows[starts[p]:starts[p + 1]]``, which are in rising order."""

    points: Floats
    rows: Ints
    starts: Ints

    @property
    def first_rows(self) -> Ints:
        """The lowest row that holds each point."""
        return self.rows[self.starts[:-1]]


def distinct_points(points: Floats) -> Distinct:
    """Sort the rows and merge equal ones."""
    rows = np.argsort(points[:, 0])
    leading = points[rows, 0]
    is_new = np.concatenate([[True], leading[1:] != leading[:-1], [True]])
    # In measured data the first column settles nearly all the order, and far faster.
    tied = np.flatnonzero(~(is_new[:-1] & is_new[1:]))
    if len(tied):
        tied_rows = np.sort(rows[tied])
        keys = sort_keys(points.take(tied_rows, axis=0))
        order = np.argsort(keys, kind="stable")
        rows[tied], keys = tied_rows[order], keys[order]
        is_new[tied[1:]] = keys[1:] != keys[:-1]
    starts = np.flatnonzero(is_new)
    return Distinct(points.take(rows[starts[:-1]], axis=0), rows, starts)


def sort_keys(points: Floats) -> np.ndarray:
    """Overwrite each row with bytes that compare as it does: one sort, however many columns."""
    points += 0.0  # −0.0 becomes 0.0
    bits = points.view(np.int64)
    # Negative floats fall as their bits rise, and must come before the positive ones.
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.astype(">i8").view(f"S{8 * points.shape[1]}").ravel()


def keyed_points(keys: np.ndarray) -> Floats:
    """The points that have these sort keys."""
    bits = np.ascontiguousarray(keys).view(">i8").astype(np.int64)
    bits ^= (~bits >> 63) | np.iinfo(np.int64).min
    return bits.view(np.float64).reshape(len(keys), -1)
