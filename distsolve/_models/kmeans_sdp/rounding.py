"""Partitions: from Lloyd's method, and from a solution of the relaxation."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._solvers.units import power_of_two

STARTS = 10
# scikit-learn's distances come from inner products, so it misses detail below about this share of
# the scatter. Shortening the wide gaps between points restores that detail.
RESOLUTION = 1e-6
# In units of √inertia. No better partition has a cluster that spans such a gap.
WIDEST_GAP = 4.0


class Partition(NamedTuple):
    labels: Indices
    centres: Doubles
    inertia: float


def partition(points: Doubles, weights: Doubles, labels: Indices) -> Partition:
    """The labels are numbered by first appearance."""
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    labels, anchors = np.argsort(np.argsort(firsts))[labels], points[np.sort(firsts)]
    # Measured from a member, a tight cluster far from the origin loses no precision.
    offsets, shifts = points - anchors[labels], np.zeros_like(anchors)
    np.add.at(shifts, labels, weights[:, None] * offsets)
    shifts /= np.bincount(labels, weights)[:, None]
    inertia = weights @ ((offsets - shifts[labels]) ** 2).sum(axis=1)
    return Partition(labels, anchors + shifts, float(inertia))


def first_partition(points: Doubles, weights: Doubles, k: int) -> Partition:
    """Lloyd's method, repeated while the inertia falls below the resolution of the last run."""
    best = partition(points, weights, np.zeros(len(points), int))
    while True:
        before, best = best.inertia, rounded(points, weights, k, best)
        if not 0 < best.inertia < RESOLUTION * before:
            return best


def rounded(
    points: Doubles, weights: Doubles, k: int, best: Partition, matrix: Doubles | None = None
) -> Partition:
    """Run k-means on the denoised points ZX, then Lloyd's method on X, where Z is `matrix`.

    Returns the result if it has less inertia than `best`, and otherwise `best`.
    At least k of the points are distinct.
    """
    compact = _shorten_gaps(points, WIDEST_GAP * (best.inertia / weights.min()) ** 0.5)
    roots = np.sqrt(weights)[:, None]
    denoised = compact if matrix is None else matrix @ (roots * compact) / roots
    # Threads would add up the centres in no fixed order.
    with warnings.catch_warnings(), threadpool_limits(1, "openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        start = KMeans(k, n_init=STARTS, tol=0, random_state=0).fit(denoised, sample_weight=weights)
        lloyd = KMeans(k, init=start.cluster_centers_, tol=0).fit(compact, sample_weight=weights)
        found = partition(points, weights, lloyd.labels_)
    # Points that scikit-learn cannot tell apart may leave clusters empty.
    while len(found.centres) < k:
        found.labels[abs(points - found.centres[found.labels]).max(axis=1).argmax()] = k
        found = partition(points, weights, found.labels)
    return found if found.inertia < best.inertia or len(best.centres) < k else best


def _shorten_gaps(points: Doubles, widest: float) -> Doubles:
    """The points with each coordinate's gaps shortened to this width, and starting at 0."""
    order, compact = np.argsort(points, axis=0), np.zeros_like(points)
    gaps = np.diff(np.take_along_axis(points, order, axis=0), axis=0)
    np.put_along_axis(compact, order[1:], np.minimum(gaps, widest).cumsum(axis=0), axis=0)
    return compact


def nearest(points: Doubles, centres: Doubles) -> Indices:
    unit = length_unit(centres)
    return cdist(points / unit, centres / unit, "sqeuclidean").argmin(axis=1)


def length_unit(points: Doubles) -> float:
    """A power of two near the points' extent. Division by it is exact, and bounds the squares."""
    # Halved first, since the extent itself may overflow.
    return 2 * power_of_two(np.ptp(points / 2, axis=0).max())
