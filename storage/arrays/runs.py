"""Runs of consecutive rows, by which large arrays are read with bounded memory."""

from typing import Any

# The numbers in a run of points, and the edges in a run of edges, that are read at a time.
RUN_VALUES = 2**20
RUN_EDGES = 2**19


def runs(length: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, max(length, 1), size)]


def point_runs(points: Any) -> list[slice]:
    """For an array of shape (n, d)."""
    return runs(points.shape[0], RUN_VALUES // points.shape[1])


def edge_runs(graph: Any, columns: int = 1) -> list[slice]:
    """For a graph's `edges`, and an array with this many columns for each."""
    return runs(len(graph.edges), min(RUN_EDGES, RUN_VALUES // columns))
