"""The one distance, and the one ranking, that every search uses so that all of them agree.

Sums run over the columns in order and without ``fastmath``: a pair of points has the same
distance, to the last bit, in every search and on every worker.
"""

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


def check_range(points: Floats) -> None:
    """Refuse points whose squared distances would overflow, or all underflow."""
    with np.errstate(over="ignore"):
        ranges = np.ptp(points, axis=0)
    if ranges.any() and not LEAST_RANGE <= ranges.max() <= GREATEST_RANGE:
        raise InputError(
            f"The widest column, {ranges.argmax()}, has a range of {ranges.max():.3g}, and float64 "
            "cannot hold the squares of such distances. Rescale the points."
        )


@kernel
def squared_distance(left: Floats, i: int, right: Floats, j: int) -> float:
    """‖left[i] − right[j]‖², by differences, which lose nothing far from the origin."""
    total = 0.0
    for column in range(left.shape[1]):
        difference = left[i, column] - right[j, column]
        total += difference * difference
    return total


@kernel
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


def squared_lengths(points: Floats, pairs: Ints) -> Floats:
    """The squared distance between the two rows of each pair."""
    squared = np.empty(len(pairs))
    _measure(points, pairs, squared)
    return squared


@kernel
def _measure(points: Floats, pairs: Ints, squared: Floats) -> None:
    for pair in range(len(pairs)):
        squared[pair] = squared_distance(points, pairs[pair, 0], points, pairs[pair, 1])
