"""The penalties on the vector w of one entry's values across the classes.

    group   l1 ‖w‖₁ + l2 ‖w‖₂
    fused   l1 ‖w‖₁ + l2 Σ |w_k − w_(k−1)|

References
----------
Zhang, "Efficient Hessian based algorithms for solving sparse group Lasso and multiple graphical
Lasso problems", PhD thesis, 2019, equations (1.7) and (1.8), and sections 4.1 and 4.2.

Condat, "A direct algorithm for 1D total variation denoising", 2013, for the fused prox.
"""

from dataclasses import dataclass

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Grouping, Jacobian
from distsolve._models.group_lasso.penalties import SparseGroups
from storage.machine.jit import kernel


@dataclass(frozen=True)
class FusedGroups:
    """l1 ‖w‖₁ + l2 Σ |w_k − w_(k−1)|, within consecutive groups of one `size`."""

    size: int
    l1: float
    l2: float

    def value(self, w: Doubles) -> float:
        jumps = np.diff(w.reshape(-1, self.size))
        return float(self.l1 * np.abs(w).sum() + self.l2 * np.abs(jumps).sum())

    def prox(self, v: Doubles, steps: Doubles) -> Doubles:
        out = np.empty((len(steps), self.size))
        _fuse(v.reshape(out.shape), steps, self.l1, self.l2, out)
        return out.ravel()

    def jacobian(self, w: Doubles, steps: Doubles) -> Jacobian:
        """The Jacobian at the point whose prox is w. It averages each run of equal nonzeros."""
        support = np.flatnonzero(w) if self.l1 else np.arange(len(w))
        opens = (support % self.size == 0) | (w[support] != w[support - 1]) | (self.l2 == 0)
        firsts = np.flatnonzero(opens)
        runs, along = Grouping(np.append(firsts, len(support))), steps[support[firsts] // self.size]
        return Jacobian(support, runs, runs.repeat(runs.sizes**-0.5), along, np.zeros_like(along))


@dataclass(frozen=True)
class JointPenalty:
    """The penalty's parameters, for any number of entries. `kind` is "group" or "fused"."""

    kind: str
    l1: float
    l2: float

    def for_entries(self, pairs: int, classes: int) -> SparseGroups | FusedGroups:
        if self.kind == "fused":
            return FusedGroups(classes, self.l1, self.l2)
        groups = Grouping(classes * np.arange(pairs + 1))
        return SparseGroups(groups, self.l1, np.full(pairs, self.l2))

    @property
    def is_coercive(self) -> bool:
        """Whether an entry off the diagonal is penalised even when equal in all the classes."""
        return self.l1 > 0 or (self.kind == "group" and self.l2 > 0)

    def vanishes(self, classes: int) -> bool:
        return not self.is_coercive and (self.l2 == 0 or classes == 1)


@kernel
def _fuse(values: Doubles, steps: Doubles, l1: float, l2: float, out: Doubles) -> None:
    """The taut string through each row, then a soft threshold.

    The running sum of value less level stays within ± step l2, and ends at 0. A run grows until no
    single level satisfies that, and then ends where the sum last reached the bound.
    """
    size = values.shape[1]
    for g in range(len(values)):
        width, threshold = steps[g] * l2, steps[g] * l1
        first, carried = 0, 0.0
        while first < size:
            total, low, high, low_at, high_at = carried, -np.inf, np.inf, first, first
            level, last = 0.0, size - 1
            for k in range(first, size):
                total += values[g, k]
                slack, share = width if k < size - 1 else 0.0, 1 / (k - first + 1)
                least, most = (total - slack) * share, (total + slack) * share
                if least > high:
                    level, last, carried = high, high_at, -width
                    break
                if most < low:
                    level, last, carried = low, low_at, width
                    break
                if least >= low:
                    low, low_at = least, k
                if most <= high:
                    high, high_at = most, k
                level = least
            for k in range(first, last + 1):
                out[g, k] = level - min(max(level, -threshold), threshold)
            first = last + 1
