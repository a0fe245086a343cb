"""From points and their graph to each row's group."""

from dataclasses import replace

import numpy as np

from distsolve._models.clustering.cut.groups import find_groups
from distsolve._models.clustering.cut.nodes import available_bytes, given_nodes, neighbor_nodes
from distsolve._models.clustering.observed import imputed
from distsolve._models.clustering.request import Request
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.metrics import MAPPED, mapped
from graphs.neighbors.search.distances import Floats
from graphs.partition.blocks import Ints
from storage.machine.budget import trim_heap
from storage.tables.points import Points

# As a share of the least weight, what a row of weight zero counts for.
NEARLY_ZERO = 1e-6


def cut_groups(
    points: Points, graph: Graph, masses: Floats | None, request: Request, options: Options
) -> Ints:
    points, rng = imputed(points, graph), np.random.default_rng(request.random_state)
    if request.own_graph and request.metric in MAPPED:
        space, count = mapped(points, request.metric), request.n_clusters or 1
        nodes = neighbor_nodes(space, graph, count, options, rng, masses)
    else:
        nodes = given_nodes(points, graph, options)
    if masses is not None:
        counted = masses[masses > 0]
        positive = np.maximum(masses, NEARLY_ZERO * counted.min())
        nodes = replace(nodes, masses=positive / counted.mean())
    spare = available_bytes(graph.n_nodes, options) / 2
    labels = find_groups(nodes, request.n_clusters, request.min_cluster_size, spare, rng)
    labels = labels[nodes.of_rows]
    del nodes
    trim_heap()
    return labels
