"""The solver of the k-means relaxation: ADMM with Anderson acceleration.

Lloyd's method gives a partition, and a dual certificate may prove it optimal at once. Otherwise
ADMM starts from it, on the splitting Z = W with W ≥ 0 and the multiplier N. Its state is the one
matrix V = W − σN, whose positive part is W. An iteration is

    Z ← the projection of |V| − σC onto {Z ⪰ 0, Z1 = 1, trace Z = k},
    V ← V + Z − max(V, 0).

At intervals the optimum is bounded from both sides, Z is rounded to a partition, and σ is adapted.

References
----------
Peng and Wei, "Approximating k-means-type clustering via semidefinite programming", 2007,
for the relaxation.

Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via the
alternating direction method of multipliers", 2011, for ADMM.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.anderson import Anderson
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.kmeans_sdp.relaxation import EPSILON, Relaxation
from distsolve._models.kmeans_sdp.rounding import Partition, first_partition, partition, rounded
from distsolve._models.kmeans_sdp.spectrum import Projector

# The default limits: on steps, which binds for small n, and on work, about a minute's.
MOST_STEPS, MOST_WORK = 10_000, 2e12
# The bounds need all the eigenvalues, whose cost relative to a step grows with n.
CHECK_STEPS, CHECK_STEPS_PER_POINT = 50, 0.025
# In units of k over the inertia. On moons, blobs and uniform points σ settles a little below this.
FIRST_SIGMA = 0.1
# σ changes by this factor when one side's share of the gap is IMBALANCE times the other's.
SIGMA_FACTOR, IMBALANCE = 2.0, 4.0
# Only rounding would drive σ further than this from where it started.
SIGMA_RANGE = 1e6
# A projection may be wrong by this share of the last step. Ten times less saves no steps.
PROJECTION_ERROR = 0.1
# A step's passes over memory take as long as this many multiplications for each entry.
PASS_WORK = 400


class Solution(NamedTuple):
    partition: Partition
    bounds: Bounds
    steps: int


def solve(points: Doubles, weights: Doubles, k: int, tol: float, max_iter: int | None) -> Solution:
    distinct, copies = np.unique(points, axis=0, return_inverse=True)
    best = (
        partition(points, weights, copies.ravel())
        if len(distinct) <= k
        else first_partition(points, weights, k)
    )
    # With k = 1, the partition is the only feasible matrix.
    if best.inertia == 0 or k == 1:
        lower = best.inertia * (1 - (points.size + 4) * EPSILON)
        return Solution(best, Bounds(best.inertia, lower, best.inertia), 0)
    relaxation = Relaxation(points, weights, k, best.inertia)
    multiplier = relaxation.partition_multiplier(best.labels)
    bounds = Bounds(best.inertia, relaxation.lower_bound(multiplier), best.inertia)
    if bounds.gap <= tol:
        return Solution(best, bounds, 0)

    admm = Admm(relaxation, best, multiplier)
    most_steps, most_work = (max_iter, math.inf) if max_iter else (MOST_STEPS, MOST_WORK)
    interval = max(CHECK_STEPS, int(CHECK_STEPS_PER_POINT * len(points)))
    for check in count(1):
        matrix, multiplier = admm.run(min(check * interval, most_steps), most_work)
        upper, lower = relaxation.upper_bound(matrix), relaxation.lower_bound(multiplier)
        bounds = _tightened(bounds, upper, lower)
        at_limit = admm.steps >= most_steps or admm.work >= most_work
        # Z changes ever more slowly, so it is rounded at checks 1, 2, 4, ... and at the end.
        if check.bit_count() == 1 or at_limit or bounds.gap <= tol:
            before, best = best, rounded(points, weights, k, best, matrix)
            if best is not before:
                certified = relaxation.lower_bound(relaxation.partition_multiplier(best.labels))
                bounds = _tightened(bounds, best.inertia, certified)
        if at_limit or bounds.gap <= tol:
            break
        value = float(np.vdot(relaxation.costs, matrix))
        admm.balance(abs(upper - value), abs(value - lower))
    return Solution(best, bounds, admm.steps)


def _tightened(bounds: Bounds, upper: float, lower: float) -> Bounds:
    objective = min(bounds.objective, upper)
    return Bounds(objective, max(bounds.lower, lower), objective)


class Admm:
    """The state of the iteration, started from a partition and its multiplier."""

    def __init__(self, relaxation: Relaxation, start: Partition, multiplier: Doubles) -> None:
        self._costs = relaxation.costs
        self._sigma = self._first_sigma = FIRST_SIGMA * relaxation.k / start.inertia
        self._state = relaxation.partition_matrix(start.labels) - self._sigma * multiplier
        members = np.eye(relaxation.k)[start.labels] * relaxation.roots[:, None]
        self._projector = Projector(members, relaxation.unit)
        self._anderson, self._residual_norm, self.steps = Anderson(relaxation.n**2), 0.0, 0

    @property
    def work(self) -> float:
        """A measure of the time at_limit that is the same on every machine."""
        return self._projector.work + PASS_WORK * self.steps * self._costs.size

    def run(self, last_step: int, most_work: float) -> tuple[Doubles, Doubles]:
        """Take at least one step, and return Z and N."""
        scaled_costs = self._sigma * self._costs
        while True:
            state = self._state
            factor = self._projector.factor(
                abs(state) - scaled_costs, PROJECTION_ERROR * self._residual_norm
            )
            # The copy avoids NumPy's symmetric product, which is slower for a thin factor.
            matrix = factor @ factor.T.copy()
            step = matrix - np.maximum(state, 0)
            self._residual_norm, self.steps = float(np.linalg.norm(step)), self.steps + 1
            self._state = self._anderson.extrapolate(state, step, self._residual_norm)
            if self.steps >= last_step or self.work >= most_work:
                multiplier = np.maximum(-state - step, 0)
                return matrix, (multiplier + multiplier.T) / (2 * self._sigma)

    def balance(self, above: float, below: float) -> None:
        """Adapt σ to the bounds' distances from Z's value. A smaller σ keeps Z nearer feasible."""
        if max(above, below) <= IMBALANCE * min(above, below):
            return
        factor = SIGMA_FACTOR if below > above else 1 / SIGMA_FACTOR
        if 1 / SIGMA_RANGE < factor * self._sigma / self._first_sigma < SIGMA_RANGE:
            self._sigma *= factor
            self._state = np.where(self._state < 0, factor * self._state, self._state)
            self._anderson.restart()
