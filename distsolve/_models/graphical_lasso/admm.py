"""The warm start: ADMM on Ω = Θ, with the log det on Ω and the penalty on Θ."""

import math
from typing import NamedTuple

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.anderson import Anderson
from distsolve._models.graphical_lasso.logdet import Prox
from distsolve._models.graphical_lasso.problem import Problem

# Newton takes over at this relative residual, or the tolerance if that is looser, or after this
# many steps. Any sooner, and it would spend its dearer steps on finding the zeros and ties.
HANDOVER = 1e-6
MOST_STEPS = 200
# Going past Ω by this factor saves steps.
RELAXATION = 1.7
# Every few steps the length is set to balance the two relative residuals, if one is this many times
# the other. That is seldom, since each change costs the acceleration its memory.
REVIEW_EVERY = 5
IMBALANCE = 5.0
GREATEST_CHANGE = 10.0
# The prox's linear model errs by about the square of the distance from where it was made. It is
# made anew when that estimate passes this multiple of the residual.
STALE = 3.0


class Start(NamedTuple):
    """Θ, a subgradient of the penalty there, and a Z that makes S + Z positive definite."""

    theta: Doubles
    subgradient: Doubles
    dual: Doubles
    steps: int


def warm_start(problem: Problem, tol: float, most_steps: int) -> Start:
    s, theta, ones = problem.covariances, problem.independent(), np.ones(problem.entries)
    # The subgradient that cancels as much of S as it can. The curvature is near 1 in these units.
    z, step, norm = problem.prox(s, ones) - s, 1.0, np.linalg.norm
    mixer, prox, length = Anderson(len(s)), _LogDetProx(problem), 0.0
    for steps in range(1, min(most_steps, MOST_STEPS) + 1):
        target = theta - step * (s + z)
        omega = prox.near(target, step, STALE * length)
        residual = omega - theta
        length = float(norm(residual))
        v = mixer.advance(theta + step * z, RELAXATION * residual, RELAXATION * length)
        theta = problem.prox(v, step * ones)
        z = (v - theta) / step
        primal, dual = length / float(norm(omega)), length / float(norm(omega - target))
        if max(primal, dual) <= max(HANDOVER, tol):
            break
        if steps % REVIEW_EVERY == 0 and not 1 / IMBALANCE < dual / primal < IMBALANCE:
            step *= min(max(dual / primal, 1 / GREATEST_CHANGE), GREATEST_CHANGE)
            mixer.forget()
    definite = np.isfinite(problem.log_det(s + z))
    return Start(theta, z, z if definite else prox.last_inverse() - s, steps)


class _LogDetProx:
    """The last exact prox, which stands in for later ones through its Jacobian."""

    def __init__(self, problem: Problem) -> None:
        self._d, self._size = problem.d, problem.size
        self._exact: Prox | None = None

    def near(self, target: Doubles, step: float, error: float) -> Doubles:
        if (exact := self._exact) and exact.step == step:
            change = target - exact.target
            if change @ change <= error * math.sqrt(step * self._size):
                return exact.value + exact.derivative(change)
        self._exact = Prox(target, self._d, step)
        return self._exact.value

    def last_inverse(self) -> Doubles:
        assert self._exact is not None
        return (self._exact.value - self._exact.target) / self._exact.step
