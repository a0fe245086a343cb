"""Exact search by measuring every pair: for sparse points, missing values and SciPy's metrics.

Rows with missing values are as far apart as the columns that they share say:

    d(a, b)² = (number of columns / number shared) Σ_shared (a_k − b_k)²

That is from Dixon, "Pattern recognition with partly missing data" (1979).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from graphs.neighbors.metrics import EUCLIDEAN, MAPPED, Metric
from graphs.neighbors.search.distances import Floats, Ints, Lists, offer
from graphs.neighbors.search.index import Index, Queries
from storage.arrays.runs import point_runs, runs
from storage.machine.jit import kernel
from storage.machine.runners import stop_if_abandoned
from storage.tables.points import Points

# Distances that a thread holds at once, and candidates whose sums stay in its cache.
BLOCK_VALUES, TILE_SIZE = 2**20, 512
SCIPY_NAMES = {"manhattan": "cityblock", "l1": "cityblock"}


@dataclass(frozen=True)
class PairIndex(Index):
    """Each block is one cell, a run of rows. Rows that share no column are not near.

    A query that has no value at all stands at the columns' `means`.
    """

    metric: Metric = EUCLIDEAN
    means: Floats | None = None

    def search(self, queries: Queries, lists: Lists) -> None:
        points = queries.points
        if self.means is not None and (empty := empty_rows(points)).any():
            points = np.where(empty[:, None], self.means, points)
        for block in self.blocks:
            candidates, groups, names = block.read()
            measure = _measure(candidates, self.metric)
            size = len(names) if self.metric in MAPPED else max(candidates.shape)
            for run in runs(points.shape[0], BLOCK_VALUES // size):
                stop_if_abandoned()
                distances = np.ascontiguousarray(measure(points[run]))
                found, squared = lists.found[run], lists.squared[run]
                _select(distances, queries.groups[run], groups, names, found, squared)


def empty_rows(points: Any) -> Any:
    """Which rows have no value at all."""
    return np.zeros(0, bool) if sparse.issparse(points) else np.isnan(points).all(axis=1)


def column_means(points: Points) -> Floats:
    """Of the values that are there, added in the order of the rows."""
    sums, counts = np.zeros((2, points.shape[1]))
    for run in point_runs(points):
        values = points[run]
        sums = np.nansum(np.vstack([sums, values]), axis=0)
        counts += (~np.isnan(values)).sum(axis=0)
    return sums / np.maximum(counts, 1)


def _measure(candidates: Any, metric: Metric) -> Callable[[Any], Floats]:
    """What gives the squared distances from some rows to all the candidates."""
    if metric not in MAPPED and sparse.issparse(candidates):
        parts = runs(candidates.shape[0], BLOCK_VALUES // candidates.shape[1])
        return lambda rows: np.hstack(
            [_measure(candidates[part].toarray(), metric)(rows.toarray()) for part in parts]
        )
    if metric not in MAPPED:
        name: Any = SCIPY_NAMES.get(metric, metric) if isinstance(metric, str) else metric
        return lambda rows: cdist(rows, candidates, name) ** 2
    if not sparse.issparse(candidates):
        columns = np.ascontiguousarray(candidates.T)
        return lambda rows: _shared_distances(rows, columns)
    transposed, squares = sparse.csr_array(candidates.T), candidates.power(2).sum(axis=1)

    def by_products(rows: Any) -> Floats:
        distances = (-2 * rows @ transposed).toarray()
        distances += squares
        distances += rows.power(2).sum(axis=1)[:, None]
        return np.maximum(distances, 0, out=distances)

    return by_products


@kernel
def _shared_distances(rows: Floats, columns: Floats) -> Floats:
    d, n = columns.shape
    out, counts = np.zeros((len(rows), n)), np.empty(TILE_SIZE)
    for start in range(0, n, TILE_SIZE):
        for i in range(len(rows)):
            sums, counts[:] = out[i, start : start + TILE_SIZE], 0.0
            for k in range(d):
                own, column = rows[i, k], columns[k, start : start + TILE_SIZE]
                for j in range(len(sums)):
                    square = (own - column[j]) ** 2
                    sums[j] += square if square == square else 0.0
                    counts[j] += 1.0 if square == square else 0.0
            for j in range(len(sums)):
                sums[j] = sums[j] * (d / max(counts[j], 1.0)) if counts[j] else np.inf
    return out


@kernel(_nrt=False)
def _select(
    distances: Floats, query_groups: Ints, groups: Ints, names: Ints, found: Ints, squared: Floats
) -> None:
    for i in range(len(distances)):
        limit = squared[i, -1]
        for j in range(len(groups)):
            distance = distances[i, j]
            if distance <= limit and distance < np.inf and groups[j] != query_groups[i]:
                offer(found, squared, i, names[j], distance)
                limit = squared[i, -1]
