"""Gaussian edge weights, and a width for them that follows the data's units."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from graphs.search.distances import Floats, Ints, squared_lengths

# The width is this quantile of the points' spacing. A median would cut off groups sparser than
# the bulk; this still ignores outliers as long as they are under a tenth of the points.
SPACING_QUANTILE = 0.9

# The least weight in a graph that must hold together: far below the weights within a group, yet
# large enough for a gamma of moderate size to fuse across it.
CONNECTED_MIN_WEIGHT = 1e-4


@dataclass(frozen=True)
class Underflow:
    """Of `count` weights, `lost` are zero. `longest` is the greatest squared length."""

    count: int
    lost: int
    longest: float

    @classmethod
    def total(cls, parts: Sequence["Underflow"]) -> "Underflow":
        count, lost = sum(part.count for part in parts), sum(part.lost for part in parts)
        return cls(count, lost, max(part.longest for part in parts))

    def warn(self, phi: float) -> None:
        """Tell the caller's caller, if any weight is lost."""
        if self.lost:
            # exp(−x) is an ordinary float64 up to x = 708; 400 leaves room to round the figure.
            warnings.warn(
                f"{self.lost:,} of {self.count:,} edge weights underflow to zero at phi={phi:.3g}, "
                f"so those edges join nothing. Use phi={400 / self.longest:.1g} or less, or leave "
                "phi unset with connect=True, which keeps every weight positive.",
                RuntimeWarning,
                stacklevel=3,
            )


def middle_rank(k: int) -> int:
    """The neighbour that gives a point's spacing. In a small data set, lists end with outliers."""
    return (k - 1) // 2


def automatic_phi(points: Floats, neighbors: Ints) -> float:
    """`spacing_phi` for distinct points with these lists of neighbours."""
    n, k = neighbors.shape
    if k == 0:
        return 0.0
    pairs = np.column_stack([np.arange(n), neighbors[:, middle_rank(k)]])
    return spacing_phi(squared_lengths(points, pairs))


def spacing_phi(squared: Floats) -> float:
    """1 / 2s², where s² is a high quantile of the squared spacings, which are left reordered."""
    if not len(squared):
        return 0.0
    spacing = np.quantile(squared, SPACING_QUANTILE, method="lower", overwrite_input=True)
    return 0.5 / float(max(spacing, np.finfo(float).tiny))


def weigh(squared: Floats, phi: float, min_weight: float) -> Underflow:
    """Overwrite each squared length with max(exp(−phi squared), min_weight)."""
    longest = float(squared.max(initial=0.0))
    with np.errstate(over="ignore", under="ignore"):
        squared *= -phi
        np.exp(squared, out=squared)
    np.maximum(squared, min_weight, out=squared)
    return Underflow(len(squared), len(squared) - int(np.count_nonzero(squared)), longest)
