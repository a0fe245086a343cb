"""The warm start: ADMM on Ω = Θ, with the log det on Ω and the penalty P on Θ.

With the step size t, the multiplier Z and the over-relaxation α, an iteration is

    Ω ← the prox of −t log det at Θ − t (S + Z),
    V ← Θ + tZ + α (Ω − Θ),  with Anderson acceleration,
    Θ ← the prox of tP at V,    Z ← (V − Θ) / t.

References
----------
Danaher, Wang and Witten, "The joint graphical lasso for inverse covariance estimation across
multiple classes", 2014, for this splitting.

Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via the
alternating direction method of multipliers", 2011, for over-relaxation and residual balancing.
"""

import math
from typing import NamedTuple

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.anderson import Anderson
from distsolve._models.graphical_lasso.logdet import LogDetProx
from distsolve._models.graphical_lasso.objective import ScaledObjective

# Newton takes over at this relative residual, or the tolerance if that is looser, or after this
# many steps. Any sooner, and it would spend its costlier steps on finding the zeros and ties.
SWITCH_TOLERANCE = 1e-6
MOST_STEPS = 200
# The over-relaxation α, which saves steps.
RELAXATION = 1.7
# Every few steps t is rescaled to balance the two relative residuals, if one is IMBALANCE times the
# other. Changes are kept rare, since each restarts the acceleration.
BALANCE_EVERY = 5
IMBALANCE = 5.0
GREATEST_CHANGE = 10.0
# The error of the linearised prox is about the squared distance from the point of linearisation.
# The exact prox is computed again when that exceeds this multiple of the residual.
LINEARISATION_ERROR = 3.0


class Start(NamedTuple):
    """Θ, a subgradient of the penalty there, and a Z that makes S + Z positive definite."""

    theta: Doubles
    subgradient: Doubles
    dual: Doubles
    steps: int


def warm_start(objective: ScaledObjective, tol: float, most_steps: int) -> Start:
    s, theta, ones = objective.covariances, objective.diagonal_optimum(), np.ones(objective.entries)
    # The subgradient that cancels as much of S as it can. The Hessian is near I in these units.
    z, step, norm = objective.prox(s, ones) - s, 1.0, np.linalg.norm
    anderson, prox, residual_norm = Anderson(len(s)), _LinearisedProx(objective), 0.0
    for steps in range(1, min(most_steps, MOST_STEPS) + 1):
        target = theta - step * (s + z)
        omega = prox.evaluate(target, step, LINEARISATION_ERROR * residual_norm)
        residual = omega - theta
        residual_norm = float(norm(residual))
        v = anderson.extrapolate(
            theta + step * z, RELAXATION * residual, RELAXATION * residual_norm
        )
        theta = objective.prox(v, step * ones)
        z = (v - theta) / step
        primal, dual = (
            residual_norm / float(norm(omega)),
            residual_norm / float(norm(omega - target)),
        )
        if max(primal, dual) <= max(SWITCH_TOLERANCE, tol):
            break
        if steps % BALANCE_EVERY == 0 and not 1 / IMBALANCE < dual / primal < IMBALANCE:
            step *= min(max(dual / primal, 1 / GREATEST_CHANGE), GREATEST_CHANGE)
            anderson.restart()
    definite = np.isfinite(objective.log_det(s + z))
    return Start(theta, z, z if definite else prox.last_inverse() - s, steps)


class _LinearisedProx:
    """The prox of −log det, approximated by its linearisation at the last exact evaluation."""

    def __init__(self, objective: ScaledObjective) -> None:
        self._d, self._size = objective.d, objective.size
        self._exact: LogDetProx | None = None

    def evaluate(self, target: Doubles, step: float, error: float) -> Doubles:
        if (exact := self._exact) and exact.step == step:
            change = target - exact.target
            if change @ change <= error * math.sqrt(step * self._size):
                return exact.value + exact.derivative(change)
        self._exact = LogDetProx(target, self._d, step)
        return self._exact.value

    def last_inverse(self) -> Doubles:
        assert self._exact is not None
        return (self._exact.value - self._exact.target) / self._exact.step
