"""Aggregation multigrid for (M + BᵀWB) x = b. A cycle on a level is

    presmooth by Gauss-Seidel, backward from x = 0
    restrict the residual by summing it over each aggregate
    solve the coarse level, by one cycle or by two steps of flexible CG around cycles
    prolong, by adding each aggregate's value to its nodes
    postsmooth by Gauss-Seidel, forward

This is the K-cycle of Notay and Vassilevski, "Recursive Krylov-based multigrid cycles" (2008).
Plain aggregation corrects too little, by a factor that varies from place to place, so a V-cycle
needs several times as many steps.
"""

from collections.abc import Callable

import numpy as np

from distsolve._blocks.parts import Parts
from distsolve._blocks.site import Each
from distsolve._blocks.threads import ThreadExecutor
from distsolve._kernels import rows
from distsolve._kernels.vectors import Doubles, Singles, width_of
from distsolve._linalg.cg import conjugate_gradients
from distsolve._linalg.level import Level
from graphs.partition.subgraph import Labels, Subgraph, join

# A level is visited twice once it is this many times cheaper than the last that was, so that the
# cycle's work is a convergent series.
TWICE_IF_CHEAPER_BY = 3.0
# The Python in a visit costs as much as this many edges, however small the level is.
VISIT_OVERHEAD = 5000
# Merging within blocks cannot remove cut edges. Stop once it removes under a fifth of the nodes.
LEAST_SHRINKAGE = 1.25


class Multigrid:
    """A level, with all the coarser ones below it.

    `remainder_sums` gives any sums over all blocks that the level's remainder needs in a product.
    """

    def __init__(self, level: Parts[Level], nodes: int, cost: float, budget: float) -> None:
        self.level = level
        self.remainder_sums: Callable[[Parts[Level]], Doubles | None] = lambda _: None
        self._coarse: Multigrid | _Gathered | None = None
        level.queue(Level.factorize)
        left = level.sum(Level.aggregate)
        self._twice = left > 0 and cost * TWICE_IF_CHEAPER_BY < budget
        if left == 0 or left * LEAST_SHRINKAGE > nodes:
            return
        coarse = level.derive(Level.coarser)
        level.queue(Level.galerkin_product, coarse)
        edges = coarse.sum(Level.size)[1]
        below = left, left + edges + VISIT_OVERHEAD, cost if self._twice else budget
        executor = level.executor
        small = executor.round_edges + VISIT_OVERHEAD * executor.count // executor.threads
        if executor.count > 1 and edges < small:
            self._coarse = _Gathered(coarse, *below)
        else:
            self._coarse = Multigrid(coarse, *below)

    @classmethod
    def of(cls, level: Parts[Level], nodes: int, edges: int) -> "Multigrid":
        cost = nodes + edges + VISIT_OVERHEAD
        return cls(level, nodes, cost, cost)

    def refresh(self) -> None:
        """Follow a change of this level's coefficients, keeping the aggregates."""
        self.level.queue(Level.factorize)
        if self._coarse:
            self.level.queue(Level.galerkin_product, self._coarse.level)
            self._coarse.refresh()

    def precondition(self) -> tuple[float, float, float]:
        """With `update`, this makes a system for conjugate gradients. End with `Level.finish`."""
        self._cycle()
        return self.level.sum(Level.multiply, self.remainder_sums(self.level))

    def update(self, first: bool, beta: float, alpha: float) -> None:
        self.level.queue(Level.update, first, beta, alpha)

    def correct(self) -> None:
        """Solve roughly, as the level below another."""
        if self._twice:
            steps = conjugate_gradients(self)
            next(steps)
            next(steps)
            self.level.queue(Level.finish)
        else:
            self._cycle()

    def _cycle(self) -> None:
        self.level.run(Level.presmooth)
        if self._coarse:
            self.level.queue(Level.restrict, self._coarse.level)
            self._coarse.correct()
            self.level.queue(Level.prolong, self._coarse.level)
        self.level.run(Level.postsmooth)


class _Gathered:
    """A small level, copied to the driver, where it and those below it need no rounds."""

    def __init__(self, level: Parts[Level], nodes: int, cost: float, budget: float) -> None:
        self.level = level
        graphs, forms = zip(*level.run(_structure), strict=True)
        graph, self._nodes, self._slots = join(graphs)
        self._owned = [part.n_nodes for part in graphs]
        self._whole = ThreadExecutor().sites.derive(Level, graph, *forms[0])
        self._diagonal = forms[0][-1]
        self._collect()
        self._multigrid = Multigrid(self._whole, nodes, cost, budget)

    def refresh(self) -> None:
        self._collect()
        self._multigrid.refresh()

    def correct(self) -> None:
        self._whole.queue(_set_rhs, np.concatenate(self.level.run(_rhs)))
        self._multigrid.correct()
        (x,) = self._whole.run(_x)
        self.level.queue(_set_x, Each([x.take(nodes, axis=0) for nodes in self._nodes]))

    def _collect(self) -> None:
        slots = [
            np.concatenate([nodes[:owned], edges])
            for nodes, owned, edges in zip(self._nodes, self._owned, self._slots, strict=True)
        ]
        self._whole.queue(_sum_coefficients, self.level.run(_coefficients), slots)
        if self._diagonal:
            self._whole.queue(_set_excess, np.concatenate(self.level.run(_excess)))


def _structure(level: Level) -> tuple[Subgraph, tuple[int, int, bool]]:
    return level.graph, (level.columns, level.order, level.diagonal)


def _excess(level: Level) -> Singles:
    return level.excess[:-1]


def _set_excess(level: Level, values: Singles) -> None:
    level.excess[:-1] = values


def _coefficients(level: Level) -> Singles:
    return level.coefficients[:-1]


def _sum_coefficients(level: Level, parts: list[Singles], slots: list[Labels]) -> None:
    level.coefficients.fill(0)
    for part, places in zip(parts, slots, strict=True):
        rows.scatter_add(width_of(part.shape[1]), part, places, level.coefficients)


def _rhs(level: Level) -> Singles:
    return level.rhs[: level.graph.n_nodes]


def _set_rhs(level: Level, values: Singles) -> None:
    level.rhs[: len(values)] = values


def _x(level: Level) -> Singles:
    return level.x


def _set_x(level: Level, values: Singles) -> None:
    level.x[:-1] = values
