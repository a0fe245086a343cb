"""A linear model at each node: Σ ℓ(⟨a, x⟩, y) over the node's samples, and a ridge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.rows import add_products
from distsolve._kernels.vectors import Doubles, Singles, Width, width_of
from distsolve._linalg.level import Level, Remainder
from distsolve._models.network_lasso import kernels as samples
from distsolve._parallel.subdomain import Subdomain
from distsolve._solvers.losses import Loss
from graphs.partition.subgraph import Labels

# Given predictions and targets, ℓ and its first two derivatives in the prediction.
Link = Callable[[Doubles, Doubles], tuple[Doubles, Doubles, Doubles]]
# The start is one gradient step for each node, halved at most this often until it gains.
MOST_HALVINGS = 40
# Up to this many columns, the multigrid has each node's whole Hessian and not just its diagonal.
# That takes a third of the conjugate gradient steps, at d² numbers for each node.
WIDEST_DENSE = 16
# A trial step may overflow a link such as Poisson's, and is then shortened.
OVERFLOWING = np.errstate(over="ignore", invalid="ignore")


@dataclass(frozen=True)
class Design:
    """A block's samples, sorted by node. An intercept is a last column of ones."""

    a: Doubles
    targets: Doubles
    nodes: Labels
    starts: Labels

    @property
    def width(self) -> Width:
        return width_of(self.a.shape[1])

    @property
    def n_nodes(self) -> int:
        return len(self.starts) - 1

    def predict(self, x: NDArray) -> Doubles:
        out = np.empty(len(self.nodes))
        samples.predict(self.width, self.a, self.nodes, x, out)
        return out

    def spread(self, factors: Doubles, out: NDArray, rows: Doubles | None = None) -> NDArray:
        """Add to each node its samples' rows, or these in their place, times the factors."""
        samples.spread(self.width, self.a if rows is None else rows, self.nodes, factors, out)
        return out

    def zeros(self) -> Doubles:
        return np.zeros((self.n_nodes, self.a.shape[1]))

    def hessians(self, scale: float, ridges: Doubles) -> Doubles:
        """Each node's, in full, under the squared loss."""
        columns = [self.spread(scale * column, self.zeros()) for column in self.a.T]
        return np.stack(columns, axis=1) + np.diag(ridges)

    def sums(self, values: Doubles) -> Doubles:
        return np.bincount(self.nodes, values, self.n_nodes).astype(float)


class LinearModels(Loss):
    """`scale` times the samples' losses, and ½ Σ ridge x² with a ridge for each column.

    `bound` is the greatest second derivative of the link, if that is known. The gap rests on the
    ridges alone, so it holds for any convex link.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        design: Design,
        link: Link,
        bound: float | None,
        scale: float,
        ridges: Doubles,
        weights: Doubles | None = None,
    ) -> None:
        self._weights = None if weights is None else subdomain.keep(weights)
        self.design, self.ridges, self.scale = subdomain.keep(design), ridges, scale
        self._link, self._bound = link, bound
        self.masses = subdomain.keep(np.ones(design.n_nodes))

    def terms(self, predictions: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        """Each sample's loss and its first two derivatives, times any weight."""
        terms, weights = self._link(predictions, self.design.targets), self._weights
        if weights is None:
            return terms
        # The link may overflow where it has no weight.
        values, slopes, curvatures = (np.where(weights > 0, weights * term, 0.0) for term in terms)
        return values, slopes, curvatures

    @OVERFLOWING
    def start(self) -> Doubles:
        design = self.design
        values, slopes, curvatures = self.terms(np.zeros(len(design.nodes)))
        downhill = design.spread(-self.scale * slopes, design.zeros())
        moves, squares = design.predict(downhill), downhill**2
        shrinking = squares @ self.ridges
        bend = self.scale * design.sums(curvatures * moves**2) + shrinking
        lengths = np.divide(squares.sum(axis=1), bend, out=np.zeros(len(bend)), where=bend > 0)
        for _ in range(MOST_HALVINGS):
            changes = self.terms(lengths[design.nodes] * moves)[0] - values
            worse = ~(self.scale * design.sums(changes) + lengths**2 * shrinking / 2 <= 0)
            if not worse.any():
                break
            lengths[worse] /= 2
        return downhill * np.where(worse, 0.0, lengths)[:, None]

    @OVERFLOWING
    def gradient(self, x: Doubles, out: Doubles) -> float:
        design = self.design
        values, slopes, _ = self.terms(design.predict(x))
        value = self.scale * float(values.sum())
        value += samples.shrink(design.width, design.n_nodes, self.ridges, x, out)
        design.spread(self.scale * slopes, out)
        return value

    def conjugate_gap(self, residual: NDArray) -> float:
        own = residual[: self.design.n_nodes]
        return 0.5 * float(np.einsum("ij,ij->j", own, own, dtype=float) @ (1 / self.ridges))

    @OVERFLOWING
    def hessian(self, level: Level, x: Doubles | None) -> None:
        design = self.design
        if x is None:
            curvatures = np.full(len(design.nodes), self.scale * (self._bound or 0.0))
            curvatures *= 1.0 if self._weights is None else self._weights
        else:
            curvatures = self.scale * self.terms(design.predict(x))[2]
        if level.order == level.columns:
            terms = (
                width_of(level.masses.shape[1]),
                design.a,
                design.starts,
                curvatures,
                self.ridges,
            )
            samples.hessians(design.width, *terms, level.exact_masses(), level.masses)
            return
        kept, least = level.subdomain.keep, self.ridges.min()
        if level.columns <= WIDEST_DENSE:
            level.masses.fill(least)
            excess = level.dense_excess()
            samples.dense_hessians(design.a, design.starts, curvatures, self.ridges - least, excess)
            diagonal = np.tile(least - self.ridges, (design.n_nodes, 1))
        else:
            diagonal = design.spread(curvatures, design.zeros(), design.a**2)
            level.set_masses(diagonal + self.ridges)
        level.remainder = _SampleTerms(design, kept(curvatures), kept(diagonal.astype(np.float32)))


@dataclass(frozen=True)
class _SampleTerms(Remainder):
    """Σ curvature a aᵀ, less a `diagonal`."""

    design: Design
    curvatures: Doubles
    diagonal: Singles

    def add(self, x: Singles, out: Singles, sums: Doubles | None) -> None:
        self.design.spread(self.curvatures * self.design.predict(x), out)
        add_products(self.diagonal.reshape(-1), x.reshape(-1), -1.0, out.reshape(-1))


class LeastSquares(LinearModels):
    """With a constant Hessian H, the gap is ½ ⟨r, H⁻¹ r⟩. The intercept then needs no ridge.

    `whiteners` are the inverses of H's Cholesky factors. Without them, each node's samples are
    replaced by their mean: that H is no larger, and is the same for a single sample.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        design: Design,
        scale: float,
        ridges: Doubles,
        whiteners: Doubles | None,
    ) -> None:
        super().__init__(subdomain, design, squared_error, 1.0, scale, ridges)
        self._whiteners = None if whiteners is None else subdomain.keep(whiteners)
        if whiteners is None:
            shares = np.sqrt(scale / np.diff(design.starts)[design.nodes])
            self._typical = subdomain.keep(design.spread(shares, design.zeros()))

    def conjugate_gap(self, residual: NDArray) -> float:
        if self._whiteners is None:
            terms = self._typical, self.ridges[0], self.ridges[-1] == 0
            return 0.5 * samples.rank_one_squares(self.design.width, residual, *terms)
        white = np.einsum("ijk,ik->ij", self._whiteners, residual[: len(self._whiteners)])
        return 0.5 * float(np.einsum("ij,ij->", white, white))


def squared_error(predictions: Doubles, targets: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    errors = predictions - targets
    return errors * errors / 2, errors, np.ones(len(errors))
