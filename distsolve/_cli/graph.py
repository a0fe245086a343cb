"""The graph that the flags ask for, which a resumed job need not build again."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from distsolve._cli.progress import Progress
from distsolve._models.clustering.fit import neighbor_graph
from distsolve._runtime.identity import check_same, digests
from distsolve._runtime.journal import GRAPH, LEAST_SECONDS
from distsolve._runtime.options import Options
from graphs.graph import Graph, open_stored
from graphs.neighbors.knn import knn_graph
from storage.arrays.chunks import create_group
from storage.errors import InputError
from storage.staging import absolute
from storage.stores.checkpoints import Checkpoint
from storage.tables.edges import write_edge_arrays
from storage.tables.points import Points


def neighbor_options(args: Namespace) -> dict[str, Any]:
    """The options given, so that `knn_graph` keeps its own defaults for the rest."""
    options = {
        "n_neighbors": args.neighbors,
        "phi": args.phi,
        "connect": args.connect or None,
        "approximate": args.approximate or None,
    }
    given = {name: value for name, value in options.items() if value is not None}
    if given and args.edges is not None:
        raise InputError(
            "--edges gives the graph and its weights, so it cannot go with "
            "--neighbors, --phi, --connect or --approximate"
        )
    # The trimmed models ignore weights, unless they underflow to 0.
    return given if getattr(args, "cuts", None) is None else given | {"phi": 0.0}


def listed_graph(args: Namespace, n: int) -> Graph:
    bounds = _bounds(args)
    if (args.workers or args.scheduler or args.scheduler_file) and absolute(args.edges).is_dir():
        # Under any limit a long list stays in zarr, where the workers read it for themselves.
        bounds.setdefault("memory_limit", sys.maxsize)
    return Graph(args.edges, n_nodes=n, parameters={"edge_list": args.edges}, **bounds)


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
    if args.command == "regress":  # Nodes at one place may differ, so they are not tied.
        graph = knn_graph(points, **options, **resources.resources)
    else:
        graph = neighbor_graph(points, resources, **options)

    def write(folder: Path) -> None:
        write_edge_arrays(folder, graph.edges, graph.weights)
        create_group(folder, {"n_nodes": n})

    if not args.resume:
        checkpoint.discard()
    every = LEAST_SECONDS if args.checkpoint_every is None else args.checkpoint_every
    # Beside a solver's entries, a new graph might not be the one they are for.
    if time.monotonic() - started >= every and not checkpoint.entries:
        checkpoint.offer(GRAPH, {"recipe": recipe(), "parameters": graph.parameters}, write)
    return graph


def _bounds(args: Namespace) -> dict[str, Any]:
    given = {"memory_limit": args.memory_limit, "scratch": args.scratch}
    return {name: value for name, value in given.items() if value is not None}
