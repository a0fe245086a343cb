"""Proximal steps on some of the features, each found by Newton's method on its dual.

For the features A (one in each row) and the centre w₀, a step minimises

    h(Aᵀw) + p(w) + ‖w − w₀‖² / 2σ + κ ‖Aᵀ(w − w₀)‖² / 2.

Given the dual u, w is the prox of σp at w₀ − σAu, and z makes h′(z) + κ (z − Aᵀw₀) = u. The
gradient of φ is z − Aᵀw. With κ = 0 this is Zhang's dual SSNAL and Yuan's PPDNA with M = I, and
otherwise PPDNA with M = I + τAAᵀ. An intercept is one more feature, with no penalty.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.newton import Point
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.group_lasso.losses import LogLoss, SampleLoss
from distsolve._models.group_lasso.penalties import Penalty
from distsolve._models.group_lasso.systems import solve_system

# κ = DAMPING / σ, beside a loss of curvature 1.
DAMPING = 1.0
# As a share of the loss with no coefficients, an objective this small is zero but for rounding.
ROUNDED_FIT = 1e-20


@dataclass(frozen=True)
class Fit:
    """Coefficients, their predictions with any intercept, and a dual point near the loss's slopes.

    With an intercept, that is the best one for the coefficients, and the dual adds up to zero.
    """

    coefficients: Doubles
    predictions: Doubles
    dual: Doubles


@dataclass(frozen=True)
class Objective:
    loss: SampleLoss
    penalty: Penalty
    intercept: bool

    def fit(
        self, coefficients: Doubles, predictions: Doubles, response: Doubles | None = None
    ) -> Fit:
        """The dual is taken at the predictions, or at the `response` to a better dual."""
        loss = self.loss
        if self.intercept:
            predictions = predictions + loss.best_shift(predictions)
            response = None if response is None else response + loss.best_shift(response)
        dual = loss.derivatives(predictions if response is None else response)[1]
        return Fit(coefficients, predictions, dual)

    def bounds(self, fit: Fit, pull: Doubles) -> Bounds:
        """`pull` is minus the features' products with the dual."""
        value = float(self.loss.derivatives(fit.predictions)[0].sum())
        value += self.penalty.value(fit.coefficients)
        share, conjugate = self.penalty.conjugate(pull)
        floor = ROUNDED_FIT * float(self.loss.targets @ self.loss.targets)
        return Bounds(value, -self.loss.conjugate(share * fit.dual) - conjugate, max(value, floor))


class DualNewton:
    """`rows` holds the objective's features, then a row of ones if there is an intercept."""

    def __init__(
        self, objective: Objective, rows: Any, start: Fit, damped: bool, spare_bytes: float
    ) -> None:
        self._objective, self._rows, self.fit = objective, rows, start
        self._damped, self._spare = damped, spare_bytes
        self._count, groups = len(start.coefficients), objective.penalty.groups
        squares = (
            rows.power(2).sum(axis=1)
            if sparse.issparse(rows)
            else np.einsum("ij,ij->i", rows, rows)
        )
        # σ is in units of each group's own columns, so that their scale does not matter.
        means = groups.sums(squares[: self._count]) / groups.sizes * objective.loss.curvature
        self._units = 1 / np.where(means > 0, means, 1.0)
        self._free_unit = 1 / (rows.shape[1] * objective.loss.curvature)
        self._u = start.dual.copy()
        self._centre_at(start)

    def begin(self, sigma: float) -> None:
        objective = self._objective
        self._steps, self._free_step = sigma * self._units, sigma * self._free_unit
        each = objective.penalty.groups.spread(self._steps)
        self._lengths = np.append(each, [self._free_step] * objective.intercept)
        self._damping = self._damped * DAMPING * objective.loss.curvature / sigma
        self._products = self._rows @ self._u

    def evaluate(self, stepped: bool) -> Point:
        loss, penalty, u, k = self._objective.loss, self._objective.penalty, self._u, self._count
        z = self._z = loss.respond(u, self._damping, self._anchor)
        if not np.isfinite(z).all():
            return Point(math.inf, math.inf, 0.0)
        w = self._w = self._centre - self._lengths * self._products
        w[:k] = penalty.prox(w[:k], self._steps)
        fitted = self._fitted = self._rows.T @ w
        step, drift = w - self._centre, fitted - self._anchor
        movement = float(step @ (step / self._lengths))
        at_z, at_fit = self._damped_loss(z), self._damped_loss(fitted)
        value = float(u @ (z - fitted)) - at_z - penalty.value(w[:k]) - movement / 2
        gap = at_fit - at_z + float(u @ (z - fitted))
        return Point(value, gap, movement + self._damping * float(drift @ drift))

    def direction(self) -> tuple[int, float]:
        objective = self._objective
        jacobian = objective.penalty.jacobian(self._w[: self._count], self._steps)
        if objective.intercept:
            jacobian = jacobian.with_free(self._count, self._free_step)
        curvatures = objective.loss.derivatives(self._z)[2] + self._damping
        rhs, rows = self._fitted - self._z, self._rows[jacobian.support]
        diagonal = 1 / np.maximum(curvatures, 1e-200)
        self._step, cg_steps = solve_system(rows, jacobian, diagonal, rhs, self._spare)
        self._step_products = self._rows @ self._step
        self._from, self._length = (self._u, self._products), 0.0
        return cg_steps, -float(rhs @ self._step)

    def move(self, length: float) -> None:
        self._length += length
        self._u = self._from[0] + self._length * self._step
        self._products = self._from[1] + self._length * self._step_products

    def commit(self, solved: bool) -> Bounds:
        """An unsolved round's w may be far off, and is taken only if it is an improvement."""
        before = self.bounds()
        # A sample far on the right side puts the log loss's dual on its bound, to within rounding.
        self._damped |= not solved and isinstance(self._objective.loss, LogLoss)
        if np.isfinite(self._z).all():
            old, self.fit = (
                self.fit,
                self._objective.fit(self._w[: self._count], self._fitted, self._z),
            )
            after = self.bounds()
            if solved or after.objective < before.objective:
                self._centre_at(self.fit)
                return after
            self.fit = old
        self._u = self.fit.dual.copy()
        return before

    def bounds(self) -> Bounds:
        return self._objective.bounds(self.fit, -(self._rows @ self.fit.dual)[: self._count])

    def _centre_at(self, fit: Fit) -> None:
        self._anchor = fit.predictions
        self._centre = np.append(fit.coefficients, [0.0] * self._objective.intercept)
        if self._objective.intercept:
            self._centre[-1] = (fit.predictions - self._rows.T @ self._centre).mean()

    def _damped_loss(self, z: Doubles) -> float:
        drift = z - self._anchor
        values = self._objective.loss.derivatives(z)[0]
        return float(values.sum() + self._damping / 2 * (drift @ drift))
