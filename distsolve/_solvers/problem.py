"""The model, divided into blocks: minimise loss(X) + γ Σ w ‖x_i − x_j‖."""

from dataclasses import dataclass

import numpy as np

from distsolve._blocks.parts import Parts
from distsolve._blocks.site import Site
from distsolve._kernels import edges
from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import WIDEST_UNROLLED, Doubles, Singles, width_of
from distsolve._models.sparse_clustering.loss import Split
from distsolve._solvers.losses import Curvature, Loss, SquaredDistance
from graphs.partition.subgraph import Subgraph

# Beyond this, σ times the rounding error of x swamps the gradient.
GREATEST_SIGMA = 1e11
# As a share of the loss of predicting zero: residuals of about nine digits below the targets.
ROUNDED_FIT = 1e-18

_ONE_FOR_ALL = np.empty(0, np.float32)


class Block:
    """One block's data and iterate: x for own nodes and ghosts, and the dual z for its edges.

    `fused` marks the edges that the last step of the dual left inside their balls, and `gradient`
    is that of the Lagrangian at the last point and dual that a solver asked about. Adding `origin`
    to a row of x gives the user's coordinates, up to a power of two. A `split` holds any penalty on
    the nodes.
    """

    # The user's rows, and the own node that each became. A contracted block has none.
    numbering: tuple[np.ndarray, np.ndarray]

    def __init__(
        self,
        site: Site,
        graph: Subgraph,
        weights: Doubles,
        loss: Loss,
        norm: Norm,
        origin: Doubles,
        split: Split | None = None,
    ) -> None:
        self.site, self.graph, self.weights = site, graph, weights
        self.loss, self.norm, self.origin, self.split = loss, norm, origin, split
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
        """Go to the loss's own start, which for convex clustering is the solution for γ = 0."""
        self.x[: self.graph.n_nodes] = self.loss.start()
        if self.split:
            self.split.adopt(self.x)
        if self.gamma:
            self.z.fill(0)
        self.gamma = 0.0
        self.site.share(self.graph.halo, self.x)

    def set_gamma(self, gamma: float) -> None:
        """Change γ, and scale the dual with its balls, which keeps unfused edges on theirs."""
        if self.gamma:
            self.z *= gamma / self.gamma
        self.gamma = gamma

    def unfuse(self) -> None:
        """Have the next certificate take x as it is, and snap nothing."""
        self.fused.fill(False)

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
        return SquaredDistance(self.x[: self.graph.n_nodes], self.loss.masses).moments()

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
    contracting the graph has made constant. `split` is whether the nodes have a penalty, and
    `coupled` whether that needs sums over all blocks. An objective below `floor` is zero but for
    rounding.
    """

    blocks: Parts[Block]
    norm: Norm
    columns: int
    n_nodes: int
    n_edges: int
    mean_weight: float
    mean_jump: float
    bulk_gamma: float
    curvature: Curvature
    split: bool
    coupled: bool
    floor: float
    offset: float = 0.0

    @property
    def plain(self) -> bool:
        """Whether this is convex clustering itself."""
        return self.curvature.isotropic and not self.split

    @property
    def wide(self) -> bool:
        return self.columns > WIDEST_UNROLLED

    def gauge(self, tau: float) -> None:
        """Tell a coupled penalty the sizes of what its next prox will be taken at."""
        if self.coupled:
            self.blocks.queue(_set_totals, self.blocks.sum(_sizes, tau))

    def ascend_nodes(self, tau: float, relaxation: float = 1.0, momentum: float = 0.0) -> None:
        """The multiplier step of the split, if there is one. It follows that of the edges."""
        if self.split:
            self.gauge(tau)
            self.blocks.queue(_ascend_nodes, tau, relaxation, momentum)

    @property
    def greatest_gamma(self) -> float:
        """The largest γ at which the objective is sure to stay within float64."""
        return 1e300 / max(self.mean_weight * self.n_edges, 1.0)

    @classmethod
    def of(cls, blocks: Parts[Block], norm: Norm, columns: int, curvature: Curvature) -> "Problem":
        blocks.queue(Block.restart)
        kinds = blocks.run(_kinds)[0]
        nodes, count, weight, variation = blocks.sum(Block.totals)
        means = weight / max(count, 1), variation / (weight or 1)
        centres, masses, spreads = map(np.concatenate, zip(*blocks.run(Block.moments), strict=True))
        between = SquaredDistance(centres[masses > 0], masses[masses > 0]).moments()[2]
        # Centroids can equal their points exactly, but a regression fits its targets only so well.
        floor = 0.0 if curvature.isotropic else ROUNDED_FIT * abs(blocks.sum(_loss_at_zero))
        bulk_gamma = 2 * float(spreads.sum() + between.sum()) / (variation or 1)
        return cls(
            blocks, norm, columns, nodes, count, *means, bulk_gamma, curvature, *kinds, floor
        )


def _loss_at_zero(block: Block) -> float:
    return block.loss.gradient(np.zeros(block.x.shape), block.gradient)


def _kinds(block: Block) -> tuple[bool, bool]:
    return block.split is not None, block.split is not None and block.split.penalty.coupled


def _sizes(block: Block, tau: float) -> Doubles:
    assert block.split is not None
    return block.split.sizes(block.x, tau)


def _set_totals(block: Block, totals: Doubles) -> None:
    assert block.split is not None
    block.split.totals = totals


def _ascend_nodes(block: Block, tau: float, relaxation: float, momentum: float) -> None:
    assert block.split is not None
    block.split.ascend(block.x, tau, relaxation, momentum, block.gradient)
