"""Exact search by measuring every pair: for sparse points, missing values and SciPy's metrics.

Rows with missing values are as far apart as the columns that they share say:

    d(a, b)² = (number of columns / number shared) Σ_shared (a_k − b_k)²

That is from Dixon, "Pattern recognition with partly missing data" (1979).
"""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from graphs.neighbors.metrics import MAPPED, Metric, stays_sparse
from graphs.neighbors.search.distances import NOBODY, Floats, Ints, offer
from storage.arrays.runs import runs
from storage.machine.cores import allowed_cores
from storage.machine.jit import kernel
from storage.machine.threads import ThreadPool
from storage.tables.points import Points

# Distances that a thread holds at once, and candidates whose sums stay in its cache.
BLOCK_VALUES, TILE_SIZE = 2**20, 512
SCIPY_NAMES = {"manhattan": "cityblock", "l1": "cityblock"}


def held(points: Points, as_sparse: bool | None = None) -> Any:
    """All the rows, in the form that the search takes."""
    if not (stays_sparse(points) if as_sparse is None else as_sparse):
        return points.read_all()
    return sparse.csr_array(points.read_all()) if points.matrix is None else points.matrix


def pairwise_nearest(
    queries: Any, query_groups: Ints, candidates: Any, groups: Ints, k: int, metric: Metric
) -> tuple[Ints, Floats]:
    """As `exact.nearest`, with the squared distances. Rows that share no column are not near.

    A query that has no value at all stands at the columns' means.
    """
    if not sparse.issparse(queries) and (empty := np.isnan(queries).all(axis=1)).any():
        counts = np.maximum((~np.isnan(candidates)).sum(axis=0), 1)
        queries = np.where(empty[:, None], np.nansum(candidates, axis=0) / counts, queries)
    measure = _measure(candidates, metric)
    found = np.full((queries.shape[0], k), NOBODY)
    squared = np.full(found.shape, np.inf)

    def search(run: slice) -> None:
        distances = np.ascontiguousarray(measure(queries[run]))
        _select(distances, query_groups[run], groups, found[run], squared[run])

    blocks = runs(len(found), BLOCK_VALUES // len(groups))
    with closing(ThreadPool(min(allowed_cores(), len(blocks)))) as pool:
        pool.map(search, blocks if k else [])
    return found, squared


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


@kernel
def _select(
    distances: Floats, query_groups: Ints, groups: Ints, found: Ints, squared: Floats
) -> None:
    for i in range(len(distances)):
        limit = squared[i, -1]
        for j in range(len(groups)):
            if distances[i, j] < limit and groups[j] != query_groups[i]:
                offer(found, squared, i, j, distances[i, j])
                limit = squared[i, -1]
