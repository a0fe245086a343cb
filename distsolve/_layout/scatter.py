"""Sending each point and edge to its block, a run of rows at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsolve._blocks.parts import Executor, Parts
from distsolve._blocks.site import Each, Site
from distsolve._blocks.threads import Team
from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import Doubles
from distsolve._layout.units import Units
from distsolve._solvers.losses import SquaredDistance
from distsolve._solvers.problem import Block, Problem
from graphs.bisection import bisect, locate, metis_owners
from graphs.graph import Graph
from graphs.partition import Ints, Owners, Partition, build_subgraph, by_block
from storage.points import Points
from storage.scratch import Piece, Scratch, read_pieces

# Numbers of points' coordinates, and edges, that are read and sorted at a time.
RUN_VALUES = 2**20
RUN_EDGES = 2**19
# A sample of this many points for each block places the cuts to within about 3 % of a block.
SAMPLE_PER_BLOCK = 1000
SAMPLE_EDGES = 10_000
# Where planes cut more of the edges than this, the graph does not follow the coordinates.
POOR_CUT = 0.15
# METIS has nothing to balance in blocks smaller than this.
LEAST_METIS_NODES = 100


@dataclass(frozen=True)
class Delivery:
    """What one block has to read."""

    points: list[Piece]
    masses: list[Piece]
    edges: list[Piece]


class Resident:
    """A block, with the way back to the user's rows and edges."""

    def __init__(
        self, site: Site, delivery: Delivery, bounds: Ints, units: Units, norm: Norm
    ) -> None:
        records = read_pieces(delivery.edges)
        graph, placement = build_subgraph(records, bounds, site.number)
        self.nodes = placement.nodes
        weights = site.zeros(graph.n_edges)
        weights[:] = np.bincount(placement.edges, records["weight"], graph.n_edges)

        # The block of its tail reports an edge. Repeats share their dual in proportion to weight.
        reported = records["tail"] - np.uint32(bounds[site.number]) < graph.n_nodes
        self.edge_numbers = records["number"][reported]
        self.edges = placement.edges[reported]
        self.shares = (placement.signs * records["weight"])[reported] / weights[self.edges]

        points, masses = site.zeros((graph.n_nodes, len(units.origin))), site.zeros(graph.n_nodes)
        rows = np.empty_like(self.nodes)
        rows[self.nodes] = np.arange(len(rows))
        read_pieces(delivery.points).take(rows, axis=0, out=points, mode="clip")
        points -= units.origin
        points /= units.length
        masses[:] = read_pieces(delivery.masses)[rows] / units.mass if delivery.masses else 1.0
        loss = SquaredDistance(points, masses)
        self.block = Block(site, graph, weights, loss, norm, units.origin / units.length)


@dataclass(frozen=True)
class Layout:
    """A problem in blocks, and how it relates to the user's."""

    problem: Problem
    residents: Parts[Resident]
    partition: Partition
    units: Units
    graph: Graph


def scatter(
    points: Points,
    masses: Doubles | None,
    graph: Graph,
    norm: Norm,
    executor: Executor,
    scratch: Scratch,
    team: Team,
) -> Layout:
    """Check the points, divide them and the edges among the executor's blocks, and load those."""
    count, (n, d) = executor.count, points.shape
    runs = _runs(n, max(RUN_VALUES // d, 1))
    stride = max(n // (SAMPLE_PER_BLOCK * count), 1)

    def survey(run: slice) -> tuple[Doubles, Doubles, Doubles]:
        rows = points[run]
        picked = np.random.default_rng(run.start).integers(len(rows), size=len(rows) // stride + 1)
        return *_extremes(rows), rows[picked]

    lows, highs, samples = zip(*team.map(survey, runs), strict=True)
    mean_mass = 1.0 if masses is None else float(masses.mean())
    units = Units.of(np.min(lows, axis=0), np.max(highs, axis=0), mean_mass)
    planes = bisect(np.concatenate(samples), count)
    owners = np.concatenate(team.map(lambda run: locate(planes, points[run]), runs))
    partition = Partition.of(_improved(owners, graph, count), count)

    def send_points(run: slice) -> tuple[list[Piece], list[Piece]]:
        order, bounds = by_block(partition.owners[run], count)
        pieces = scratch.split(points[run].take(order, axis=0), bounds)
        return pieces, [] if masses is None else scratch.split(masses[run][order], bounds)

    def send_edges(run: slice) -> list[Piece]:
        return scratch.split(*partition.route(graph.edges[run], graph.weights[run], run.start))

    point_runs, mass_runs = zip(*team.map(send_points, runs), strict=True)
    edge_runs = team.map(send_edges, _runs(len(graph.edges), RUN_EDGES))
    deliveries = [
        Delivery(
            *([run[block] for run in sent if run] for sent in (point_runs, mass_runs, edge_runs))
        )
        for block in range(count)
    ]
    residents = executor.sites.derive(Resident, Each(deliveries), partition.bounds, units, norm)
    problem = Problem.of(residents.derive(_block), norm, d)
    return Layout(problem, residents, partition, units, graph)


def _runs(length: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(length, 1), size)]


def _extremes(rows: Doubles) -> tuple[NDArray, NDArray]:
    # NumPy reduces down a few long columns far more slowly than along a few long rows.
    columns = np.ascontiguousarray(rows.T)
    return columns.min(axis=1), columns.max(axis=1)


def _improved(owners: Owners, graph: Graph, count: int) -> Owners:
    """The given blocks, or those of METIS if the given ones are poor and it does better."""
    if count == 1 or not len(graph.edges) or graph.n_nodes < LEAST_METIS_NODES * count:
        return owners
    sample = graph.edges[:: len(graph.edges) // SAMPLE_EDGES + 1]

    def flaw(candidate: Owners) -> float:
        """The share of edges cut, plus the share of all work by which the busiest block is over."""
        ends = candidate[sample]
        busiest = np.bincount(ends.ravel()).max() / ends.size
        return float((ends[:, 0] != ends[:, 1]).mean() + busiest - 1 / count)

    if flaw(owners) <= POOR_CUT:
        return owners
    return min(owners, metis_owners(graph.edges, graph.n_nodes, count), key=flaw)


def _block(resident: Resident) -> Block:
    return resident.block
