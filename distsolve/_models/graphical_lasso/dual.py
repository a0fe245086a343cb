"""A proximal step from the centre C, as the minimisation of its dual over Z.

With Θ = prox(C + σZ), the dual is φ(Z) = ⟨Z, Θ⟩ − P(Θ) − ‖Θ − C‖² / 2σ − log det (S + Z). Its
gradient is Θ − Ω, where Ω is the inverse of S + Z. Ω has no proximal term of its own, so a Newton
step needs Cholesky factors and no eigenvectors.
"""

import math

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.cg import ArraySystem
from distsolve._linalg.grouping import Jacobian
from distsolve._linalg.newton import Point
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.graphical_lasso.admm import Start
from distsolve._models.graphical_lasso.logdet import Cholesky, Curvature
from distsolve._models.graphical_lasso.packing import diagonals, pack, products, unpack
from distsolve._models.graphical_lasso.problem import Problem

# Conjugate gradients cut the residual by this factor. Beyond it, a fresh Jacobian is worth more.
FORCING = 0.1
MOST_CG_STEPS = 300


class DualNewton:
    """`best` is the Θ of least objective so far, and is always positive definite."""

    def __init__(self, problem: Problem, start: Start) -> None:
        self._problem, self._centre = problem, start.theta
        self.best, self._objective, self._lower = start.theta, math.inf, -math.inf
        for theta in (problem.independent(), start.theta):
            self._offer(theta, problem.log_det(theta))
        self._place(start.dual)
        self._lower = (
            self._factors.log_det + problem.size
            if start.dual is start.subgradient
            else problem.lower_bound(start.subgradient)
        )

    def begin(self, sigma: float) -> None:
        # σ is in units of each entry's own curvature.
        self._units = products(np.exp(np.log(diagonals(self._inverses())).mean(axis=0)))
        self._steps = sigma * self._units
        self._lengths = np.repeat(self._steps, self._problem.classes)

    def evaluate(self, stepped: bool) -> Point:
        problem, z = self._problem, self._z
        if self._factors.log_det == -math.inf:
            return Point(math.inf, math.inf, 0.0)
        theta = self._theta = problem.prox(self._centre + self._lengths * z, self._steps)
        step = theta - self._centre
        self._drift = step / self._lengths
        movement = float(step @ self._drift)
        self._log_det = problem.log_det(theta)
        shared = float(z @ theta) - self._factors.log_det
        gap = shared + float(problem.covariances @ theta) - self._log_det - problem.size
        return Point(shared - problem.penalty(theta) - movement / 2, gap, movement)

    def direction(self) -> tuple[int, float]:
        problem, inverses = self._problem, self._inverses()
        hessian = Hessian(
            Curvature(self._matrices, inverses),
            problem.jacobian(self._theta, self._steps),
            self._lengths[problem.penalised :],
        )
        system = ArraySystem(hessian.multiply, hessian.precondition, pack(inverses) - self._theta)
        cg_steps, energy = system.solve(FORCING, MOST_CG_STEPS)
        self._from, self._step, self._length = self._z, system.solution, 0.0
        return cg_steps, -energy

    def move(self, length: float) -> None:
        self._length += length
        self._place(self._from + self._length * self._step)

    def commit(self, solved: bool) -> Bounds:
        """An unsolved round's Θ may be far off, and is taken only if it is an improvement."""
        if self._factors.log_det == -math.inf:
            self._place(self._from)
            return self.bounds
        self._lower = max(self._lower, self._problem.lower_bound(self._z - self._drift))
        if self._offer(self._theta, self._log_det) or solved:
            self._centre = self._theta
        return self.bounds

    @property
    def bounds(self) -> Bounds:
        return Bounds(self._objective, self._lower, self._problem.size)

    def error(self) -> float:
        """After a round, the largest residual of optimality, relative to its entry's diagonals."""
        scales = np.repeat(np.sqrt(self._units), self._problem.classes)
        primal = np.abs(pack(self._inverses()) - self.best) / scales
        return float(max(primal.max(), np.abs(self._drift * scales).max()))

    def _offer(self, theta: Doubles, log_det: float) -> bool:
        objective = self._problem.objective(theta, log_det)
        if better := objective <= self._objective:
            self.best, self._objective = theta, objective
        return better

    def _place(self, z: Doubles) -> None:
        self._z, self._matrices = z, unpack(self._problem.covariances + z, self._problem.d)
        self._factors = Cholesky.of(self._matrices)
        self._omega: Doubles | None = None

    def _inverses(self) -> Doubles:
        if self._omega is None:
            self._omega = self._factors.inverse()
        return self._omega


class Hessian:
    """φ's: the log det's curvature, plus the prox's Jacobian, which is `free` on the diagonal."""

    def __init__(self, curvature: Curvature, jacobian: Jacobian, free: Doubles) -> None:
        self._curvature, self._jacobian, self._free = curvature, jacobian, free
        # The preconditioner keeps all of the Jacobian, whose groups are a diagonal plus rank one.
        groups, diagonal = jacobian.groups, curvature.rough_diagonal.copy()
        diagonal[jacobian.support] += groups.spread(jacobian.across)
        diagonal[-len(free) :] += free
        self._reciprocals = 1 / diagonal
        self._axes = jacobian.directions * self._reciprocals[jacobian.support]
        extra = jacobian.along - jacobian.across
        self._shares = extra / (1 + extra * (jacobian.axes @ self._axes))

    def multiply(self, x: Doubles) -> Doubles:
        out, support, count = self._curvature @ x, self._jacobian.support, len(self._free)
        out[support] += self._jacobian @ x[support]
        out[-count:] += self._free * x[-count:]
        return out

    def precondition(self, residual: Doubles) -> Doubles:
        out, jacobian = residual * self._reciprocals, self._jacobian
        along = self._shares * (jacobian.axes @ out[jacobian.support])
        out[jacobian.support] -= self._axes * jacobian.groups.spread(along)
        return out
