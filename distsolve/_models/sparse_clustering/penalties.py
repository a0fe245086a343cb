"""Penalties h on the centroids themselves, which set entries to exactly zero.

Each supplies its prox, the Jacobian Q of that, and its value. One on whole columns needs a few
sums over all blocks first: `sizes` gives a block's share, and `totals` is what they add up to.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distsolve._kernels.shrinkage import exclusive_levels
from distsolve._kernels.vectors import Doubles, Singles
from distsolve._linalg.level import Remainder


@dataclass(frozen=True)
class Exclusive:
    """strength Σ_i ‖h_i ∘ x_i‖₁², where `weights` has one row for all nodes or one for each."""

    strength: float
    weights: Doubles
    degree: ClassVar[int] = 2

    def sizes(self, x: Doubles) -> Doubles:
        lengths = np.einsum("ij,ij->i", np.abs(x), np.broadcast_to(self.weights, x.shape))
        return np.array([np.einsum("i,i->", lengths, lengths)])

    def value(self, totals: Doubles) -> float:
        return self.strength * float(totals[0])

    def thresholds(self, v: Doubles, step: float, totals: Doubles | None) -> Doubles:
        """How far the prox of `step` times h draws each entry towards zero."""
        levels, starts = np.empty(len(v)), np.arange(len(v) + 1) * v.shape[1]
        exclusive_levels(v.ravel(), self.weights.ravel(), starts, step * self.strength, levels)
        return levels[:, None] * self.weights

    def stiffness(
        self, y: Doubles, tau: float, totals: Doubles | None
    ) -> tuple[Doubles, Remainder]:
        """τ (I − Q) where the prox of h / τ gave y: its diagonal, and the rest."""
        signs, twice = np.sign(y) * self.weights, 2 * self.strength
        signs *= np.sqrt(twice / (1 + twice / tau * np.einsum("ij,ij->i", signs, signs)))[:, None]
        return tau * ((y == 0) & (self.weights > 0)), _RowTerms(signs.astype(np.float32))


@dataclass(frozen=True)
class ColumnGroups:
    """strength Σ_k u_k ‖column k‖₂, where `weights` is the one row u."""

    strength: float
    weights: Doubles
    degree: ClassVar[int] = 1

    def sizes(self, x: Doubles) -> Doubles:
        return np.einsum("ij,ij->j", x, x)

    def value(self, totals: Doubles) -> float:
        return self.strength * float(self.weights[0] @ np.sqrt(totals))

    def thresholds(self, v: Doubles, step: float, totals: Doubles | None) -> Doubles:
        # A column that goes gets a margin, so that a mean of its entries goes too.
        shares = self._shares(step, totals)
        return np.abs(v) * np.where(shares < 1, shares, 2.0)

    def stiffness(
        self, y: Doubles, tau: float, totals: Doubles | None
    ) -> tuple[Doubles, Remainder]:
        assert totals is not None
        shares = self._shares(1 / tau, totals)
        lengths = (1 - shares) * np.sqrt(totals)
        directions = y / np.where(lengths > 0, lengths, 1.0)
        terms = _ColumnTerms(directions.astype(np.float32), tau * shares)
        return np.broadcast_to(tau * shares, y.shape), terms

    def _shares(self, step: float, totals: Doubles | None) -> Doubles:
        """The share of each column that the prox takes away."""
        assert totals is not None
        radii = step * self.strength * self.weights[0]
        return radii / np.maximum(np.sqrt(totals), np.maximum(radii, np.finfo(float).tiny))


Sparsity = Exclusive | ColumnGroups


@dataclass(frozen=True)
class _RowTerms(Remainder):
    """u uᵀ for each row u."""

    rows: Singles

    def add(self, x: Singles, out: Singles, sums: Doubles | None) -> None:
        out += self.rows * np.einsum("ij,ij->i", self.rows, x)[:, None]


@dataclass(frozen=True)
class _ColumnTerms(Remainder):
    """−factor u uᵀ for each column u, which has length 1 over all the blocks."""

    columns: Singles
    factors: Doubles

    def partial_sums(self, x: Singles) -> Doubles:
        return np.einsum("ij,ij->j", self.columns, x, dtype=float)

    def add(self, x: Singles, out: Singles, sums: Doubles | None) -> None:
        assert sums is not None
        out -= self.columns * (self.factors * sums).astype(np.float32)
