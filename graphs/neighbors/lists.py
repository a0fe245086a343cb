"""The neighbour graph from each row's list of neighbours: measured pair by pair, or given."""

import warnings
from dataclasses import dataclass

import numpy as np

from graphs.neighbors.bridges import shortest
from graphs.neighbors.metrics import Metric
from graphs.neighbors.search.distances import NOBODY, Floats, Ints
from graphs.neighbors.search.pairwise import held, pairwise_nearest
from graphs.neighbors.weights import Underflow, weigh, weigh_locally
from graphs.partition.components import component_labels
from storage.arrays.runs import point_runs
from storage.errors import InputError
from storage.tables.points import Points


@dataclass(frozen=True)
class Lists:
    """Pairs of a row and a neighbour, their squared distances, and each row's to its furthest."""

    pairs: Ints
    squared: Floats
    reaches: Floats

    @classmethod
    def of(cls, rows: Ints, neighbors: Ints, squared: Floats, n: int) -> "Lists":
        reaches = np.zeros(n)
        np.maximum.at(reaches, rows, squared)
        return cls(np.column_stack([rows, neighbors]).astype(np.int64), squared, reaches)

    def weighted(self, phi: float | None, min_weight: float) -> tuple[Ints, Floats, Underflow]:
        """Each pair once, as i < j in sorted order, weighed by its shorter distance."""
        edges = np.sort(self.pairs)
        order = np.lexsort((self.squared, edges[:, 1], edges[:, 0]))
        order = order[np.diff(edges[order], axis=0, prepend=-1).any(axis=1)]
        edges, weights = edges[order], self.squared[order]
        if phi is None:
            return edges, weights, weigh_locally(weights, edges, self.reaches, min_weight)
        return edges, weights, weigh(weights, phi, min_weight)


def measured_lists(points: Points, k: int, metric: Metric, connect: bool) -> Lists:
    """To `connect`, Borůvka's method adds each component's shortest edge until there is one."""
    values, n = held(points), points.shape[0]
    everyone = np.arange(n)
    found, squared = pairwise_nearest(values, everyone, values, everyone, k, metric)
    if k and (alone := found[:, 0] == NOBODY).any():
        raise InputError(
            f"row {alone.argmax()} has no distance to any other, as when they share no observed "
            "column; leave it out"
        )
    near = found != NOBODY
    if isinstance(values, np.ndarray) and (empty := np.isnan(values).all(axis=1)).any():
        near[empty, 1:] = False  # With more edges it would draw its neighbours together.
        warnings.warn(
            f"{empty.sum():,} row(s) have no value at all, such as row {empty.argmax()}; each only "
            "follows the row that is nearest to the columns' means",
            stacklevel=4,
        )
    lists = Lists.of(np.nonzero(near)[0], found[near], squared[near], n)
    while connect and (components := component_labels(lists.pairs, n)).any():
        rows = np.flatnonzero(components != np.bincount(components).argmax())
        own = components[rows]
        found, squared = pairwise_nearest(values[rows], own, values, components, 1, metric)
        if (near := found[:, 0] != NOBODY).sum() == 0:
            raise InputError(f"row {rows[0]} cannot be connected: it has no distance to the rest")
        ends = np.sort(np.column_stack([rows, found[:, 0]])[near])
        _, pairs, lengths = shortest(own[near], ends, squared[near, 0])
        lists = Lists(np.vstack([lists.pairs, pairs]), np.r_[lists.squared, lengths], lists.reaches)
    return lists


def given_lists(distances: Points, k: int) -> Lists:
    """The k least in each row of a matrix, off its diagonal. Stored zeros count."""
    n, matrix = distances.shape[0], distances.matrix
    if distances.shape != (n, n):
        raise InputError(f"precomputed distances must be square, not of shape {distances.shape}")
    if matrix is not None:
        entries = matrix.tocoo()
        rows, columns, lengths = entries.row, entries.col, entries.data
    else:
        parts = []
        for run in point_runs(distances):
            block = distances[run]
            least = np.argsort(block, axis=1, kind="stable")[:, : k + 1]
            own = np.arange(run.start, run.stop).repeat(least.shape[1])
            parts.append((own, least.ravel(), np.take_along_axis(block, least, axis=1).ravel()))
        rows, columns, lengths = map(np.concatenate, zip(*parts, strict=True))
    for at in np.flatnonzero(lengths < 0)[:1]:
        raise InputError(
            f"the distance at ({rows[at]}, {columns[at]}) is negative: {lengths[at]:g}"
        )
    order = np.lexsort((columns, lengths, rows))
    order = order[rows[order] != columns[order]]
    order = order[np.arange(len(order)) - rows[order].searchsorted(rows[order]) < k]
    return Lists.of(rows[order], columns[order], lengths[order] ** 2, n)
