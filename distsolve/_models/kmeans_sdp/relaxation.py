"""The relaxation, and bounds on its optimum from either side.

With C holding half the squared distances, it is

    minimise ⟨C, Z⟩  over  Z ⪰ 0,  Z1 = 1,  trace Z = k,  Z ≥ 0.

A partition is the Z with 1 / size for each pair in one cluster, and 0 elsewhere. ⟨C, Z⟩ is then its
inertia. N ≥ 0 is the multiplier of Z ≥ 0.

With weights s and r = √s, the entries of C and of a partition's Z are r_i r_j times those, a size
is a sum of weights, and the constraint is Zr = r.

References
----------
Peng and Wei, "Approximating k-means-type clustering via semidefinite programming", 2007.

Yuan, "Simultaneous model for clustering and intra-group feature selection", PhD thesis,
2019, problem (A.8), whose cost matrix must hold squared distances.

Iguchi, Mixon, Peterson and Villar, "Probably certifiably correct k-means clustering", 2017, for the
dual certificate of a partition.
"""

import math

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._models.kmeans_sdp.spectrum import deflated

EPSILON = float(np.finfo(float).eps)
# Some optimal N has C − N below the optimum everywhere. So capping C at a multiple of a
# partition's inertia changes no optimum, and large costs cannot hide small ones in rounding.
CAP = 4.0
# Each pass halves the error in the row sums, so this many leave only rounding.
BALANCING_PASSES = 60
# Any number of passes gives a valid rank-one correction. Each makes it smaller.
CORRECTION_PASSES = 3


class Relaxation:
    """`inertia` is that of any partition, and is positive. `costs` is the capped C."""

    def __init__(self, points: Doubles, weights: Doubles, k: int, inertia: float) -> None:
        self.k, self.n, self._width = k, len(points), points.shape[1]
        self._weights, self.roots = weights, np.sqrt(weights)
        self.unit, products = (
            self.roots / math.sqrt(weights.sum()),
            np.outer(self.roots, self.roots),
        )
        self._uncapped = cdist(points, points, "sqeuclidean") / 2 * products
        self._cap = CAP * inertia
        caps = self._cap * (weights[:, None] + weights) / (2 * products)
        self.costs, self._components = np.minimum(self._uncapped, caps), np.zeros(self.n, int)
        # No optimal Z links two components of the graph of costs below the cap.
        if not (below := self.costs < caps).all():
            self._components = connected_components(below, directed=False)[1]

    def partition_matrix(self, labels: Indices) -> Doubles:
        factors = self.roots / np.sqrt(np.bincount(labels, self._weights))[labels]
        return (labels[:, None] == labels) * np.outer(factors, factors)

    def lower_bound(self, multiplier: Doubles) -> float:
        """A bound that holds for any symmetric N, however far from optimal.

        For M ≤ C, ⟨C, Z⟩ ≥ ⟨M, Z⟩. A feasible Z is 11ᵀ/n plus a matrix orthogonal to 1, with trace
        k − 1 and eigenvalues in [0, 1]. So M's k − 1 least eigenvalues there bound the rest.
        """
        matrix = self.costs - np.maximum(multiplier, 0)
        least = np.linalg.eigvalsh(deflated(matrix, self.unit))[: self.k - 1]
        bound = self.unit @ matrix @ self.unit + least.sum()
        # Each eigenvalue and the sum are within a modest multiple of ε‖M‖, here taken as 4n.
        bound -= 4 * self.n * EPSILON * self.k * linalg.norm(matrix.ravel())
        # Each cost is a sum of rounded squares.
        return max(float(bound) * (1 - (self._width + 8) * EPSILON), 0.0)

    def upper_bound(self, matrix: Doubles) -> float:
        """The value at a feasible matrix near this one, which may violate only Z ≥ 0."""
        return float(np.vdot(self._uncapped, self.feasible(matrix)))

    def feasible(self, matrix: Doubles) -> Doubles:
        """Restore Z ≥ 0, Z1 = 1 and the trace in turn. Each step keeps Z ⪰ 0 and those before."""
        # Adding uuᵀ fills the negative entries if uᵢuⱼ covers each.
        violation = np.maximum(-matrix, 0)
        u = np.sqrt(violation.max(axis=1)) + EPSILON
        for _ in range(CORRECTION_PASSES):
            u = np.sqrt(u * (violation / u).max(axis=1)) + EPSILON
        matrix = np.maximum(matrix + np.outer(u, u), 0)
        matrix *= self._components[:, None] == self._components
        scales = np.ones(self.n)
        for _ in range(BALANCING_PASSES):
            sums = scales * (matrix @ (scales * self.roots)) / self.roots
            if abs(sums - 1).max() <= 8 * EPSILON:
                break
            scales /= np.sqrt(sums)
        matrix *= np.outer(scales, scales)
        # The trace is corrected by mixing in the finest partition, or the coarsest.
        trace = float(matrix.trace())
        other = np.eye(self.n) if trace < self.k else self.partition_matrix(self._components)
        span = other.trace() - trace
        share = min((self.k - trace) / span, 1.0) if span else 0.0
        return (1 - share) * matrix + share * other

    def partition_multiplier(self, labels: Indices) -> Doubles:
        """The N of Iguchi, Mixon, Peterson and Villar, which often proves a partition optimal.

        Given the trace's multiplier, optimality fixes the row sums of N's submatrix for each pair
        of clusters. That multiplier is taken as the greatest, up to the cap, that leaves no sum
        negative. Each submatrix has rank one.
        """
        inside, rows, roots = np.eye(self.k)[labels], np.arange(self.n), self.roots[:, None]
        members = inside * self._weights[:, None]
        sizes = members.sum(axis=0)
        means = self.costs @ (inside * roots) / roots / sizes
        # Half the squared distance from each point to each centre, less that to its own.
        margins = means - (members * means).sum(axis=0) / sizes / 2
        margins -= margins[rows, labels][:, None]
        rates = (1 / sizes[labels, None] + 1 / sizes) / 2
        greatest = np.where(inside, math.inf, margins / rates).min()
        sums = np.maximum(margins - np.clip(greatest, 0, self._cap) * rates, 0) * sizes
        totals = members.T @ sums
        sums *= roots / np.sqrt(np.where(totals > 0, totals, 1.0))[labels]
        factors = sums[:, labels]
        return factors * factors.T
