"""Merging groups of a block's nodes into single nodes, and merging blocks into one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphs.partition.subgraph import LOW_WORD, NOWHERE, Halo, Labels, Subgraph, relabel
from storage.machine.jit import kernel


@dataclass(frozen=True)
class Contraction:
    """A coarse graph, each fine row's coarse row, and each fine edge's slot (see `relabel`).

    `origins` has the node that each coarse ghost is in its own block.
    """

    graph: Subgraph
    labels: Labels
    slots: Labels
    origins: Labels


def contract(graph: Subgraph, labels: Labels, count: int) -> Contraction:
    """Merge own nodes by their labels ``0:count``. Ghosts carry the labels their owners gave them.

    Both sides of a cut see the same labels along it, so they agree on the new halo unasked.
    """
    old = graph.halo
    labels, origins, *arrays = _contract_halo(
        labels, count, old.send_starts, old.sends, old.ghost_starts
    )
    halo = Halo(old.peers, *arrays)
    coarse, slots = relabel(graph.tails, graph.heads, labels, count, halo)
    return Contraction(coarse, labels, slots, origins)


@dataclass(frozen=True)
class Joined:
    """Blocks as one. Each of them had `sizes` nodes, and its rows became these `rows`.

    Its `slots` are those rows for its own nodes, and then those of `relabel` for its edges.
    """

    graph: Subgraph
    sizes: list[int]
    rows: list[Labels]
    slots: list[Labels]


def join(
    parts: Mapping[int, tuple[Subgraph, Labels]],
    leaders: NDArray[np.int64],
    offsets: NDArray[np.int64],
) -> Joined:
    """Join some blocks, given by number, each with the `origins` of its ghosts.

    Every block b is being joined into the block ``leaders[b]``, with its nodes from ``offsets[b]``.
    """
    graphs = [graph for graph, _ in parts.values()]
    sizes, leader, halos = (
        [g.n_nodes for g in graphs],
        leaders[min(parts)],
        [g.halo for g in graphs],
    )
    n, owners = sum(sizes), np.concatenate([halo.owners() for halo in halos])
    ghosts = offsets[owners] + np.concatenate([origins for _, origins in parts.values()])
    outside = leaders[owners] != leader
    keys, places = np.unique((leaders[owners] << 32 | ghosts)[outside], return_inverse=True)
    ghosts[outside] = n + places
    targets = leaders[np.concatenate([np.repeat(h.peers, np.diff(h.send_starts)) for h in halos])]
    sent = np.concatenate([offsets[b] + halo.sends for b, halo in zip(parts, halos, strict=True)])
    halo = Halo.of(np.unique((targets << 32 | sent & LOW_WORD)[targets != leader]), keys, n)

    rows, tails, heads, start = [], [], [], 0
    for number, graph in zip(parts, graphs, strict=True):
        own = np.arange(offsets[number], offsets[number] + graph.n_rows, dtype=np.int32)
        own[graph.n_nodes :] = ghosts[start : (start := start + graph.halo.size)]
        rows.append(own)
        tails.append(own.take(graph.tails))
        # The second copy of an edge between two of the blocks becomes a self-loop, and vanishes.
        heads.append(np.maximum(own.take(graph.heads), tails[-1]))
    ends = (np.concatenate(side).view(np.uint32) for side in (tails, heads))
    whole, slots = relabel(
        next(ends), next(ends), np.arange(n + halo.size, dtype=np.int32), n, halo
    )
    pieces = np.split(slots, np.cumsum([graph.n_edges for graph in graphs[:-1]], dtype=int))
    each = zip(rows, sizes, pieces, strict=True)
    return Joined(
        whole, sizes, rows, [np.concatenate([r[:size], edges]) for r, size, edges in each]
    )


@kernel
def _contract_halo(
    labels: Labels, count: int, send_starts: Labels, sends: Labels, ghost_starts: Labels
) -> tuple[Labels, Labels, Labels, Labels, Labels]:
    """The labels with ghosts renumbered, the new ghosts' origins, and the new halo's arrays."""
    labels, send_starts, ghost_starts = labels.copy(), send_starts.copy(), ghost_starts.copy()
    sends = _distinct_in_runs(labels[sends], send_starts, 0)
    origins = _distinct_in_runs(labels, ghost_starts, count)
    return labels, origins, send_starts, sends, ghost_starts


@kernel
def _distinct_in_runs(labels: Labels, starts: Labels, first: int) -> Labels:
    """The distinct labels of each run ``starts[k]:starts[k + 1]``, in order of first appearance.

    Each label becomes its place in the result, counted from `first`, and so do the `starts`.
    """
    start, greatest = starts[0], 0
    for i in range(start, starts[-1]):
        greatest = max(greatest, labels[i])
    distinct = np.empty(starts[-1] - start, np.int32)
    # 1 + the latest place of each label.
    seen, count = np.zeros(greatest + 1, np.int32), 0
    starts[0] = first
    for k in range(1, len(starts)):
        before = count
        for i in range(start, starts[k]):
            if labels[i] != NOWHERE:
                if seen[labels[i]] <= before:
                    distinct[count] = labels[i]
                    count += 1
                    seen[labels[i]] = count
                labels[i] = first + seen[labels[i]] - 1
        start, starts[k] = starts[k], first + count
    return distinct[:count]
