"""Carrying a solution over to other rows and edges, as the start of their solve.

`previous` gives each new node's old node, or −1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles
from distsolve._results.result import Result
from distsolve._runtime.editing import assemble, own_runs
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.repeats import Distinct, as_points
from graphs.partition.blocks import Ints
from storage.arrays.runs import edge_runs
from storage.errors import InputError
from storage.machine.budget import spare_bytes

# Matching edges holds this many integers for each, and this many copies of its dual.
EDGE_INTEGERS, EDGE_DUALS = 12, 4


def match_rows(old: NDArray[np.uint64], new: NDArray[np.uint64]) -> Ints:
    """`previous`, from the rows' hashes. The k-th copy of a row goes to its k-th copy."""
    labels = Distinct.of(as_points(np.concatenate([old, new]))).labels
    return _match(labels[: len(old)], labels[len(old) :])


def checked_previous(previous: Any, n: int, n_old: int) -> Ints:
    rows = np.asarray(previous)
    if rows.shape != (n,) or rows.dtype.kind not in "iu":
        raise InputError(
            f"previous must be whole numbers of shape ({n},), one for each new row, "
            f"not {rows.dtype} of shape {rows.shape}"
        )
    if (bad := (rows < -1) | (rows >= n_old)).any():
        raise InputError(
            f"previous[{bad.argmax()}] is {rows[bad.argmax()]}, not -1 or an old row from 0 to "
            f"{n_old - 1}"
        )
    rows = rows.astype(np.int64)
    if (twice := np.bincount(rows[rows >= 0], minlength=1) > 1).any():
        raise InputError(f"previous names the old row {twice.argmax()} more than once")
    return rows


def renumbered(graph: Graph, previous: Ints, options: Options) -> Graph:
    """The graph on the nodes that are left, by their new numbers."""
    if (added := previous < 0).any():
        raise InputError(
            f"row {added.argmax()} is new, and the graph that was given has no node for it; pass "
            "update a graph on the new rows, or previous if the row has only moved"
        )
    numbers = np.full(graph.n_nodes, -1)
    numbers[previous] = np.arange(len(previous))
    moved = ((numbers[edges], weights) for edges, weights in own_runs(graph))
    left = ((ends[both := ends.min(axis=1) >= 0], weights[both]) for ends, weights in moved)
    return assemble(left, len(previous), graph.parameters, options)


def same_graph(a: Graph, b: Graph) -> bool:
    return a is b or (
        (a.n_nodes, len(a.edges)) == (b.n_nodes, len(b.edges))
        and all(
            np.array_equal(a.edges[run], b.edges[run])
            and np.array_equal(a.weights[run], b.weights[run])
            for run in edge_runs(a)
        )
    )


def carry(old: Result, inputs: Inputs, previous: Ints, options: Options) -> Iterate | None:
    """None if the unknowns have other columns, or if matching would break the memory limit.

    An edge that lasts keeps its dual. If it is open or new, that points along its jump.
    """
    graph, (n, d) = inputs.graph, inputs.shape
    values = (EDGE_INTEGERS + EDGE_DUALS * d) * max(len(graph.edges), len(old.graph.edges), n)
    if d != old.centroids.shape[1] or (options.limit and 8 * values > spare_bytes(options.limit)):
        return None
    (tails, heads), weights = np.asarray(graph.edges).T, np.asarray(graph.weights)
    x = _centroids(np.asarray(old.centroids), inputs, previous)

    old_tails, old_heads = np.asarray(old.graph.edges).T
    ends = previous[tails], previous[heads]
    sources = _match(_pair_keys(old_tails, old_heads), _pair_keys(*ends))
    kept = np.flatnonzero(sources >= 0)
    sources, z = sources[kept], np.zeros((len(weights), d))
    signs = np.where(old_tails[sources] == ends[0][kept], 1.0, -1.0)
    z[kept] = np.asarray(old.dual).take(sources, axis=0) * signs[:, None]

    changed = np.ones(len(weights), bool)
    changed[kept] = np.asarray(old.graph.weights)[sources] != weights[kept]
    edges = np.flatnonzero(changed)
    jumps = x[tails[edges]] - x[heads[edges]]
    edges, jumps = edges[jumps.any(axis=1)], jumps[jumps.any(axis=1)]
    z[edges] = old.gamma * weights[edges, None] * _subgradients(jumps, options.norm)
    return Iterate(old.gamma, x, z)


def _centroids(old: Doubles, inputs: Inputs, previous: Ints) -> Doubles:
    """A new node joins its heaviest old neighbour. With none, it is its own point, or 0."""
    x, added = old.take(previous, axis=0), previous < 0
    if added.any():
        x[added] = inputs.points.read_all()[added] if inputs.model.reads_points else 0.0
        edges = np.asarray(inputs.graph.edges)
        mixed = np.flatnonzero(added[edges[:, 0]] != added[edges[:, 1]])
        pairs = edges[mixed[np.argsort(-np.asarray(inputs.graph.weights)[mixed])]]
        pairs = np.where(added[pairs[:, :1]], pairs, pairs[:, ::-1])
        nodes, heaviest = np.unique(pairs[:, 0], return_index=True)
        x[nodes] = x[pairs[heaviest, 1]]
    return x


def _subgradients(jumps: Doubles, norm: float) -> Doubles:
    if norm == 1:
        return np.sign(jumps)
    jumps = jumps / np.abs(jumps).max(axis=1, keepdims=True)
    if norm == 2:
        return jumps / np.linalg.norm(jumps, axis=1, keepdims=True)
    largest = np.trunc(jumps)
    return largest / np.abs(largest).sum(axis=1, keepdims=True)


def _pair_keys(tails: Ints, heads: Ints) -> Ints:
    """Negative if either end is."""
    return np.minimum(tails, heads) << 32 | np.maximum(tails, heads)


def _match(old: Ints, new: Ints) -> Ints:
    """For the k-th appearance of a key in `new`, the place of its k-th in `old`, or −1."""
    old_order, order = np.argsort(old, kind="stable"), np.argsort(new, kind="stable")
    old, new = old[old_order], new[order]
    places = old.searchsorted(new) + np.arange(len(new)) - new.searchsorted(new)
    found = places < len(old)
    found[found] = old[places[found]] == new[found]
    sources = np.full(len(new), -1)
    sources[order[found]] = old_order[places[found]]
    return sources
