"""Minimising a quadratic that separates by node over one ball for all nodes, ‖vec E‖ ≤ β.

The ball is that of the dual of the s-norm. A box separates too. The others have one multiplier,
which is found from two sums over the blocks at a time.
"""

import math

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._models.evolving.kernels import BOX, DIAMOND, SPHERE, solve_rows
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain

SHAPES = {1: BOX, 2: SPHERE, math.inf: DIAMOND}
# What is left changes the value in the second order only.
RADIUS_ERROR = 1e-11
# Enough for bisection alone to exhaust float64.
MOST_TRIALS = 100

_NO_JACOBIAN = np.empty((0, 0)), np.empty((0, 0, 0))


class Program:
    """A block's part of ½ ⟨E, (H + weight I) E⟩ − ⟨linear, E⟩, and its last minimiser `e`.

    `hessians` has a matrix for each node, or is one 1 × 1 matrix for every entry.
    """

    def __init__(self, subdomain: Subdomain, hessians: Doubles, shape: tuple[int, int]) -> None:
        self.hessians, self.weight = subdomain.keep(hessians), 0.0
        self.linear, self.e = subdomain.zeros((2, *shape))
        self._signs = subdomain.zeros(shape, np.int8)
        self.term = SPHERE, 0.0

    def solve(
        self, shape: int, t: float, jacobian: tuple[Doubles, Doubles] = _NO_JACOBIAN
    ) -> tuple[float, float]:
        """See `solve_rows`."""
        self.term, width = (shape, t), self.hessians.shape[1]
        linear, signs, e = (a.reshape(-1, width) for a in (self.linear, self._signs, self.e))
        return solve_rows(shape, t, self.hessians, self.weight, linear, signs, e, *jacobian)

    def jacobian(self) -> tuple[Doubles, Doubles]:
        """The `images` and `complements` of the last solve."""
        rows = self.e.reshape(-1, self.hessians.shape[1]).shape
        images, complements = np.empty(rows), np.empty((*rows, rows[1]))
        self.solve(*self.term, (images, complements))
        return images.reshape(self.e.shape), complements


class Ball:
    """Keeps its `multiplier` from one program to the next, with the `slope` of the last."""

    def __init__(self, s: float, beta: float) -> None:
        self.s, self.shape, self.beta = s, SHAPES[s], beta
        self.multiplier = self.slope = 0.0

    def minimize(self, programs: Distributed[Program]) -> float:
        """Solve them. Returns the factor, 1 but for the error left, that takes E into the ball."""
        if self.shape == BOX:
            programs.queue(Program.solve, BOX, self.beta)
            return 1.0
        low, high, t = -1.0, math.inf, self.multiplier
        for _ in range(MOST_TRIALS):
            size, self.slope = programs.sum(Program.solve, self.shape, t)
            self.multiplier = t
            length = math.sqrt(size) if self.shape == SPHERE else size
            excess = length - self.beta
            if t == 0 and excess <= 0:
                return 1.0
            if abs(excess) <= RADIUS_ERROR * self.beta:
                break
            low, high = (t, high) if excess > 0 else (low, t)
            # Newton's step: on a sphere, for the reciprocal of the length, which is nearly linear.
            reach = size / self.beta if self.shape == SPHERE else 1.0
            t = max(t + reach * excess / self.slope, 0.0) if self.slope else 0.0
            if not low < t < high:
                t = (max(low, 0.0) + high) / 2
            if not low < t < high:
                break
        return self.beta / length if length else 1.0
