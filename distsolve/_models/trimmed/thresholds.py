"""The γ above which the trimmed penalty is exact.

These are Corollaries 8 and 10 of Yagishita and Gotoh, "Pursuit of the cluster structure of network
lasso: recovery condition and non-convex extension" (2024).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._solvers.model import Samples
from graphs.neighbors.search.distances import check_range
from storage.arrays.runs import RUN_VALUES, point_runs, runs
from storage.tables.points import Points

# Eigenvalues below this share of a Hessian's greatest are rounding.
RESOLVED = np.finfo(float).eps


def clustering_threshold(points: Points, masses: Any = None) -> float:
    """3 n max ‖a_i‖, with the total weight as n."""
    radius = max(np.hypot.reduce(np.abs(points[run]), axis=1).max() for run in point_runs(points))
    return 3 * float(points.shape[0] if masses is None else np.sum(masses[:])) * float(radius)


def regression_threshold(
    samples: Samples, n: int, ridge: float, intercept: bool, weighted: bool = False
) -> tuple[float, float]:
    """The threshold for losses ½ xᵀA_i x − B_iᵀx, and the greatest eigenvalue of any A_i.

    It is Σ (‖B_i‖ + 2 λ_max(A_i) C), where C = √(Σ B_iᵀA_i⁻¹B_i / min λ_min) + max ‖A_i⁻¹B_i‖.
    """
    least, greatest, gains, radius, slopes, curvatures = math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for hessians, b in _quadratics(samples, n, intercept, weighted):
        ridged = np.arange(b.shape[1] - intercept)
        hessians[:, ridged, ridged] += ridge
        # A flat intercept follows its neighbours, so it adds nothing to how far models can lie.
        hessians[hessians[:, -1, -1] == 0, -1, -1] = ridge
        values, vectors = np.linalg.eigh(hessians)
        values = np.maximum(values, RESOLVED * (values[:, -1:] + (values[:, -1:] == 0)))
        b = np.einsum("ijk,ij->ik", vectors, b)
        least, greatest = min(least, values.min()), max(greatest, values.max())
        gains += (b * (b / values)).sum()
        radius = max(radius, np.linalg.norm(b / values, axis=1).max())
        slopes += np.linalg.norm(b, axis=1).sum()
        curvatures += values[:, -1].sum()
    return float(slopes + 2 * curvatures * (math.sqrt(gains / least) + radius)), float(greatest)


def _quadratics(
    samples: Samples, n: int, intercept: bool, weighted: bool
) -> Iterator[tuple[Doubles, Doubles]]:
    """Each node's Σ a aᵀ and Σ y a, up to a rotation of its features, for runs of nodes."""
    count, width = samples.shape[0], samples.shape[1] - weighted

    def read(run: slice) -> tuple[Doubles, Doubles]:
        rows = samples[run]
        check_range(np.abs(rows).max(axis=0) * [[0], [1]])
        a, roots = rows[:, : width - 1], rows[:, -2] if weighted else np.ones(len(rows))
        if samples.nodes is None and width > 3:
            # One sample spans one direction, and a second stands for all the others.
            a = np.linalg.norm(a, axis=1, keepdims=True) * [1, 0]
        a = np.hstack([a, np.ones((len(a), int(intercept)))])
        return a * roots[:, None], rows[:, -1] * roots

    sample_runs = runs(count, RUN_VALUES // max(width, 9))
    if samples.nodes is None:
        for a, y in map(read, sample_runs):
            yield a[:, :, None] * a[:, None, :], y[:, None] * a
        return
    d, sample_runs = width - 1 + intercept, list(sample_runs)
    for nodes in runs(n, max(RUN_VALUES // d**2, 1)):
        size = min(nodes.stop, n) - nodes.start
        hessians, b = np.zeros((size, d, d)), np.zeros((size, d))
        for run in sample_runs:
            owners = samples.nodes[run] - nodes.start
            if (mine := (owners >= 0) & (owners < size)).any():
                a, y = (part[mine] for part in read(run))
                np.add.at(b, owners[mine], y[:, None] * a)
                for k in range(d):
                    np.add.at(hessians[:, k], owners[mine], a[:, k, None] * a)
        yield hessians, b
