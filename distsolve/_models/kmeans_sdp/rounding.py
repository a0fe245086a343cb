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

STARTS = 10
# scikit-learn's distances come from inner products, so it misses detail below about this share of
# the scatter. Cutting out empty space brings it back.
RESOLUTION = 1e-6
# In roots of a partition's inertia. No better partition has a cluster that spans such a gap.
WIDEST_GAP = 4.0


class Partition(NamedTuple):
    labels: Indices
    centres: Doubles
    inertia: float


def partition(points: Doubles, labels: Indices) -> Partition:
    """The labels are numbered by first appearance."""
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    labels, anchors = np.argsort(np.argsort(firsts))[labels], points[np.sort(firsts)]
    # Measured from a member, a tight cluster loses nothing by lying far away.
    offsets, shifts = points - anchors[labels], np.zeros_like(anchors)
    np.add.at(shifts, labels, offsets)
    shifts /= np.bincount(labels)[:, None]
    return Partition(labels, anchors + shifts, float(((offsets - shifts[labels]) ** 2).sum()))


def first_partition(points: Doubles, k: int) -> Partition:
    """Lloyd's method, tried again for as long as that shows the clusters on a finer scale."""
    best = partition(points, np.zeros(len(points), int))
    while True:
        before, best = best.inertia, rounded(points, k, best)
        if not 0 < best.inertia < RESOLUTION * before:
            return best


def rounded(points: Doubles, k: int, best: Partition, matrix: Doubles | None = None) -> Partition:
    """k-means on the points that the matrix denoises, then Lloyd's method, if that beats `best`.

    At least k of the points are distinct.
    """
    view = _narrowed(points, WIDEST_GAP * best.inertia**0.5)
    denoised = view if matrix is None else matrix @ view
    # Threads would add up the centres in no fixed order.
    with warnings.catch_warnings(), threadpool_limits(1, "openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        start = KMeans(k, n_init=STARTS, tol=0, random_state=0).fit(denoised).cluster_centers_
        found = partition(points, KMeans(k, init=start, tol=0).fit(view).labels_)
    # Points that scikit-learn cannot tell apart may leave clusters empty.
    while len(found.centres) < k:
        found.labels[abs(points - found.centres[found.labels]).max(axis=1).argmax()] = k
        found = partition(points, found.labels)
    return found if found.inertia < best.inertia or len(best.centres) < k else best


def _narrowed(points: Doubles, widest: float) -> Doubles:
    """The points with each coordinate's empty stretches cut to this width, and starting at 0."""
    order, view = np.argsort(points, axis=0), np.zeros_like(points)
    gaps = np.diff(np.take_along_axis(points, order, axis=0), axis=0)
    np.put_along_axis(view, order[1:], np.minimum(gaps, widest).cumsum(axis=0), axis=0)
    return view


def nearest(points: Doubles, centres: Doubles) -> Indices:
    unit = power_of_two(centres)
    return cdist(points / unit, centres / unit, "sqeuclidean").argmin(axis=1)


def power_of_two(points: Doubles) -> float:
    """A unit near the points' extent. Dividing by it is exact, and keeps their squares in range."""
    return float(np.ldexp(1.0, np.frexp(np.ptp(points / 2, axis=0).max())[1]))
