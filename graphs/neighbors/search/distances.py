"""The one distance, and the one ranking, that every search uses so that all of them agree.

Sums run over the columns in order and without ``fastmath``: a pair of points has the same
distance, to the last bit, in every search and on every worker.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from storage.machine.jit import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# An empty place in a list of neighbours. It is above every index, so it loses every tie.
NOBODY = np.iinfo(np.int64).max

# The range of the widest column must lie between these for float64 to hold squared distances.
LEAST_RANGE, GREATEST_RANGE = 1e-140, 1e140


class Lists(NamedTuple):
    """For each query, the names of its nearest candidates so far, and their squared distances."""

    found: Ints
    squared: Floats

    @classmethod
    def empty(cls, count: int, k: int, reach: Floats | None = None) -> "Lists":
        """`reach` is the largest squared distance of interest to each query."""
        farthest = np.inf if reach is None else reach[:, None]
        return cls(np.full((count, k), NOBODY), np.full((count, k), farthest))


def check_range(points: Floats) -> None:
    """Refuse points whose squared distances would overflow, or all underflow."""
    with np.errstate(over="ignore"):
        ranges = np.ptp(points, axis=0)
    if ranges.any() and not LEAST_RANGE <= ranges.max() <= GREATEST_RANGE:
        raise InputError(
            f"The widest column, {ranges.argmax()}, has a range of {ranges.max():.3g}, and float64 "
            "cannot hold the squares of such distances. Rescale the points."
        )


@kernel(_nrt=False)
def squared_distance(left: Floats, i: int, right: Floats, j: int) -> float:
    """‖left[i] − right[j]‖², by differences, which lose nothing far from the origin."""
    total = 0.0
    for column in range(left.shape[1]):
        difference = left[i, column] - right[j, column]
        total += difference * difference
    return total


@kernel(_nrt=False)
def offer(found: Ints, squared: Floats, i: int, candidate: int, distance: float) -> None:
    """Put a candidate in query i's list, sorted by (distance, index), if it earns a place."""
    last = found.shape[1] - 1
    place = last + 1
    while place > 0 and (
        distance < squared[i, place - 1]
        or (distance == squared[i, place - 1] and candidate < found[i, place - 1])
    ):
        if place <= last:
            found[i, place] = found[i, place - 1]
            squared[i, place] = squared[i, place - 1]
        place -= 1
    if place <= last:
        found[i, place] = candidate
        squared[i, place] = distance


def squared_lengths(points: Floats, pairs: Ints, others: Floats | None = None) -> Floats:
    """The squared distance between the two rows of each pair. The second may be of `others`."""
    squared = np.empty(len(pairs))
    _measure(points, points if others is None else others, pairs, squared)
    return squared


@kernel(_nrt=False)
def _measure(left: Floats, right: Floats, pairs: Ints, squared: Floats) -> None:
    for pair in range(len(pairs)):
        squared[pair] = squared_distance(left, pairs[pair, 0], right, pairs[pair, 1])
