"""Gaussian edge weights, and a width for them that follows the data's units."""

import warnings

import numpy as np

from graphs.search.distances import Floats, Ints, squared_lengths

# The width is this quantile of the points' spacing. A median would cut off groups sparser than
# the bulk; this still ignores outliers as long as they are under a tenth of the points.
SPACING_QUANTILE = 0.9

# The least weight in a graph that must hold together: far below the weights within a group, yet
# large enough for a gamma of moderate size to fuse across it.
CONNECTED_MIN_WEIGHT = 1e-4


def automatic_phi(points: Floats, neighbors: Ints) -> float:
    """1 / 2s², where s is a high quantile of the distinct points' distance to a middle neighbour.

    The middle of the list, since in a small data set every list ends with the outliers.
    """
    n, k = neighbors.shape
    if k == 0:
        return 0.0
    squared = squared_lengths(points, np.column_stack([np.arange(n), neighbors[:, (k - 1) // 2]]))
    spacing = np.quantile(squared, SPACING_QUANTILE, method="lower")
    return 0.5 / float(max(spacing, np.finfo(float).tiny))


def gaussian_weights(points: Floats, edges: Ints, phi: float, min_weight: float) -> Floats:
    """max(exp(−phi ‖a_i − a_j‖²), min_weight), with a warning if any is zero."""
    weights = squared_lengths(points, edges)
    longest = weights.max(initial=0.0)
    with np.errstate(over="ignore", under="ignore"):
        weights *= -phi
        np.exp(weights, out=weights)
    np.maximum(weights, min_weight, out=weights)
    if lost := len(weights) - np.count_nonzero(weights):
        # exp(−x) is an ordinary float64 up to x = 708; 400 leaves room to round the figure shown.
        warnings.warn(
            f"{lost:,} of {len(weights):,} edge weights underflow to zero at phi={phi:.3g}, so "
            f"those edges join nothing. Use phi={400 / longest:.1g} or less, or leave phi unset "
            "with connect=True, which keeps every weight positive.",
            RuntimeWarning,
            stacklevel=3,
        )
    return weights
