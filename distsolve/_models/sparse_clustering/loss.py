"""The third block of the augmented Lagrangian: a copy Y = X that bears a sparsity penalty h.

Its multiplier W is to the nodes what Z is to the edges. With V = X + W / τ, Y is the prox of h / τ
at V, and P = τ (V − Y) is a subgradient of h at Y. The loss is ½ ‖X − A‖².
"""

import numpy as np

from distsolve._blocks.site import Site
from distsolve._kernels.shrinkage import soft_threshold
from distsolve._kernels.vectors import Doubles
from distsolve._linalg.level import Level
from distsolve._models.sparse_clustering.penalties import Sparsity
from distsolve._solvers.losses import Loss, inner
from graphs.partition.subgraph import Labels


class Split:
    """A block's W, and the V and thresholds of its last step. `totals` are for a coupled h."""

    def __init__(self, site: Site, penalty: Sparsity, shape: tuple[int, int]) -> None:
        self._site, self.penalty = site, site.keep(penalty)
        self._w, self._v, self._thresholds = site.zeros((3, *shape))
        self.totals: Doubles | None = None

    def adopt(self, x: Doubles, gradient: Doubles | None = None) -> None:
        """Take x for Y, and for W what cancels the gradient, if one is given."""
        n = len(self._w)
        self._v[:], self._thresholds[:] = x[:n], 0.0
        self._w[:] = 0.0 if gradient is None else -gradient[:n]

    def sizes(self, x: Doubles, tau: float) -> Doubles:
        return self.penalty.sizes(self._point(x, tau))

    def ascend(
        self, x: Doubles, tau: float, relaxation: float, momentum: float, flow: Doubles
    ) -> None:
        """As the kernel of that name does on the edges."""
        self._v[:] = self._point(x, tau)
        self._thresholds[:] = self.penalty.thresholds(self._v, 1 / tau, self.totals)
        change = np.clip(self._v, -self._thresholds, self._thresholds)
        change *= tau
        change -= self._w
        self._w += relaxation * change
        flow[: len(change)] += self._w + momentum * change

    def linearize(self, x: Doubles, tau: float, flow: Doubles, level: Level) -> tuple[float, float]:
        """Add P to `flow` and τ (I − Q) to the level. Returns h(Y) + ⟨P, X − Y⟩, ‖P − W‖² / τ."""
        v, n = self._point(x, tau), len(self._w)
        y = soft_threshold(v, self.penalty.thresholds(v, 1 / tau, self.totals))
        diagonal, remainder = self.penalty.stiffness(y, tau, self.totals)
        level.set_masses(1 + diagonal)
        level.remainder = self._site.keep(remainder)
        p = tau * (v - y)
        flow[:n] += p
        # By Euler's theorem on homogeneous functions, h(Y) is ⟨P, Y⟩ over h's degree.
        value = inner(p, x[:n]) - (1 - 1 / self.penalty.degree) * inner(p, y)
        p -= self._w
        return value, inner(p, p) / tau

    def pool(self, loss: Loss, labels: Labels, count: int) -> tuple[Doubles, Doubles]:
        """Each cluster's mean V beside its mean thresholds, and its mass."""
        (points, masses), (thresholds, _) = (
            loss.means(part, labels, count) for part in (self._v, self._thresholds)
        )
        return np.hstack([points, thresholds]), masses

    @staticmethod
    def centres(pooled: Doubles) -> Doubles:
        """A cluster's entry is zero if its members' together are, whatever each one's is."""
        return soft_threshold(*np.hsplit(pooled, 2))

    def final_sizes(self, x: Doubles, gradient: Doubles) -> tuple[Doubles, Doubles]:
        """Of x, and of A − BᵀZ, given the smooth part's gradient at x."""
        n = len(self._w)
        return self.penalty.sizes(x[:n]), self.penalty.sizes(x[:n] - gradient[:n])

    def conjugate_gap(self, x: Doubles, gradient: Doubles, totals: Doubles) -> float:
        """The nodes' share of the duality gap, less h(x). The gradient becomes the prox residual.

        With Y the prox of h at A − BᵀZ, which minimises the Lagrangian, and P the rest of that
        point, the share is ½ ‖x − Y‖² + h(x) − h(Y) − ⟨P, x − Y⟩.
        """
        n = len(self._w)
        v = x[:n] - gradient[:n]
        y = soft_threshold(v, self.penalty.thresholds(v, 1.0, totals))
        p, residual = v - y, np.subtract(x[:n], y, out=gradient[:n])
        tangent = inner(p, x[:n]) - (1 - 1 / self.penalty.degree) * inner(p, y)
        return inner(residual, residual) / 2 - tangent

    def _point(self, x: Doubles, tau: float) -> Doubles:
        return x[: len(self._w)] + self._w / tau
