"""The points behind a solution, which stores do not hold."""

import numpy as np
from numpy.typing import NDArray

from distsolve._results.result import Result
from storage.arrays.runs import RUN_VALUES, runs


def recover_points(result: Result) -> NDArray[np.float64]:
    """Centroids + Bᵀ dual, for a result that has a dual and had no sample weights.

    The squared errors add up to at most 2 × gap × objective.
    """
    assert result.dual is not None
    points = np.array(result.centroids, dtype=np.float64)
    for run in runs(len(result.graph.edges), RUN_VALUES // points.shape[1]):
        ends, dual = np.asarray(result.graph.edges[run]), np.asarray(result.dual[run])
        for column, flow in zip(points.T, dual.T, strict=True):
            np.add.at(column, ends[:, 0], flow)
            np.subtract.at(column, ends[:, 1], flow)
    return points
