"""Making one graph from another, a run of edges at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._layout.division import edge_runs
from distsolve._options import Options
from graphs.graph import Edges, Graph, Weights, adopt
from storage.joined import spool

EdgeRun = tuple[Edges, Weights]


def own_runs(graph: Graph) -> Iterator[EdgeRun]:
    return ((graph.edges[run], graph.weights[run]) for run in edge_runs(graph))


def kept(runs: Iterator[tuple[NDArray, ...]], options: Options) -> tuple[Any, ...]:
    """Join the runs of each of some arrays: in scratch under a memory limit, or else in memory."""
    if options.limit:
        return spool(runs, options.scratch)
    return tuple(map(np.concatenate, zip(*runs, strict=True)))


def assemble(
    runs: Iterator[EdgeRun], n_nodes: int, parameters: Mapping[str, Any], options: Options
) -> Graph:
    edges, weights = kept(runs, options)
    return adopt(edges, weights, n_nodes, parameters)
