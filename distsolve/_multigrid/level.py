"""One block's part of one level of the multigrid."""

import numpy as np

from distsolve._blocks.site import Site
from distsolve._kernels import aggregation, matrices, rows
from distsolve._kernels.vectors import Singles, width_of
from graphs.contraction import Contraction, contract
from graphs.subgraph import NOWHERE, Subgraph

# The rules for merging, as (kind of strength, threshold): each is tried until the level shrinks
# enough. Once every cluster is one node, no edge is stiff in all directions, so the mean must do.
WEAKEST, MEAN = 0, 1
RULES = ((WEAKEST, 0.3), (MEAN, 0.3), (MEAN, 0.05), (MEAN, 0.0))
# Asking for more merges nodes that do not move as one; asking for less makes needless levels.
LEAST_SHRINKAGE = 1.8


class Level:
    """A matrix M + BᵀWB on a subgraph, and the vectors for solving with it.

    Its blocks are packed and of the given `order`, or scalar if that is 1. A solve reads `rhs`,
    which it may overwrite, and leaves `x`, ghosts included.
    """

    def __init__(self, site: Site, graph: Subgraph, columns: int, order: int) -> None:
        self.site, self.graph, self.columns, self.order = site, graph, columns, order
        n, entries = graph.n_nodes, order * (order + 1) // 2
        self._width, self._order, self._entries = map(width_of, (columns, order, entries))
        # Masses, then edge weights, then a spare row: the layout that slots refer to.
        self.coefficients = site.zeros((n + graph.n_edges + 1, entries), np.float32)
        self.masses, self.weights = self.coefficients[:n], self.coefficients[n:-1]
        self._inverses = site.zeros((n, entries))
        self._masses, self._weights, self._inverse_form = (
            array.reshape(-1) if order == 1 else array
            for array in (self.masses, self.weights, self._inverses)
        )
        self.jacobians: matrices.Jacobians = self._weights
        self.rhs, self.x, self._work, self._direction, self._image, self._solution = site.zeros(
            (6, graph.n_rows + 1, columns), np.float32
        )
        self._contraction: Contraction

    def size(self) -> tuple[int, int]:
        return self.graph.n_nodes, self.graph.n_edges

    def aggregate(self) -> int:
        """Choose the nodes to merge, tell the neighbours, and return how many will be left."""
        graph, n = self.graph, self.graph.n_nodes
        strengths = np.empty((graph.n_edges, 2), np.float32)
        nodes = np.zeros((graph.n_rows, 2), np.float32)
        aggregation.edge_strengths(
            self._order, graph.tails, graph.heads, self.masses, self.weights, strengths, nodes
        )
        self._labels = self.site.keep(np.full(graph.n_rows, NOWHERE, np.int32))
        spare = np.empty(n, np.float32), np.empty(n, np.int32)
        for kind, threshold in RULES:
            self._count = aggregation.aggregate(
                graph.starts, graph.heads, strengths, kind, nodes, threshold, *spare, self._labels
            )
            if self._count * LEAST_SHRINKAGE <= n:
                break
        self.site.share(graph.halo, self._labels)
        return self._count

    def coarser(self) -> "Level":
        self._contraction = self.site.keep(contract(self.graph, self._labels, self._count))
        del self._labels
        return Level(self.site, self._contraction.graph, self.columns, self.order)

    def sum_into(self, coarse: "Level") -> None:
        """The Galerkin product, which for aggregates is a sum of blocks."""
        coarse.coefficients.fill(0)
        merged = self._contraction
        rows.scatter_add(self._entries, self.masses, merged.labels, coarse.coefficients)
        rows.scatter_add(self._entries, self.weights, merged.slots, coarse.coefficients)

    def factorize(self) -> None:
        ends = self.graph.tails, self.graph.heads
        matrices.invert_diagonal(
            self._order, self._entries, *ends, self.masses, self.weights, self._inverses
        )

    def presmooth(self) -> None:
        self._work.fill(0)
        self._sweep(True, self.rhs)

    def restrict(self, coarse: "Level") -> None:
        self._add_cut_terms()
        coarse.rhs.fill(0)
        residual = self._work[: self.graph.n_nodes]
        rows.scatter_add(self._width, residual, self._contraction.labels, coarse.rhs)

    def prolong(self, coarse: "Level") -> None:
        rows.gather_add(self._width, coarse.x, self._contraction.labels, self.x)

    def postsmooth(self) -> None:
        self._work[:] = self.rhs
        self._add_cut_terms()
        self._sweep(False, self._work)

    def multiply(self) -> tuple[float, float, float]:
        """Apply the matrix to x. Returns x's products with that, the last such image, and rhs."""
        graph = self.graph
        matrices.product(
            self._width, graph.tails, graph.heads, self._masses, self.jacobians, self.x, self._work
        )
        flat = (array.ravel() for array in (self.x, self._work, self._image, self.rhs))
        return rows.conjugacy_terms(graph.n_nodes * self.columns, *flat)

    def advance(self, first: bool, beta: float, alpha: float) -> None:
        """A conjugate gradient update, which turns rhs into the new residual."""
        if first:
            self._solution.fill(0)
        direction, solution = self._direction.ravel(), self._solution.ravel()
        rows.extend(first, beta, alpha, self.x.ravel(), direction, solution)
        own = self._work[: self.graph.n_nodes].ravel()
        rows.extend(first, beta, -alpha, own, self._image.ravel(), self.rhs.ravel())

    def finish(self) -> None:
        """Make the conjugate gradients' sum the answer."""
        self.x, self._solution = self._solution, self.x

    def _sweep(self, backward: bool, source: Singles) -> None:
        graph = self.graph
        matrix = graph.starts, graph.heads, self._weights, self._inverse_form
        matrices.sweep(self._width, *matrix, backward, source, self.x, self._work)
        self.site.share(graph.halo, self.x)

    def _add_cut_terms(self) -> None:
        graph = self.graph
        if graph.halo.ghosts:
            cut = graph.n_interior, graph.tails, graph.heads, self._weights
            matrices.add_cut_terms(self._width, *cut, self.x, self._work)
