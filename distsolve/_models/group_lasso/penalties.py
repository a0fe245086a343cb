"""Penalties on a vector in consecutive groups.

Each supplies its value, its prox with one step for each group, the Jacobian of that prox times the
steps, and what makes a dual point feasible. A `pull` is minus the loss's gradient.
"""

from dataclasses import dataclass

import numpy as np

from distsolve._kernels.shrinkage import exclusive_levels, soft_threshold
from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Grouping, Indices, Jacobian
from storage.machine.jit import kernel

TINY = np.finfo(float).tiny
# A feature whose pull is this near its own threshold shares its group's claim to be looked at.
NEARLY = 0.8


@dataclass(frozen=True)
class SparseGroups:
    """l1 ‖w‖₁ + Σ_g radii_g ‖w_g‖₂."""

    groups: Grouping
    l1: float
    radii: Doubles

    def select(self, entries: Indices) -> "SparseGroups":
        groups, kept = self.groups.select(entries)
        return SparseGroups(groups, self.l1, self.radii[kept])

    def scaled(self, factor: float) -> "SparseGroups":
        return SparseGroups(self.groups, factor * self.l1, factor * self.radii)

    def value(self, w: Doubles) -> float:
        return float(self.l1 * np.abs(w).sum() + self.radii @ np.sqrt(self.groups.sums(w * w)))

    def prox(self, v: Doubles, steps: Doubles) -> Doubles:
        soft = soft_threshold(v, self.l1 * self.groups.spread(steps))
        lengths = np.sqrt(self.groups.sums(soft * soft))
        kept = np.maximum(lengths - steps * self.radii, 0.0) / np.maximum(lengths, TINY)
        return soft * self.groups.spread(kept) + 0.0

    def jacobian(self, w: Doubles, steps: Doubles) -> Jacobian:
        """Where the prox gave w."""
        lengths = np.sqrt(self.groups.sums(w * w))
        kept = lengths / np.maximum(lengths + steps * self.radii, TINY)
        return Jacobian.of(self.groups, w, steps, steps * kept)

    def conjugate(self, pull: Doubles) -> tuple[float, float]:
        """The share of the pull that is feasible, and the conjugate's value there."""
        return 1 / max(float(self.gauges(pull).max()), 1.0), 0.0

    def claims(self, pull: Doubles, w: Doubles) -> Doubles:
        """For each entry, a number that is above 1 if the pull would move it from zero."""
        gauges, sizes = self.groups.spread(self.gauges(pull)), np.abs(pull)
        return np.where(
            sizes >= NEARLY * self.l1, gauges, np.minimum(gauges, sizes / (self.l1 or 1))
        )

    def gauges(self, pull: Doubles) -> Doubles:
        """Each group's dual norm: the multiple of the penalty that just holds it at zero."""
        out = np.empty(len(self.radii))
        _gauges(np.abs(pull), self.groups.starts, self.l1, self.radii, out)
        return out


@dataclass(frozen=True)
class ExclusiveGroups:
    """Σ_g ‖weights_g ∘ w_g‖₁², with positive weights."""

    groups: Grouping
    weights: Doubles

    def select(self, entries: Indices) -> "ExclusiveGroups":
        return ExclusiveGroups(self.groups.select(entries)[0], self.weights[entries])

    def scaled(self, factor: float) -> "ExclusiveGroups":
        return ExclusiveGroups(self.groups, np.sqrt(factor) * self.weights)

    def value(self, w: Doubles) -> float:
        return float((self.groups.sums(self.weights * np.abs(w)) ** 2).sum())

    def prox(self, v: Doubles, steps: Doubles) -> Doubles:
        weights, levels = self.weights * self.groups.spread(np.sqrt(steps)), np.empty(len(steps))
        exclusive_levels(v, weights, self.groups.starts, 1.0, levels)
        return soft_threshold(v, self.groups.spread(levels) * weights)

    def jacobian(self, w: Doubles, steps: Doubles) -> Jacobian:
        """Where the prox gave w."""
        signs = np.sign(w) * self.weights
        along = steps / (1 + 2 * steps * self.groups.sums(signs * signs))
        return Jacobian.of(self.groups, signs, along, steps)

    def conjugate(self, pull: Doubles) -> tuple[float, float]:
        """The share of the pull that is feasible, and the conjugate's value there."""
        return 1.0, float((self.groups.maxima(np.abs(pull) / self.weights) ** 2).sum()) / 4

    def claims(self, pull: Doubles, w: Doubles) -> Doubles:
        """For each entry, a number that is above 1 if the pull would move it from zero.

        Any pull would, in a group that is all zero. The strongest are taken to claim twice enough.
        """
        sizes = np.abs(pull) / self.weights
        levels = 2 * self.groups.sums(self.weights * np.abs(w))
        levels = np.maximum(levels, self.groups.maxima(sizes) / 2)
        return sizes / self.groups.spread(np.maximum(levels, TINY))


Penalty = SparseGroups | ExclusiveGroups


@kernel
def _gauges(sizes: Doubles, starts: Indices, l1: float, radii: Doubles, out: Doubles) -> None:
    """The root t of ‖(sizes − t l1)₊‖ − t radius, which is convex, so Newton's steps rise."""
    for g in range(len(radii)):
        own = sizes[starts[g] : starts[g + 1]]
        t = own.max() / (l1 + radii[g])
        while radii[g] > 0:
            total = squares = 0.0
            for size in own:
                excess = max(size - t * l1, 0.0)
                total, squares = total + excess, squares + excess * excess
            length = np.sqrt(squares)
            if length == 0:
                break
            higher = t + (length - t * radii[g]) / (l1 * total / length + radii[g])
            if not higher > t:
                break
            t = higher
        out[g] = t
