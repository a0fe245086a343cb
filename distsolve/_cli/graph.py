"""The graph that the flags ask for, which a resumed job need not build again."""

import sys
import time
from argparse import Namespace
from typing import Any

from distsolve._cli.progress import Progress
from distsolve._models.clustering.neighbors import neighbor_graph
from distsolve._runtime.arguments import check_graph
from distsolve._runtime.identity import check_same, digests
from distsolve._runtime.journal import GRAPH, LEAST_SECONDS
from distsolve._runtime.options import Options
from graphs.graph import Graph, open_stored
from graphs.neighbors.knn import knn_graph
from graphs.neighbors.metrics import EUCLIDEAN, PRECOMPUTED, check_metric
from storage.arrays.chunks import create_group, is_zarr
from storage.errors import InputError
from storage.machine.budget import parse_limit
from storage.staging import Place, locate
from storage.stores.checkpoints import Checkpoint
from storage.tables.edges import open_edges, write_edge_arrays
from storage.tables.nodes import Nodes
from storage.tables.points import Points


def neighbor_options(args: Namespace) -> dict[str, Any]:
    """The options given, so that `knn_graph` keeps its own defaults for the rest."""
    options = {
        "n_neighbors": args.neighbors,
        "phi": args.phi,
        "metric": None if args.metric == EUCLIDEAN else args.metric,
        "connect": args.connect or None,
        "approximate": args.approximate or None,
    }
    given = {name: value for name, value in options.items() if value is not None}
    check_metric(args.metric or EUCLIDEAN)
    if given and args.edges is not None and args.metric != PRECOMPUTED:
        raise InputError(
            "--edges gives the graph and its weights, so it cannot go with "
            "--neighbors, --phi, --metric, --connect or --approximate"
        )
    # The trimmed models ignore weights, unless they underflow to 0.
    return given if getattr(args, "cuts", None) is None else given | {"phi": 0.0}


def listed_graph(args: Namespace, points: Points) -> tuple[Graph, dict[str, Any]]:
    """That of --edges, and what the summary says of how it was read."""
    n, limit, place = points.shape[0], parse_limit(args.memory_limit), locate(args.edges)
    if args.metric == PRECOMPUTED:
        options = neighbor_options(args)
        graph = knn_graph(args.edges, **options, memory_limit=limit, scratch=args.scratch)
        check_graph(graph, n)
        return graph, {}
    if (args.workers or args.scheduler or args.scheduler_file) and is_zarr(place):
        # Under any limit a long list stays in zarr, where the workers read it for themselves.
        limit = limit or sys.maxsize
    nodes = Nodes(n, points.ids, args.edge_nodes)
    listed = open_edges(args.edges, nodes, args.edge_columns, limit, args.scratch)
    graph = Graph(listed, n_nodes=n, parameters={"edge_list": args.edges})
    return graph, {"edge_columns": listed.columns, "edge_nodes": listed.nodes}


def flagged_graph(
    args: Namespace,
    points: Points,
    checkpoint: Checkpoint,
    resources: Options,
    progress: Progress,
) -> Graph:
    """From the checkpoint if resuming. Otherwise built, and kept there if that took a while."""
    options, (n, d) = neighbor_options(args), points.shape

    def recipe() -> dict[str, Any]:
        return {**digests(resources.client, {"points": [points]}), **options}

    if args.resume and (saved := checkpoint.entries.get(GRAPH)):
        check_same(saved["recipe"], recipe(), checkpoint.folder)
        progress.stage(f"reading the graph from {checkpoint.folder}")
        return open_stored(checkpoint.arrays(GRAPH), saved["parameters"])

    progress.stage(f"finding neighbours among {n:,} points in {d} dimension(s)")
    started = time.monotonic()
    if args.command == "regress" and args.metric != PRECOMPUTED:
        # Nodes at one place may differ, so they are not tied.
        graph = knn_graph(points, **options, **resources.resources)
    else:
        graph = neighbor_graph(points, resources, **options)

    def write(folder: Place) -> None:
        write_edge_arrays(folder, graph.edges, graph.weights)
        create_group(folder, {"n_nodes": n})

    if not args.resume:
        checkpoint.discard()
    every = LEAST_SECONDS if args.checkpoint_every is None else args.checkpoint_every
    # Beside a solver's entries, a new graph might not be the one they are for.
    if time.monotonic() - started >= every and not checkpoint.entries:
        checkpoint.offer(GRAPH, {"recipe": recipe(), "parameters": graph.parameters}, write)
    return graph
