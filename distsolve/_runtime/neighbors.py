"""A job's neighbour graph, which a resumed job does not search for again.

While the search runs, the checkpoint holds the lists that are finished. Afterwards it holds the
graph, if that took a while.
"""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from distsolve._results.stores import stored_graph_parameters
from distsolve._runtime.editing import own_runs
from distsolve._runtime.identity import check_same, digests
from distsolve._runtime.journal import GRAPH, LEAST_SECONDS, SEARCH, claim_output
from distsolve._runtime.options import Options
from graphs.graph import Graph, adopt, open_stored
from graphs.neighbors.knn import DEFAULT_NEIGHBORS, check_approximate
from graphs.neighbors.metrics import EUCLIDEAN
from storage.arrays.chunks import create_group
from storage.arrays.joined import spool
from storage.staging import Place, is_taken
from storage.stores.checkpoints import Checkpoint
from storage.tables.edges import write_edge_arrays
from storage.tables.points import Points

# What a recipe means where it is silent.
DEFAULTS = {"n_neighbors": DEFAULT_NEIGHBORS, "phi": None, "metric": EUCLIDEAN, "connect": False}
# With fewer numbers in the points, the search is too short for its lists to be worth saving.
LISTS_SAVED_FROM = 1_000_000


def approximation(approximate: Any, *stated: Any) -> bool | None:
    """`knn_graph`'s `approximate`. A `stated` γ or phi gives a model to be solved as it is."""
    if (asked := check_approximate(approximate)) is None:
        return None if all(value is None for value in stated) else False
    return asked


def job_graph(
    build: Callable[..., Graph],
    points: Points,
    search: dict[str, Any],
    options: Options,
    masses: Any = None,
    announce: Callable[[str], None] = lambda text: None,
) -> Graph:
    """``build(**search, progress=...)``, unless the output's checkpoint has that graph."""
    (n, d), started = points.shape, time.monotonic()
    searching = f"finding neighbours among {n:,} points in {d} dimension(s)"
    if options.out is None:
        announce(searching)
        return build(**search)
    checkpoint = claim_output(options.out, options.overwrite, options.resume, [points.path])

    @cache
    def recipe() -> dict[str, Any]:
        groups = {"points": [points], **({} if masses is None else {"sample_weight": [masses]})}
        named = {name: "a function" for name, value in search.items() if callable(value)}
        return DEFAULTS | digests(options.client, groups) | search | named

    def check(entry: str) -> None:
        # Earlier releases recorded `approximate` only if it was asked for.
        silent = DEFAULTS | {"approximate": search["approximate"] and False}
        check_same(silent | checkpoint.entries[entry]["recipe"], recipe(), checkpoint.folder)

    def is_free() -> bool:
        """Beside a solver's entries, a new graph might not be the one they are for."""
        return checkpoint.entries.keys() <= {SEARCH}

    def progress() -> Path | None:
        if not options.resume:
            checkpoint.discard()
        worth = n * d >= LISTS_SAVED_FROM or options.checkpoint_every is not None
        if worth and isinstance(checkpoint.folder, Path) and not checkpoint.entries:
            checkpoint.offer(SEARCH, {"recipe": recipe()}, lambda folder: create_group(folder, {}))
        folder = checkpoint.arrays(SEARCH) if SEARCH in checkpoint.entries else None
        return folder if isinstance(folder, Path) else None

    def write(folder: Place) -> None:
        write_edge_arrays(folder, graph.edges, graph.weights)
        create_group(folder, {"n_nodes": n})

    for entry in checkpoint.entries.keys() & {GRAPH, SEARCH} if options.resume else ():
        check(entry)
    if options.resume and GRAPH in checkpoint.entries:
        announce(f"reading the graph from {checkpoint.folder}")
        return _saved_graph(checkpoint, options)
    announce(searching)
    if search["approximate"] is None and options.resume and _began_exact(checkpoint, options):
        graph = build(**search | {"approximate": False})
        return adopt(graph.edges, graph.weights, n, graph.parameters | {"recall": 1.0})
    graph = build(**search, progress=progress)
    if not options.resume:
        checkpoint.discard(keep=(SEARCH,))
    every = LEAST_SECONDS if options.checkpoint_every is None else options.checkpoint_every
    slow = time.monotonic() - started >= every
    if is_free() and (slow or graph.parameters["search"] != "exact"):
        checkpoint.offer(GRAPH, {"recipe": recipe(), "parameters": graph.parameters}, write)
    if SEARCH in checkpoint.entries:
        checkpoint.discard(keep=tuple(checkpoint.entries.keys() - {SEARCH}))
    return graph


def _saved_graph(checkpoint: Checkpoint, options: Options) -> Graph:
    """A copy, since the result keeps its graph after the checkpoint has gone."""
    graph = open_stored(checkpoint.arrays(GRAPH), checkpoint.entries[GRAPH]["parameters"])
    if options.limit or options.client is not None:
        arrays = spool(own_runs(graph), options.scratch)
    else:
        arrays = graph.edges[:], graph.weights[:]
    return adopt(arrays[0], arrays[1], graph.n_nodes, graph.parameters)


def _began_exact(checkpoint: Checkpoint, options: Options) -> bool:
    """Whether the job to resume had an exact graph, as those of earlier releases did by default.

    An approximate one would be in its checkpoint, or be recorded in its finished store.
    """
    assert options.out is not None
    if checkpoint.entries:
        return SEARCH not in checkpoint.entries
    if options.overwrite or not is_taken(options.out):
        return False
    return stored_graph_parameters(options.out).get("search") == "exact"
