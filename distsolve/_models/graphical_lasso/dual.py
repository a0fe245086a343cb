"""A proximal point step from the centre C, found by semismooth Newton steps on its dual.

With Θ = prox(C + σZ), the function to minimise is

    φ(Z) = ⟨Z, Θ⟩ − P(Θ) − ‖Θ − C‖² / 2σ − log det (S + Z).

Its gradient is Θ − Ω, where Ω is the inverse of S + Z. With J the prox's Jacobian, an iteration is

    solve Ω D Ω + σ J D = Ω − Θ by conjugate gradients,    Z ← Z + t D,

with t from a line search. Unlike in the reference, Ω has no proximal term of its own, so a Newton
step needs Cholesky factors and no eigenvectors.

References
----------
Zhang, "Efficient Hessian based algorithms for solving sparse group Lasso and multiple graphical
Lasso problems", PhD thesis, 2019, Algorithms 4 and 5.
"""

import math

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.cg import ArraySystem
from distsolve._linalg.grouping import Jacobian
from distsolve._linalg.newton import Point
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.graphical_lasso.admm import Start
from distsolve._models.graphical_lasso.logdet import Cholesky, LogDetHessian
from distsolve._models.graphical_lasso.objective import ScaledObjective
from distsolve._models.graphical_lasso.packing import diagonals, pack, products, unpack

# Conjugate gradients cut the residual by this factor. More accuracy does not repay its cost.
FORCING = 0.1
MOST_CG_STEPS = 300


class DualNewton:
    """`best` is the Θ of least objective so far, and is always positive definite."""

    def __init__(self, objective: ScaledObjective, start: Start) -> None:
        self._objective, self._centre = objective, start.theta
        self.best, self._upper, self._lower = start.theta, math.inf, -math.inf
        for theta in (objective.diagonal_optimum(), start.theta):
            self._update_best(theta, objective.log_det(theta))
        self._set_dual(start.dual)
        self._lower = (
            self._factors.log_det + objective.size
            if start.dual is start.subgradient
            else objective.lower_bound(start.subgradient)
        )

    def set_sigma(self, sigma: float) -> None:
        # σ is in units of each entry's own inverse Hessian.
        self._units = products(np.exp(np.log(diagonals(self._inverses())).mean(axis=0)))
        self._steps = sigma * self._units
        self._entry_steps = np.repeat(self._steps, self._objective.classes)

    def evaluate(self, stepped: bool) -> Point:
        objective, z = self._objective, self._z
        if self._factors.log_det == -math.inf:
            return Point(math.inf, math.inf, 0.0)
        theta = self._theta = objective.prox(self._centre + self._entry_steps * z, self._steps)
        step = theta - self._centre
        self._scaled_step = step / self._entry_steps
        movement = float(step @ self._scaled_step)
        self._log_det = objective.log_det(theta)
        shared = float(z @ theta) - self._factors.log_det
        gap = shared + float(objective.covariances @ theta) - self._log_det - objective.size
        return Point(shared - objective.penalty(theta) - movement / 2, gap, movement)

    def direction(self) -> tuple[int, float]:
        objective, inverses = self._objective, self._inverses()
        hessian = DualHessian(
            LogDetHessian(self._matrices, inverses),
            objective.jacobian(self._theta, self._steps),
            self._entry_steps[objective.penalised :],
        )
        system = ArraySystem(hessian.multiply, hessian.precondition, pack(inverses) - self._theta)
        cg_steps, decrease = system.solve(FORCING, MOST_CG_STEPS)
        self._start, self._step, self._length = self._z, system.solution, 0.0
        return cg_steps, -decrease

    def move(self, length: float) -> None:
        self._length += length
        self._set_dual(self._start + self._length * self._step)

    def update_centre(self, solved: bool) -> Bounds:
        """If the subproblem is unsolved, its Θ is accepted only if it lowers the objective."""
        if self._factors.log_det == -math.inf:
            self._set_dual(self._start)
            return self.bounds
        self._lower = max(self._lower, self._objective.lower_bound(self._z - self._scaled_step))
        if self._update_best(self._theta, self._log_det) or solved:
            self._centre = self._theta
        return self.bounds

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._upper, self._lower, self._objective.size)

    def kkt_residual(self) -> float:
        """After an outer iteration, the largest KKT residual, relative to its two diagonals."""
        scales = np.repeat(np.sqrt(self._units), self._objective.classes)
        primal = np.abs(pack(self._inverses()) - self.best) / scales
        return float(max(primal.max(), np.abs(self._scaled_step * scales).max()))

    def _update_best(self, theta: Doubles, log_det: float) -> bool:
        value = self._objective.value(theta, log_det)
        if better := value <= self._upper:
            self.best, self._upper = theta, value
        return better

    def _set_dual(self, z: Doubles) -> None:
        self._z, self._matrices = z, unpack(self._objective.covariances + z, self._objective.d)
        self._factors = Cholesky.of(self._matrices)
        self._omega: Doubles | None = None

    def _inverses(self) -> Doubles:
        if self._omega is None:
            self._omega = self._factors.inverse()
        return self._omega


class DualHessian:
    """φ's Hessian: that of −log det, plus the prox's Jacobian times the step sizes.

    The matrices' diagonals have no penalty, so there the second term is just `diagonal_steps`.
    """

    def __init__(self, log_det: LogDetHessian, jacobian: Jacobian, diagonal_steps: Doubles) -> None:
        self._log_det, self._jacobian, self._diagonal_steps = log_det, jacobian, diagonal_steps
        # The preconditioner keeps all of the Jacobian, whose groups are a diagonal plus rank one.
        groups, diagonal = jacobian.groups, log_det.approximate_diagonal.copy()
        diagonal[jacobian.support] += groups.repeat(jacobian.across)
        diagonal[-len(diagonal_steps) :] += diagonal_steps
        self._reciprocals = 1 / diagonal
        self._axes = jacobian.directions * self._reciprocals[jacobian.support]
        extra = jacobian.along - jacobian.across
        self._corrections = extra / (1 + extra * (jacobian.axes @ self._axes))

    def multiply(self, x: Doubles) -> Doubles:
        out, support, count = self._log_det @ x, self._jacobian.support, len(self._diagonal_steps)
        out[support] += self._jacobian @ x[support]
        out[-count:] += self._diagonal_steps * x[-count:]
        return out

    def precondition(self, residual: Doubles) -> Doubles:
        out, jacobian = residual * self._reciprocals, self._jacobian
        along = self._corrections * (jacobian.axes @ out[jacobian.support])
        out[jacobian.support] -= self._axes * jacobian.groups.repeat(along)
        return out
