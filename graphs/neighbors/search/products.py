"""Exact search by matrix products, for data too wide for a tree.

Products only rule candidates out. With q and c centred, scaled and rounded to a precision of unit
roundoff u, the value ‖q‖² + ‖c‖² − 2 q·c is within (4d + 32) u (‖q‖² + ‖c‖²) of the scaled
``squared_distance``: d u from the product in any order of summation, at most 3d u from the sums
in float64, and the rest from rounding the coordinates. A candidate that this bound cannot
exclude is measured by differences.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.search.distances import Floats, Ints, offer, squared_distance
from storage.machine.jit import kernel

# Candidates in one product. With a block of queries, the result stays in a core's cache.
TILE_SIZE = 512

# Coordinates are scaled to about 2 to this power, far from both ends of float32's range.
SCALED_EXPONENT = 30

# One distance by differences costs about as much as thirty products in float64. When float32
# lets through a larger share of losers than this, as in tight groups far apart, float64 is faster.
WASTED_SHARE = 1 / 32


class Products:
    """Candidates to be scanned tile by tile. They are not copied.

    Lists hold the candidates' `names`, by default their indices.
    """

    def __init__(self, candidates: Floats, groups: Ints, names: Ints | None = None) -> None:
        self._points, self._groups = candidates, groups
        self._names = np.arange(len(candidates)) if names is None else names
        self._extremes = np.stack([candidates.min(axis=0), candidates.max(axis=0)])

    def search(self, queries: Floats, groups: Ints, found: Ints, squared: Floats) -> None:
        """Improve each query's list with the candidates outside its group."""
        d = queries.shape[1]
        # The bound grows with distance from the centre, and an outlier does not move a median.
        centre = np.median(queries, axis=0)
        extent = max(abs(self._extremes - centre).max(), abs(queries - centre).max())
        # A power of two adds no rounding. The cap keeps its square finite.
        scale = 2.0 ** min(SCALED_EXPONENT - math.frexp(extent)[1], 500)
        underflow = d * (4 * float(np.finfo(np.float32).tiny) + np.finfo(float).tiny * scale**2)

        def rounded(points: Floats, precision: Any) -> tuple[NDArray[Any], Floats]:
            """The points, and the least each adds to a squared distance besides −2 q·c."""
            shifted = points - centre
            shifted *= scale
            slack = (2 * d + 16) * float(np.finfo(precision).eps)
            least = (1 - slack) * np.einsum("ij,ij->i", shifted, shifted) - underflow
            return shifted.astype(precision, copy=False), least

        left, left_least = rounded(queries, np.float32)
        # Each tile samples the whole range. Sorted candidates taken in their order would close in
        # on a query, every one of them beating the one before.
        stride = -(-len(self._points) // TILE_SIZE)
        for first in range(stride):
            right, right_least = rounded(self._points[first::stride], left.dtype)
            tile = left @ right.T, left_least, right_least, scale**2, first, stride
            wasted = _scan(
                queries, groups, found, squared, self._points, self._groups, self._names, *tile
            )
            if left.dtype == np.float32 and wasted > WASTED_SHARE * len(left) * len(right):
                left, left_least = rounded(queries, np.float64)


@kernel
def _scan(
    queries: Floats,
    query_groups: Ints,
    found: Ints,
    squared: Floats,
    points: Floats,
    groups: Ints,
    names: Ints,
    products: NDArray[Any],
    query_least: Floats,
    least: Floats,
    unit: float,
    first: int,
    stride: int,
) -> int:
    """Offer the candidates that the bound lets through, and count those that were too far."""
    last = found.shape[1] - 1
    wasted = 0
    for i in range(len(queries)):
        limit = unit * squared[i, last] - query_least[i]
        # Counting first is vectorised, and most rows of most tiles have nothing to offer.
        passed = 0
        for j in range(len(least)):
            passed += least[j] - 2.0 * products[i, j] <= limit
        if passed == 0:
            continue
        for j in range(len(least)):
            candidate = first + j * stride
            if least[j] - 2.0 * products[i, j] <= limit and groups[candidate] != query_groups[i]:
                distance = squared_distance(queries, i, points, candidate)
                wasted += distance > squared[i, last]
                offer(found, squared, i, names[candidate], distance)
                limit = unit * squared[i, last] - query_least[i]
    return wasted
