"""One component's objective, Σ (⟨S, Θ⟩ − log det Θ) + P(Θ), scaled to variances near 1.

Θ is the precisions and S the covariances, both packed. For any Z that is a subgradient of P,
Σ (log det (S + Z) + d) is a lower bound on the optimum.

References
----------
Zhang, "Efficient Hessian based algorithms for solving sparse group Lasso and multiple graphical
Lasso problems", PhD thesis, 2019, problem (4.1) and its dual (4.3).
"""

import math

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Jacobian
from distsolve._models.graphical_lasso.logdet import Cholesky
from distsolve._models.graphical_lasso.packing import ROOT_TWO, diagonals, pack, products, unpack
from distsolve._models.graphical_lasso.penalties import JointPenalty


class ScaledObjective:
    """A vector's first `penalised` values are off the diagonal. `steps` has one for each entry."""

    def __init__(self, covariances: Doubles, penalty: JointPenalty) -> None:
        self.classes, self.d, _ = covariances.shape
        self._pairs = self.d * (self.d - 1) // 2
        self.entries, self.penalised = self._pairs + self.d, self._pairs * self.classes
        self.size = self.classes * self.d
        # The classes must share their units, or the penalty's prox would have no closed form.
        logs = np.log(diagonals(covariances)).mean(axis=0)
        scales = np.exp(-logs / 2)
        self._scaling = np.outer(scales, scales)
        # Adding this gives the objective in the units of the data.
        self.offset = self.classes * float(logs.sum())
        self.covariances = pack(covariances * self._scaling)
        self._penalty = penalty.for_entries(self._pairs, self.classes)
        self._weights = ROOT_TWO * products(scales)[: self._pairs]
        self._each_weight = np.repeat(self._weights, self.classes)

    def diagonal_optimum(self) -> Doubles:
        """The optimum among diagonal Θ."""
        variances = self.covariances[self.penalised :]
        return np.concatenate([np.zeros(self.penalised), 1 / variances])

    def penalty(self, theta: Doubles) -> float:
        return self._penalty.value(theta[: self.penalised] * self._each_weight)

    def prox(self, v: Doubles, steps: Doubles) -> Doubles:
        shrunk = self._penalty.prox(v[: self.penalised], steps[: self._pairs] * self._weights)
        return np.concatenate([shrunk, v[self.penalised :]])

    def jacobian(self, theta: Doubles, steps: Doubles) -> Jacobian:
        """The prox's Jacobian times the steps, off the diagonal, at the point whose prox is Θ."""
        unweighted = theta[: self.penalised] / self._each_weight
        return self._penalty.jacobian(unweighted, steps[: self._pairs])

    def log_det(self, vector: Doubles) -> float:
        return Cholesky.of(unpack(vector, self.d)).log_det

    def value(self, theta: Doubles, log_det: float) -> float:
        return float(self.covariances @ theta) - log_det + self.penalty(theta)

    def lower_bound(self, subgradient: Doubles) -> float:
        bound = self.log_det(self.covariances + subgradient) + self.size
        return -math.inf if math.isnan(bound) else bound

    def precisions(self, theta: Doubles) -> Doubles:
        """Θ in the units of the data. All classes are scaled alike, so ties stay exact."""
        return unpack(theta, self.d) * self._scaling
