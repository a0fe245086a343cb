"""One block's part of one level of the multigrid."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels import aggregation, cg, cycle, matrices, rows
from distsolve._kernels.vectors import Doubles, Singles, width_of
from distsolve._parallel.subdomain import Subdomain
from graphs.partition.contraction import Contraction, contract
from graphs.partition.subgraph import Labels, Subgraph


class Remainder(ABC):
    """A part of the nodes' matrices that products include and the preconditioner leaves out."""

    def partial_sums(self, x: Singles) -> Doubles:
        """If it couples the blocks, this one's share of the sums that a product needs."""
        return np.empty(0)

    @abstractmethod
    def add(self, x: Singles, out: Singles, sums: Doubles | None) -> None:
        """Add its product with the own rows x, given those sums over all blocks."""


class Level:
    """A matrix M + BᵀWB on a subgraph, and the vectors for solving with it.

    Its coefficients are packed matrices of the given `order`, or scalars. Masses are `uneven` if
    they are not multiples of the identity. In scalar form they are then `diagonal`: each entry has
    an `excess` of its own. A solve reads `rhs`, which it may overwrite, and leaves `x`, ghosts
    included. `record` describes all this to the compiled cycle.
    """

    def __init__(
        self, subdomain: Subdomain, graph: Subgraph, columns: int, order: int, uneven: bool = False
    ) -> None:
        self.subdomain, self.graph, self.columns, self.order = subdomain, graph, columns, order
        n, entries = graph.n_nodes, order * (order + 1) // 2
        self._width, self._order, self._entries = map(width_of, (columns, order, entries))
        # Masses, then edge weights, then a spare row: the layout that slots refer to.
        self.coefficients = subdomain.zeros((n + graph.n_edges + 1, entries), np.float32)
        self.masses, self.weights = self.coefficients[:n], self.coefficients[n:-1]
        self._packed_inverses = subdomain.zeros((n, entries))
        self._masses, weights, self.inverses = (
            array.reshape(-1) if order == 1 else array
            for array in (self.masses, self.weights, self._packed_inverses)
        )
        self._exact: NDArray = self.masses
        self.diagonal = uneven and order < columns
        self.excess = subdomain.zeros((n * self.diagonal + 1, columns), np.float32)
        if self.diagonal:
            self.inverses = subdomain.zeros((n, 1, columns))
        self.remainder: Remainder | None = None
        self.jacobians: matrices.Jacobians = weights
        vectors = subdomain.zeros((6, graph.n_rows + 1, columns), np.float32)
        self.rhs, self.x, self._work = vectors[cg.RHS], vectors[cg.X], vectors[cg.WORK]
        self._vectors, halo = vectors.reshape(6, -1), graph.halo
        self.packets = subdomain.zeros((2, len(halo.sends), columns), np.float32)
        self._contraction: Contraction
        # On a coarse level, the node that each ghost is in its own block.
        self.origins: Labels

        self.record = np.zeros(cycle.FIELDS, np.int64)
        structure = graph.starts, graph.tails, graph.heads
        links = halo.peers, halo.send_starts, halo.sends, halo.ghost_starts
        arrays = self.coefficients, self.inverses, self.excess, vectors, self.packets
        cycle.describe(self.record, subdomain.number, *structure, *links, *arrays)

    def set_masses(self, diagonals: Doubles) -> None:
        """Make the masses diagonal, from one number for each node or one for each entry."""
        diagonals = diagonals.reshape(len(diagonals), 1) if diagonals.ndim == 1 else diagonals
        if self.order == self.columns:
            self.masses[:, [k * (k + 3) // 2 for k in range(self.order)]] = diagonals
        else:
            self.masses[:] = diagonals.min(axis=1, keepdims=True)
            if self.diagonal:
                self.excess[:-1] = diagonals - self.masses

    def exact_masses(self) -> Doubles:
        """Packed masses in float64, for the caller to fill. Coarser levels use the rounded ones.

        A Hessian may be soft in some direction by more than float32 can resolve beside the others.
        """
        if self._exact is self.masses:
            self._exact = self.subdomain.zeros(self.masses.shape)
            self._masses = self._exact.reshape(self._masses.shape)
        return self._exact

    def count_edges(self) -> int:
        return self.graph.n_edges

    def aggregate(self) -> int:
        """Choose the nodes to merge, tell the neighbours, and return how many will be left."""
        graph, self._labels = self.graph, self.subdomain.zeros(self.graph.n_rows, np.int32)
        matrix = graph.starts, graph.tails, graph.heads, self.masses, self.weights
        self._count = aggregation.choose_aggregates(self._order, *matrix, self._labels)
        self.subdomain.exchange(graph.halo, self._labels)
        return self._count

    def coarser(self) -> "Level":
        self._contraction = self.subdomain.keep(contract(self.graph, self._labels, self._count))
        del self._labels
        self.record[cycle.LABELS] = self._contraction.labels.ctypes.data
        coarse = Level(
            self.subdomain, self._contraction.graph, self.columns, self.order, self.diagonal
        )
        coarse.origins = self._contraction.origins
        return coarse

    def galerkin_product(self, coarse: "Level") -> None:
        """The Galerkin product, which for aggregates is a sum of coefficients."""
        coarse.coefficients.fill(0)
        merged = self._contraction
        rows.scatter_add(self._entries, self.masses, merged.labels, coarse.coefficients)
        rows.scatter_add(self._entries, self.weights, merged.slots, coarse.coefficients)
        if self.diagonal:
            coarse.excess.fill(0)
            rows.scatter_add(self._width, self.excess[:-1], merged.labels, coarse.excess)

    def factorize(self) -> None:
        ends = self.graph.tails, self.graph.heads
        matrices.invert_diagonal(
            self._order, self._entries, *ends, self._exact, self.weights, self._packed_inverses
        )
        if self.diagonal:
            self.inverses[:, 0] = 1 / (1 / self._packed_inverses + self.excess[:-1])

    def partial_sums(self) -> Doubles:
        assert self.remainder is not None
        return self.remainder.partial_sums(self.x[: self.graph.n_nodes])

    def multiply(self, sums: Doubles | None = None) -> tuple[float, float, float]:
        """Apply the matrix to x. With z = x and r = rhs, returns ⟨z, Az⟩, ⟨z, Ap⟩ and ⟨r, z⟩."""
        graph = self.graph
        matrices.product(
            self._width, graph.tails, graph.heads, self._masses, self.jacobians, self.x, self._work
        )
        x, image = self.x[: graph.n_nodes], self._work[: graph.n_nodes]
        if self.diagonal:
            rows.add_products(self.excess[:-1].reshape(-1), x.reshape(-1), 1.0, image.reshape(-1))
        if self.remainder:
            self.remainder.add(x, image, sums)
        return cg.inner_products(self._vectors, graph.n_nodes * self.columns)

    def update(self, first: bool, beta: float, alpha: float) -> None:
        """A conjugate gradient update, which turns rhs into the new residual."""
        cg.update(self._vectors, self.graph.n_nodes * self.columns, first, beta, alpha)

    def finish(self) -> None:
        """Make the conjugate gradients' sum the answer."""
        self._vectors[cg.X] = self._vectors[cg.SOLUTION]
