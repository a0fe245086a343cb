"""The model, divided into blocks: minimise loss(X) + γ Σ w ‖x_i − x_j‖."""

from dataclasses import dataclass

import numpy as np

from distsolve._blocks.parts import Parts
from distsolve._blocks.site import Site
from distsolve._kernels import edges
from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import Doubles, Singles, width_of
from distsolve._solvers.losses import SquaredDistance
from graphs.subgraph import Subgraph

# Beyond this, σ times the rounding error of x swamps the gradient.
GREATEST_SIGMA = 1e11

_ONE_FOR_ALL = np.empty(0, np.float32)


class Block:
    """One block's data and iterate: x for own nodes and ghosts, and the dual z for its edges.

    `fused` marks the edges that the last step of the dual left inside their balls, and `gradient`
    is that of the Lagrangian at the last point and dual that a solver asked about. Adding `origin`
    to a row of x gives the user's coordinates, up to a power of two.
    """

    def __init__(
        self,
        site: Site,
        graph: Subgraph,
        weights: Doubles,
        loss: SquaredDistance,
        norm: Norm,
        origin: Doubles,
    ) -> None:
        self.site, self.graph, self.weights = site, graph, weights
        self.loss, self.norm, self.origin = loss, norm, origin
        self.columns = len(origin)
        self.width = width_of(self.columns)
        self.gamma = 0.0
        self.x = site.zeros((graph.n_rows, self.columns))
        self.gradient = site.zeros((graph.n_rows, self.columns))
        self.z = site.zeros((graph.n_edges, self.columns))
        self.fused = site.zeros(graph.n_edges, bool)

    @property
    def edges(self) -> edges.Edges:
        graph = self.graph
        ends = graph.n_nodes, graph.tails, graph.heads
        return self.norm, self.width, *ends, self.weights, self.gamma

    def restart(self) -> None:
        """Go to the solution for γ = 0."""
        self.x[: self.graph.n_nodes] = self.loss.points
        if self.gamma:
            self.z.fill(0)
        self.gamma = 0.0
        self.site.share(self.graph.halo, self.x)

    def set_gamma(self, gamma: float) -> None:
        """Change γ, and scale the dual with its balls, which keeps unfused edges on theirs."""
        if self.gamma:
            self.z *= gamma / self.gamma
        self.gamma = gamma

    def ascend(
        self,
        sigma: float | Singles,
        relaxation: float = 1.0,
        momentum: float = 0.0,
        lead: Doubles | None = None,
        fused_within: float = 1.0,
    ) -> float:
        """The multiplier step Z ← P, with one σ or one for each edge. See the kernel for more."""
        self.loss.gradient(self.x, self.gradient)
        one, each = (0.0, sigma) if isinstance(sigma, np.ndarray) else (sigma, _ONE_FOR_ALL)
        lead = self.z if lead is None else lead
        step = self.x, self.z, lead, one, each, relaxation, momentum, fused_within
        return edges.ascend(self.edges, *step, self.fused, self.gradient)

    def jump_lengths(self, norm: Norm | None = None) -> Doubles:
        """‖x_i − x_j‖ for each edge, in the problem's norm or another."""
        lengths = np.empty(self.graph.n_edges)
        edges.jump_lengths((norm or self.norm, *self.edges[1:]), self.x, lengths)
        return lengths

    def totals(self) -> tuple[int, int, float, float]:
        """Nodes, edges, and the sums of w and of w ‖x_i − x_j‖."""
        graph, weights = self.graph, self.weights.copy()
        weights[graph.n_interior :] /= 2
        variation = np.einsum("i,i->", weights, self.jump_lengths())
        return graph.n_nodes, graph.n_edges, float(weights.sum()), float(variation)

    def moments(self) -> tuple[Doubles, Doubles, Doubles]:
        return self.loss.moments()

    def loads(self, weights: Doubles | None = None) -> Doubles:
        """Each node's total weight of edges over its mass. Ghosts' arrive with the next round."""
        graph = self.graph
        loads = np.zeros(graph.n_rows)
        for ends in (graph.tails, graph.heads):
            loads += np.bincount(ends, weights, graph.n_rows)
        loads[: graph.n_nodes] /= self.loss.masses
        loads = self.site.keep(loads)
        self.site.share(graph.halo, loads)
        return loads


@dataclass(frozen=True)
class Problem:
    """The blocks, with what the driver knows of them.

    `mean_weight` and `mean_jump` are over the edges of the original data. `bulk_gamma` is about
    where well-joined data would fuse entirely. `offset` is the part of the objective that
    contracting the graph has made constant.
    """

    blocks: Parts[Block]
    norm: Norm
    columns: int
    n_nodes: int
    n_edges: int
    mean_weight: float
    mean_jump: float
    bulk_gamma: float
    offset: float = 0.0

    @property
    def greatest_gamma(self) -> float:
        """The largest γ at which the objective is sure to stay within float64."""
        return 1e300 / max(self.mean_weight * self.n_edges, 1.0)

    @classmethod
    def of(cls, blocks: Parts[Block], norm: Norm, columns: int) -> "Problem":
        blocks.run(Block.restart)
        nodes, count, weight, variation = blocks.sum(Block.totals)
        means = weight / max(count, 1), variation / (weight or 1)
        centres, masses, spreads = map(np.concatenate, zip(*blocks.run(Block.moments), strict=True))
        between = SquaredDistance(centres[masses > 0], masses[masses > 0]).moments()[2]
        bulk_gamma = 2 * float(spreads.sum() + between.sum()) / (variation or 1)
        return cls(blocks, norm, columns, nodes, count, *means, bulk_gamma)
