"""Growing a cluster tree on one resident graph.

The graph is divided into blocks once. The walks that learn its weights, the path, the cores and the
assignment of the other points all run there. The driver orders the merges of the leaves.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsolve._models.clustering.means import Grouped, group_means
from distsolve._models.clustering.request import Request
from distsolve._models.clustering.tree import top
from distsolve._models.clustering.tree.leaves import NONE, Leaves
from distsolve._models.clustering.tree.path import Path, least_core
from distsolve._models.clustering.tree.walks import (
    COLUMNS,
    Diffused,
    Walker,
    find_firmness,
    learn,
    sharp_power,
)
from distsolve._parallel import timings
from distsolve._results.tree import ClusterTree, branches_at, first_rows
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.layout.gather import gather
from distsolve._runtime.layout.held import BlockRows, HeldRows
from distsolve._runtime.layout.loading import Layout
from distsolve._runtime.layout.scatter import Resident
from distsolve._runtime.options import Options
from distsolve._runtime.residence import Residence
from distsolve._solvers.model import Samples
from graphs.graph import Graph, adopt
from graphs.neighbors.metrics import MAPPED, mapped
from graphs.neighbors.repeats import Distinct
from graphs.neighbors.search.distances import Floats
from storage.tables.points import Points, open_points

# Data with up to so many numbers is sorted to seed its walks, so the rows' order does not matter.
MOST_SORTED_VALUES = 2**21
# A graph that was given has the width 0 if the points have at most these columns, and otherwise 1.
NARROW_COLUMNS = 3
# If more clusters are asked for than there are leaves, cores are this many times under their mean.
CORES_PER_CLUSTER = 8


class Grown(NamedTuple):
    """A tree, the count to cut it at, and how firmly each point then belongs to its cluster."""

    tree: ClusterTree
    n_clusters: int
    probabilities: Floats


def grow(inputs: Inputs, points: Points, request: Request, options: Options) -> Grown:
    """The `points` keep any holes, which are filled in those of the `inputs`."""
    graph, given = inputs.graph, None if inputs.masses is None else np.asarray(inputs.masses)
    masses = _leaders_masses(graph, given, request.own_graph)
    # Pulls were multiplied by the masses as they were given.
    typical = 1.0 if masses is None else float(np.median(masses[masses > 0]))
    leaders = graph.n_nodes if masses is None else int(np.count_nonzero(masses))
    default = "n_neighbors" in graph.parameters and graph.parameters.get("phi") is None
    pulled = default and request.own_graph and masses is not None
    width = None if default else float(points.shape[1] > NARROW_COLUMNS)
    comparable = request.own_graph and request.metric in MAPPED
    space = mapped(points, request.metric) if comparable else points
    resident = Residence(
        Inputs(inputs.points, graph, masses, Diffused(), _keys(inputs.points, masses)),
        replace(options, norm=2),
    )

    def attempt(layout: Layout) -> Grown:
        executor, least = layout.problem.executor, least_core(leaders)
        learned = executor.collective(
            learn, layout.problem.blocks, request.random_state, pulled, width
        )
        wanted = request.n_clusters or 1
        while True:
            path = Path(layout, learned, least, options, resident.pause)
            path.run(leaders)
            if len(path.cores.gammas) >= wanted or least == 1:
                break
            least = max(min(least - 1, leaders // (CORES_PER_CLUSTER * wanted)), 1)

        with timings.transferring():
            leaves, cores = (
                np.asarray(_held(layout, path.leaves, name)) for name in ("labels", "cores")
            )
        power = top.setting(top.BROAD_POWER, learned.width if default else 0.0)
        sharpness = top.setting(top.SHARPNESS, learned.width)
        broad, sharp = (
            _view(path, leaders / typical, *weighing)
            for weighing in ((power, 0.0), (sharp_power(learned.width), sharpness))
        )
        sizes = np.maximum(np.bincount(leaves, masses) / typical, 1e-9)
        means = group_means(Grouped(space, leaves, given), options)
        edge_weight = leaders / max(2 * layout.n_edges, leaders)
        known = top.Contracted(
            broad, sharp, sizes, np.bincount(leaves), means, comparable, learned.width, edge_weight
        )
        resident.pause()
        built = top.build_top(
            known, request.min_cluster_size, np.random.default_rng(request.random_state)
        )

        best = max(built.scores, key=built.scores.__getitem__)
        chosen = min(request.n_clusters or best, int(np.count_nonzero(~built.strays)))
        groups = path.leaves.derive(
            Leaves.grouped, branches_at(built.merges, chosen).astype(np.int32)
        )
        executor.collective(find_firmness, learned.walkers, groups)
        # Until here leaves are numbered by their keys. Users get them by first appearance.
        order = np.argsort(first_rows(leaves))
        numbers = np.append(np.argsort(order), NONE)
        with timings.transferring():
            firmness = np.asarray(
                HeldRows(layout.residents.derive(_firmness, learned.walkers), leaves.shape)
            )
            path_points = gather(
                layout, HeldRows(layout.residents.derive(_points), (len(leaves), COLUMNS))
            )
            weights = gather(layout, HeldRows(layout.residents.derive(_weights), (layout.n_edges,)))
        tree = ClusterTree(
            leaves=numbers[leaves],
            cores=numbers[cores],
            core_gammas=path.cores.gammas[order],
            scores=built.scores,
            points=path_points,
            graph=adopt(
                graph.edges, weights, graph.n_nodes, graph.parameters | {"learned": True}, graph
            ),
            gammas=np.array(path.gammas),
            gaps=np.array(path.gaps),
            converged=bool(max(path.gaps) <= path.tol),
            _merges=numbers[built.merges],
            _strays=built.strays[order],
            _least=request.min_cluster_size,
        )
        return Grown(tree, chosen, firmness)

    with resident:
        return resident.surviving(attempt)


def _leaders_masses(graph: Graph, masses: Floats | None, own: bool) -> Floats | None:
    """The first of some copies takes the mass of all. Their ties come just before any followers."""
    if not own or not (ties := graph.parameters.get("ties", 0)):
        return masses
    masses = np.ones(graph.n_nodes) if masses is None else masses.copy()
    stop = len(graph.edges) - graph.parameters.get("followers", 0)
    firsts, later = graph.edges[stop - ties : stop].T
    np.add.at(masses, firsts, masses[later])
    masses[later] = 0.0
    return masses


def _keys(points: Points, masses: Floats | None) -> Samples | None:
    """Each row's place when the leaders are sorted, and then the followers."""
    n, d = points.shape
    if n * d > MOST_SORTED_VALUES:
        return None
    ranks = Distinct.of(points.read_all()).labels + (0 if masses is None else n * (masses == 0))
    keys = np.argsort(np.argsort(ranks, kind="stable"))
    return Samples((open_points(keys[:, None].astype(float)),))


def _view(path: Path, volume: float, power: float, sharpness: float) -> top.View:
    """Scaled so that the graph would have this volume if every leader's mass were 1."""
    parts = path.leaves.fetch(Leaves.contracted, len(path.cores.gammas), power, sharpness)
    links, sums = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
    scale = volume / (2 * sums[-1] or 1.0)
    return top.View((links + links.T) * (scale / 2), sums[:-1] * scale)


def _held(layout: Layout, leaves: Any, name: str) -> HeldRows:
    return HeldRows(
        layout.residents.derive(_labels, leaves, name), (layout.problem.n_nodes,), np.int32
    )


def _labels(resident: Resident, leaves: Leaves, name: str) -> BlockRows:
    return BlockRows(resident.rows, lambda run: getattr(leaves, name)[resident.nodes[run]])


def _firmness(resident: Resident, walker: Walker) -> BlockRows:
    return BlockRows(
        resident.rows, lambda run: walker.values[resident.nodes[run], 0].clip(0, 1).astype(float)
    )


def _points(resident: Resident) -> BlockRows:
    return BlockRows(resident.rows, lambda run: resident.block.loss.start()[resident.nodes[run]])


def _weights(resident: Resident) -> BlockRows:
    def values(run: slice) -> Floats:
        return np.abs(resident.shares[run]) * resident.block.weights[resident.edges[run]]

    return BlockRows(resident.edge_numbers, values)
