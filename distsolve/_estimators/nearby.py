"""The fitted rows nearest to new ones, a run of each at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles
from graphs.neighbors.metrics import (
    EUCLIDEAN,
    PRECOMPUTED,
    Metric,
    has_holes,
    is_pairwise,
    mapped,
    stays_sparse,
)
from graphs.neighbors.search.distances import NOBODY, check_range
from graphs.neighbors.search.exact import nearest, serial_products
from graphs.neighbors.search.pairwise import held, pairwise_nearest
from graphs.partition.blocks import Ints
from storage.arrays.runs import point_runs
from storage.errors import InputError
from storage.machine.cores import allowed_cores
from storage.tables.points import Points


def nearest_rows(
    queries: Points,
    fitted: Points,
    k: int,
    usable: NDArray[np.bool_] | None = None,
    metric: Metric = EUCLIDEAN,
) -> Iterator[tuple[slice, Ints, Doubles]]:
    """Each run of queries, with its k nearest usable rows and their squared distances."""
    fitted.check_unchanged()
    metric = EUCLIDEAN if metric == PRECOMPUTED else metric
    queries, fitted = mapped(queries, metric), mapped(fitted, metric)
    if is_pairwise(fitted, metric) or is_pairwise(queries, metric):
        yield _by_pairs(queries, fitted, k, usable, metric)
        return
    for run in point_runs(queries):
        new = queries[run]
        rows: Ints = np.empty((len(new), 0), np.int64)
        squared: Doubles = np.empty((len(new), 0))
        for part in point_runs(fitted):
            numbers = np.arange(part.start, part.stop)
            numbers = numbers if usable is None else numbers[usable[part]]
            if len(numbers):
                found, lengths = _search(new, fitted[part][numbers - part.start], k)
                rows, squared = np.hstack([rows, numbers[found]]), np.hstack([squared, lengths])
                best = np.argsort(squared, axis=1, kind="stable")[:, :k]
                rows = np.take_along_axis(rows, best, axis=1)
                squared = np.take_along_axis(squared, best, axis=1)
        yield run, rows, squared


def _by_pairs(
    queries: Points, fitted: Points, k: int, usable: NDArray[np.bool_] | None, metric: Metric
) -> tuple[slice, Ints, Doubles]:
    as_sparse = stays_sparse(fitted) and not has_holes(queries)
    # Rows that are not usable are in the queries' own group.
    ours = np.zeros(queries.shape[0], np.int64)
    theirs = np.ones(fitted.shape[0], np.int64) if usable is None else usable.astype(np.int64)
    new, old = held(queries, as_sparse), held(fitted, as_sparse)
    rows, squared = pairwise_nearest(new, ours, old, theirs, min(k, int(theirs.sum())), metric)
    if (alone := (rows == NOBODY).any(axis=1)).any():
        raise InputError(f"row {alone.argmax()} has no distance to the fitted rows; leave it out")
    return slice(0, len(rows)), rows, squared


def _search(new: Doubles, old: Doubles, k: int) -> tuple[Ints, Doubles]:
    check_range(np.vstack([new, old]))
    ours, theirs = np.zeros(len(new), np.int64), np.ones(len(old), np.int64)
    with serial_products(old):
        found = nearest(new, ours, old, theirs, min(k, len(old)), threads=allowed_cores())
    return found, np.column_stack([((new - old[column]) ** 2).sum(axis=1) for column in found.T])
