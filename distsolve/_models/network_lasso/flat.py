"""Nodes with no sample of positive weight, whose loss is flat in the intercept.

Given the optimal coefficients, clipping all intercepts to the range of the other nodes' own best
ones raises neither the loss nor a jump. So a flat intercept b, with r its entry of BᵀZ, has the
share r b − min(r low, r high) of the gap, as in `distsolve._solvers.flat`.

That range is known only at the current coefficients. If the objective is δ above its minimum, the
ridge puts each node's within √(2δ / ridge) of the optimal ones, which moves its best intercept by
at most ‖ā‖ times that, ā being its mean features. With G the gap for the current range,

    δ ≤ G + 2c √δ,    c = max ‖ā‖ Σ |r| / √(2 ridge),    so    δ ≤ (c + √(c² + G))².
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.level import Level
from distsolve._models.network_lasso.loss import Design, LeastSquares
from distsolve._solvers.block import Block
from distsolve._solvers.certificate import Certificate, Snapped
from distsolve._solvers.flat import damping
from distsolve._solvers.problem import Problem


def with_phantoms(design: Design, scale: float) -> tuple[Design, np.ndarray]:
    """Give each such node a sample that has only an intercept. Also returns where those are."""
    flat = np.flatnonzero(design.sums(design.a[:, -1]) == 0)
    phantom, places = np.eye(design.a.shape[1])[-1] / math.sqrt(scale), design.starts[flat]
    nodes = np.insert(design.nodes, places, flat)
    starts = np.searchsorted(nodes, np.arange(design.n_nodes + 1)).astype(np.int32)
    a, targets = np.insert(design.a, places, phantom, axis=0), np.insert(design.targets, places, 0)
    return Design(a, targets, nodes, starts), places + np.arange(len(flat))


class FlatIntercepts(LeastSquares):
    """The `phantoms` have no loss. They give matrices some curvature: 1, or Newton's damping."""

    def __init__(self, phantoms: np.ndarray, *plain: Any) -> None:
        super().__init__(*plain)
        self._phantoms, self._flat = phantoms, self.design.nodes[phantoms]
        self._curvatures: Doubles | float = 1.0
        self.width = 1.0

    def terms(self, predictions: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        values, slopes, curvatures = super().terms(predictions)
        values[self._phantoms] = slopes[self._phantoms] = 0.0
        curvatures[self._phantoms] = self._curvatures
        return values, slopes, curvatures

    def linearize(
        self, x: Doubles, sigma: float, gradient: Doubles, level: Level
    ) -> tuple[float, float]:
        self._curvatures = damping(gradient[self._flat, -1], self.width)
        self.hessian(level, x)
        return 0.0, 0.0

    def flat_gap(self, x: Doubles, residual: Doubles) -> float:
        """For Newton's method to stop by. `FlatProblem` puts the proven bound in its place."""
        return self.width * float(np.abs(residual[self._flat, -1]).sum())

    def extremes(self, x: Doubles) -> tuple[float, float, float]:
        """The least and the greatest best intercept of the other nodes, and the greatest ‖ā‖."""
        design, ones = self.design, self.design.a[:, -1]
        sums = np.delete(design.spread(ones, design.zeros()), self._flat, axis=0)
        errors = np.delete(design.sums(ones * (design.predict(x) - design.targets)), self._flat)
        best = np.delete(x[: design.n_nodes, -1], self._flat) - errors / sums[:, -1]
        reach = np.linalg.norm(sums[:, :-1], axis=1) / sums[:, -1]
        return best.min(initial=np.inf), best.max(initial=-np.inf), reach.max(initial=0.0)

    def shares(self, x: Doubles, residual: Doubles, low: float, high: float) -> tuple[float, float]:
        """Of the gap in this range, and of c over ‖ā‖."""
        r, b = residual[self._flat, -1], x[self._flat, -1]
        share = float(r @ (b - np.where(r > 0, low, high)))
        return share, float(np.abs(r).sum()) / math.sqrt(2 * self.ridges[0])


class FlatProblem(Problem):
    def certify(self, tol: float = 0.0) -> Certificate:
        found = super().certify(tol)
        lows, highs, reaches = zip(*found.snapped.run(_extremes), strict=True)
        low, high = min(lows), max(highs)
        share, slope = found.snapped.sum(_shares, low, high)
        known, c = found.stationarity + found.complementarity, slope * max(reaches)
        excess = (c + math.sqrt(c * c + max(known + share, 0.0))) ** 2
        self.blocks.queue(_set_width, high - low or max(abs(low), 1.0))
        return replace(found, flatness=excess - known)


def _loss(block: Block) -> FlatIntercepts:
    assert isinstance(block.loss, FlatIntercepts)
    return block.loss


def _extremes(snapped: Snapped) -> tuple[float, float, float]:
    return _loss(snapped.block).extremes(snapped.x)


def _shares(snapped: Snapped, low: float, high: float) -> tuple[float, float]:
    return _loss(snapped.block).shares(snapped.x, snapped.block.gradient, low, high)


def _set_width(block: Block, width: float) -> None:
    _loss(block).width = width
