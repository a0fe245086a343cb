"""The levels of the multigrid and the cycle through them.

The cycle is Notay and Vassilevski's K-cycle ("Recursive Krylov-based multigrid cycles"): a coarse
level is solved by two steps of flexible conjugate gradients. Plain aggregation corrects too little,
by a factor that varies from place to place, and a V-cycle needs several times as many steps.
"""

import numpy as np

from distsolve._blocks.parts import Parts
from distsolve._blocks.site import Each
from distsolve._blocks.threads import ThreadExecutor
from distsolve._kernels import rows
from distsolve._kernels.vectors import Singles, width_of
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

    If the level's remainder is `coupled`, a product takes one more round, for its sums.
    """

    coupled = False

    def __init__(self, level: Parts[Level], nodes: int, cost: float, budget: float) -> None:
        self.level = level
        self._coarse: Multigrid | _Gathered | None = None
        level.queue(Level.factorize)
        left = level.sum(Level.aggregate)
        self._twice = left > 0 and cost * TWICE_IF_CHEAPER_BY < budget
        if left == 0 or left * LEAST_SHRINKAGE > nodes:
            return
        coarse = level.derive(Level.coarser)
        level.queue(Level.sum_into, coarse)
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
            self.level.queue(Level.sum_into, self._coarse.level)
            self._coarse.refresh()

    def probe(self) -> tuple[float, float, float]:
        """With `advance`, this makes a system for conjugate gradients. End with `Level.finish`."""
        self._cycle()
        sums = self.level.sum(Level.overlaps) if self.coupled else None
        return self.level.sum(Level.multiply, sums)

    def advance(self, first: bool, beta: float, alpha: float) -> None:
        self.level.queue(Level.advance, first, beta, alpha)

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
