"""Dividing a graph's nodes among blocks, and building each block's subgraph.

A node's *position* is its place once the rows are sorted by block, keeping their order within a
block. Block b owns the positions ``bounds[b]:bounds[b + 1]``.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphs.partition.ordering import breadth_first_ranks
from graphs.partition.subgraph import LOW_WORD, Halo, Labels, Nodes, Subgraph, relabel
from storage.machine.jit import kernel

Ints = NDArray[np.int64]
Owners = NDArray[np.uint16]


@dataclass(frozen=True)
class Partition:
    """The block and the position of each row."""

    owners: Owners
    positions: Nodes
    bounds: Ints

    @classmethod
    def of(cls, owners: Owners, count: int) -> "Partition":
        return cls(owners, *_positions(owners, count))

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    def tally(self, edges: Ints) -> Ints:
        """For each block, the ends it has of these edges, and how many of those are cut."""
        counts = np.zeros((self.count, 2), np.int64)
        _tally(_read_only(edges), self.owners, counts)
        return counts

    def route(self, edges: Ints, weights: NDArray[np.float64], first: int) -> tuple[NDArray, Ints]:
        """Sort a run of edges, numbered from `first`, into `EDGE` records by block.

        A cut edge goes to both its blocks. An edge that adds nothing to the objective goes to none.
        """
        edges, weights = _read_only(edges), _read_only(weights)
        bounds = np.zeros(self.count + 1, np.int64)
        _route(edges, weights, first, self.owners, self.positions, bounds[1:], np.empty(0, EDGE))
        np.cumsum(bounds, out=bounds)
        records = np.empty(bounds[-1], EDGE)
        _route(edges, weights, first, self.owners, self.positions, bounds[:-1].copy(), records)
        return records, bounds


# An edge on its way to a block: its number in the user's graph, its weight, its ends' positions.
EDGE = np.dtype([("number", "<i8"), ("weight", "<f8"), ("tail", "<u4"), ("head", "<u4")])


def by_block(owners: Owners, count: int) -> tuple[Ints, Ints]:
    """A stable order by block, and where each block starts in it."""
    bounds = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=count))])
    return np.argsort(owners, kind="stable"), bounds


def _read_only(array: NDArray) -> NDArray:
    """So that one compiled version serves whether or not the caller's array is writable."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _positions(owners: Owners, count: int) -> tuple[Nodes, Ints]:
    positions, bounds = np.empty(len(owners), np.uint32), np.zeros(count + 1, np.int64)
    for block in owners:
        bounds[block + 1] += 1
    for block in range(count):
        bounds[block + 1] += bounds[block]
    cursors = bounds.copy()
    for row in range(len(owners)):
        positions[row] = cursors[owners[row]]
        cursors[owners[row]] += 1
    return positions, bounds


@kernel
def _tally(edges: Ints, owners: Owners, counts: Ints) -> None:
    for e in range(len(edges)):
        ends = owners[edges[e, 0]], owners[edges[e, 1]]
        for block in ends:
            counts[block, 0] += 1
            counts[block, 1] += ends[0] != ends[1]


@kernel
def _route(
    edges: Ints,
    weights: NDArray[np.float64],
    first: int,
    owners: Owners,
    positions: Nodes,
    cursors: Ints,
    records: NDArray,
) -> None:
    """Advance each block's cursor past its edges, writing them unless `records` is empty."""
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        if i == j or weights[e] == 0:
            continue
        for side in range(1 + (owners[i] != owners[j])):
            block = owners[edges[e, side]]
            if len(records):
                record = records[cursors[block]]
                record["number"], record["weight"] = first + e, weights[e]
                record["tail"], record["head"] = positions[i], positions[j]
            cursors[block] += 1


@dataclass(frozen=True)
class Placement:
    """Where a block's rows and routed edges went in its subgraph.

    Row k of the block is node ``nodes[k]``. Routed edge k is part of edge ``edges[k]``, which runs
    the same way if ``signs[k]`` is 1 and the other way if it is -1.
    """

    nodes: Labels
    edges: Labels
    signs: NDArray[np.int8]


def build_subgraph(records: NDArray, bounds: Ints, block: int) -> tuple[Subgraph, Placement]:
    """A block's subgraph, from the edges routed to it. Repeated edges merge."""
    start, n = np.uint32(bounds[block]), int(bounds[block + 1] - bounds[block])
    # Positions before the block wrap round, so every foreign end is n or more.
    tails, heads = records["tail"] - start, records["head"] - start
    cut = np.flatnonzero(np.maximum(tails, heads) >= n)
    own = np.minimum(tails[cut], heads[cut])
    foreign = np.maximum(tails[cut], heads[cut]) + start
    ghost_positions, ghost_of = np.unique(foreign, return_inverse=True)
    for ends in (tails, heads):
        ends[cut] = np.where(ends[cut] < n, own, n + ghost_of)

    nodes = breadth_first_ranks(tails, heads, n)
    ghosts = np.searchsorted(bounds, ghost_positions, side="right") - 1 << 32
    sends = np.unique(ghosts[ghost_of] | own)
    halo = Halo.of(sends & ~LOW_WORD | nodes[sends & LOW_WORD], ghosts, n)
    labels = np.concatenate([nodes, np.arange(n, n + halo.size, dtype=np.int32)])
    graph, slots = relabel(tails, heads, labels, n, halo)
    return graph, Placement(nodes, slots - np.int32(n), orientations(tails, heads, labels))


@kernel
def orientations(tails: Nodes, heads: Nodes, labels: Labels) -> NDArray[np.int8]:
    """1 for each edge that keeps its direction when relabelled, and -1 for the others."""
    signs = np.empty(len(tails), np.int8)
    for e in range(len(tails)):
        signs[e] = 1 if labels[tails[e]] < labels[heads[e]] else -1
    return signs
