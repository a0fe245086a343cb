"""Semismooth Newton-CG on the augmented Lagrangian, with U minimised out:

    φ(X) = loss(X) + ⟨P, BX⟩ − ‖P − Z‖² / 2σ,    ∇φ(X) = ∇loss(X) + BᵀP,

where P is Z + σBX projected on the balls. A penalty on the nodes adds like terms of its own.
"""

from typing import NamedTuple

import numpy as np

from distsolve._kernels import edges
from distsolve._kernels.matrices import Factored
from distsolve._kernels.penalties import TINY
from distsolve._multigrid.hierarchy import Multigrid
from distsolve._multigrid.level import Level
from distsolve._solvers.linear import descend, move
from distsolve._solvers.problem import Block, Problem

# A full step often overshoots at a few edges, which the next step mends. So φ need only stay below
# where it started, until this many steps in a row have set no new low. Then it must fall.
RELAXED_STEPS = 3
SUFFICIENT_DECREASE = 1e-4
# A new low must gain this share of what the slope promised, or steps could go round in circles.
NEW_LOW = 0.01
BACKTRACK = 0.25
SHORTEST_STEP = 1e-6
# Values of φ closer than this, relatively, differ only by rounding.
ROUNDING = 1e-13
# Aggregates serve this many steps. Choosing them costs a fifth of a step, but edges change sides.
REUSE = 2


class Point(NamedTuple):
    """φ, its gradient's share of the duality gap, and ‖P − Z‖² / σ."""

    value: float
    stationarity: float
    movement: float


class Newton:
    """Minimises φ for one σ and Z after another, carrying its estimates from each to the next."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parts = problem.blocks.derive(_Linearization, problem.wide, not problem.plain)
        self._curved = False
        self._level = self._parts.derive(_level)
        self._multigrid: Multigrid | None = None
        self._age = 0

    def start(self, sigma: float) -> None:
        self._sigma = sigma
        self._first = self._last = self._lowest = self._linearize(False).value
        self._relaxed = 0

    def step(self) -> tuple[Point, int]:
        """Take a Newton step. Returns where it ends, and its conjugate gradient steps."""
        problem, blocks = self._problem, self._problem.blocks
        if self._multigrid is None or self._age >= REUSE:
            self._multigrid = None
            self._multigrid = Multigrid.of(self._level, problem.n_nodes, problem.n_edges)
            self._age = 0
        else:
            self._multigrid.refresh()
        self._age += 1
        cg_steps, slope = descend(blocks, self._multigrid, coupled=problem.coupled)

        bar = self._first if self._relaxed < RELAXED_STEPS else self._last
        bar, length = bar + ROUNDING * abs(bar), 1.0
        blocks.queue(move, self._level, length)
        point = self._linearize(True)
        while (
            not point.value <= bar + SUFFICIENT_DECREASE * length * slope and length > SHORTEST_STEP
        ):
            blocks.queue(move, self._level, (BACKTRACK - 1) * length)
            length *= BACKTRACK
            point = self._linearize(False)
        self._relaxed = (
            0 if point.value < self._lowest + NEW_LOW * length * slope else self._relaxed + 1
        )
        self._last, self._lowest = point.value, min(self._lowest, point.value)
        return point, cg_steps

    def _linearize(self, stepped: bool) -> Point:
        problem = self._problem
        curve, self._curved = not self._curved, problem.curvature.constant
        problem.gauge(self._sigma)
        return Point(*self._parts.sum(_Linearization.update, self._sigma, stepped, curve))


class _Linearization:
    """A block's gradient and Jacobians, and the estimates q of P / r behind them."""

    def __init__(self, block: Block, wide: bool, uneven: bool) -> None:
        self._block = block
        self._estimates = block.site.zeros(block.z.shape, np.float32)
        radii = np.maximum(block.gamma * block.weights, TINY)
        np.divide(block.z, radii[:, None], out=self._estimates, casting="same_kind")
        order = 1 if wide else block.columns
        self.level = Level(block.site, block.graph, block.columns, order, uneven)
        self._jacobians: np.ndarray | Factored = self.level.weights
        if wide:
            c, u = (block.site.zeros(shape, np.float32) for shape in (len(radii), block.z.shape))
            scalars = self.level.weights.reshape(-1)
            self._jacobians = Factored(block.norm, np.float32(0), scalars, c, u, self._estimates)

    def update(self, sigma: float, stepped: bool, curve: bool) -> tuple[float, float, float]:
        block, level = self._block, self.level
        if isinstance(self._jacobians, Factored):
            level.jacobians = self._jacobians = self._jacobians._replace(sigma=np.float32(sigma))
        loss = block.loss.gradient(block.x, block.gradient)
        step = level.x if stepped else level.x[:0]
        state = step, self._estimates, self._jacobians, block.gradient
        aligned, movement = edges.linearize(block.edges, block.x, block.z, sigma, *state)
        if curve:
            block.loss.curve(level, block.x)
        if block.split:
            value, moved = block.split.linearize(block.x, sigma, block.gradient, level)
            aligned, movement = aligned + value, movement + moved
        return loss + aligned - movement / 2, block.loss.conjugate_gap(block.gradient), movement


def _level(part: _Linearization) -> Level:
    return part.level
