"""ADMM on the relaxation, with Anderson's acceleration.

The state is one matrix V = W − σN: its positive part W is the copy of Z that is kept nonnegative,
and its negative part is the multiplier. A step projects |V| − σC onto the other constraints to
give Z, and adds Z − W to V.
"""

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.anderson import Anderson
from distsolve._models.kmeans_sdp.relaxation import Relaxation, partition_matrix
from distsolve._models.kmeans_sdp.rounding import Partition
from distsolve._models.kmeans_sdp.spectrum import Projector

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


class Admm:
    def __init__(self, problem: Relaxation, start: Partition, multiplier: Doubles) -> None:
        self._costs = problem.costs
        self._sigma = self._first_sigma = FIRST_SIGMA * problem.k / start.inertia
        self._state = partition_matrix(start.labels) - self._sigma * multiplier
        self._projector = Projector(np.eye(problem.k)[start.labels])
        self._anderson, self._length, self.steps = Anderson(problem.n**2), 0.0, 0

    @property
    def work(self) -> float:
        """A measure of the time spent that is the same on every machine."""
        return self._projector.work + PASS_WORK * self.steps * self._costs.size

    def run(self, last_step: int, most_work: float) -> tuple[Doubles, Doubles]:
        """Take at least one step, and return Z and N."""
        pull = self._sigma * self._costs
        while True:
            state = self._state
            factor = self._projector.factor(abs(state) - pull, PROJECTION_ERROR * self._length)
            # The copy avoids NumPy's symmetric product, which is slower for a thin factor.
            matrix = factor @ factor.T.copy()
            step = matrix - np.maximum(state, 0)
            self._length, self.steps = float(np.linalg.norm(step)), self.steps + 1
            self._state = self._anderson.advance(state, step, self._length)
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
            self._anderson.forget()
