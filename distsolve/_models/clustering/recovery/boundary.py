"""The points at which clusters touch."""

import numpy as np
from numpy.typing import NDArray

from distsolve._results.result import Result
from storage.arrays.runs import edge_runs
from storage.errors import InputError


def boundary_points(result: Result) -> NDArray[np.int64]:
    """Find the points that have a neighbour in another cluster.

    Remark 11 of Sun, Toh and Yuan, "Convex clustering: model, theoretical guarantee and efficient
    algorithm" (2021), reads these off the Newton system, as the ends of edges with α_ij < 1. At the
    solution those are the edges whose ends have not fused, so any method's result will do.

    Parameters
    ----------
    result : Result
        From `solve` or `open_result`, or a step of a path.

    Returns
    -------
    (k,) array of int
        Their rows, in rising order. An edge of weight zero makes no neighbours.

    Raises
    ------
    InputError
        If `result` is something else, such as a whole path.

    Examples
    --------
    >>> import distsolve
    >>> graph = distsolve.Graph([(0, 1), (1, 2), (2, 3)])
    >>> distsolve.boundary_points(distsolve.solve([0.0, 1.0, 10.0, 11.0], graph, 2.0)).tolist()
    [1, 2]
    """
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a distsolve.Result, such as path[k], not {type(result).__name__}"
        )
    graph, labels = result.graph, np.asarray(result.labels)
    touching = np.zeros(len(labels), bool)
    for run in edge_runs(graph):
        ends = graph.edges[run]
        touching[ends[(labels[ends[:, 0]] != labels[ends[:, 1]]) & (graph.weights[run] > 0)]] = True
    return np.flatnonzero(touching)
