"""Surveying the points, and choosing each one's block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles
from distsolve._runtime.layout.memory import Footprint
from graphs.graph import Graph
from graphs.partition.bisection import bisect, locate, metis_owners
from graphs.partition.blocks import Ints, Owners, Partition
from storage.arrays.runs import edge_runs, point_runs
from storage.machine.threads import ThreadPool
from storage.tables.points import Points

# This many points for each block place the cuts to within about 3 % of a block.
SAMPLE_PER_BLOCK = 1000
MOST_SAMPLE_VALUES = 2**21
# Where planes cut more of the edges than this, the graph does not follow the coordinates.
POOR_CUT = 0.15
# METIS has nothing to balance in blocks smaller than this.
LEAST_METIS_NODES = 100


def survey(points: Points, count: int, pool: ThreadPool) -> tuple[Doubles, Doubles]:
    """Check every row, and return their box and a sample that is enough for `count` blocks."""
    n, d = points.shape
    stride = max(n // min(SAMPLE_PER_BLOCK * count, MOST_SAMPLE_VALUES // d), 1)

    def look(run: slice) -> tuple[Doubles, Doubles, Doubles]:
        rows = points[run]
        picked = np.random.default_rng(run.start).integers(len(rows), size=len(rows) // stride + 1)
        # NumPy reduces down a few long columns far more slowly than along a few long rows.
        columns = np.ascontiguousarray(rows.T)
        return columns.min(axis=1), columns.max(axis=1), rows[picked]

    lows, highs, samples = zip(*pool.map(look, point_runs(points)), strict=True)
    return np.stack([np.min(lows, axis=0), np.max(highs, axis=0)]), np.concatenate(samples)


@dataclass(frozen=True)
class Division:
    """A partition, with the ends of edges that each block has and how many of those are cut."""

    partition: Partition
    ends: Ints
    cut: Ints

    @classmethod
    def of(cls, owners: Owners, count: int, graph: Graph, pool: ThreadPool) -> "Division":
        partition = Partition.of(owners, count)
        tallies = pool.map(lambda run: partition.tally(graph.edges[run]), edge_runs(graph))
        return cls(partition, *np.sum(tallies, axis=0).T)

    @property
    def flaw(self) -> float:
        """The share of edges cut, plus the share of all work by which the busiest block is over."""
        return float(
            (self.cut.sum() + self.ends.max() - self.ends.mean()) / max(self.ends.sum(), 1)
        )

    def working_bytes(self, footprint: Footprint) -> NDArray:
        nodes = np.diff(self.partition.bounds)
        ghosts = np.minimum(self.cut, nodes.sum() - nodes)
        return footprint.working_bytes(nodes, (self.ends + self.cut) // 2, ghosts)


def divide(
    points: Points, graph: Graph, sample: Doubles, count: int, pool: ThreadPool, metis: bool
) -> Division:
    """Cut space into blocks. If that does badly and `metis` allows, see if METIS does better."""
    planes = bisect(sample, count)
    owners = np.concatenate(pool.map(lambda run: locate(planes, points[run]), point_runs(points)))
    division = Division.of(owners, count, graph, pool)
    if not metis or division.flaw <= POOR_CUT or graph.n_nodes < LEAST_METIS_NODES * count:
        return division
    other = Division.of(
        metis_owners(np.asarray(graph.edges), graph.n_nodes, count), count, graph, pool
    )
    return other if other.flaw < division.flaw else division
