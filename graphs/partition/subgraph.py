"""One block's share of a graph: its own nodes, their edges, and a halo of neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage.machine.jit import kernel

# Unsigned, so that compiled loops index without testing for a negative.
Nodes = NDArray[np.uint32]
Labels = NDArray[np.int32]

# The label of a node that is left out, and the slot of an edge that vanishes. As an index it
# selects the last row, which arrays indexed by labels or slots keep spare for the purpose.
NOWHERE = -1
LOW_WORD = 2**32 - 1


@dataclass(frozen=True)
class Halo:
    """What a block exchanges with its `peers`, the neighbouring blocks, which are in order.

    The k-th holds ghosts of the own nodes ``sends[send_starts[k]:send_starts[k + 1]]``, in that
    order. The rows ``ghost_starts[k]:ghost_starts[k + 1]`` mirror nodes of that peer.
    """

    peers: Labels
    send_starts: Labels
    sends: Labels
    ghost_starts: Labels

    @classmethod
    def of(cls, sends: NDArray[np.int64], ghosts: NDArray[np.int64], n_nodes: int) -> "Halo":
        """From each node sent and each ghost, as ``peer << 32 | node``, sorted by peer."""
        owners = sends >> 32, ghosts >> 32
        peers = np.union1d(*owners)
        send_starts, ghost_starts = (np.append(np.searchsorted(o, peers), len(o)) for o in owners)
        arrays = peers, send_starts, sends & LOW_WORD, n_nodes + ghost_starts
        return cls(*(array.astype(np.int32) for array in arrays))

    @property
    def size(self) -> int:
        return int(self.ghost_starts[-1] - self.ghost_starts[0])

    def links(self) -> Iterator[tuple[int, slice, slice]]:
        """Each peer, with its part of `sends` and its ghost rows."""
        sent, ghosts = self.send_starts.tolist(), self.ghost_starts.tolist()
        return zip(
            self.peers.tolist(),
            map(slice, sent, sent[1:]),
            map(slice, ghosts, ghosts[1:]),
            strict=True,
        )

    def owners(self) -> Labels:
        """The block of each ghost."""
        return np.repeat(self.peers, np.diff(self.ghost_starts))


@dataclass(frozen=True)
class Subgraph:
    """A simple graph on own nodes ``0:n_nodes`` and the ghosts numbered after them.

    Every edge has ``tail < head``. Interior edges come first, those of tail i at
    ``starts[i]:starts[i + 1]``. The rest are cut edges, whose head is a ghost. The blocks on both
    sides keep a cut edge and update it alike, so only node values ever need to travel.
    """

    n_nodes: int
    tails: Nodes
    heads: Nodes
    starts: Nodes
    halo: Halo

    @property
    def n_edges(self) -> int:
        return len(self.tails)

    @property
    def n_interior(self) -> int:
        return int(self.starts[-1])

    @property
    def n_rows(self) -> int:
        """The length of an array with a row for each own node and each ghost."""
        return int(self.halo.ghost_starts[-1])


def relabel(
    tails: Nodes, heads: Nodes, labels: Labels, n_nodes: int, halo: Halo
) -> tuple[Subgraph, Labels]:
    """The simple graph that an edge list makes between the labels of its ends.

    Also returns each edge's slot. That is ``n_nodes + k`` if it became part of edge k. It is i if
    it joins own node i to one left out, and otherwise NOWHERE.
    """
    slots, new_tails, new_heads, starts = _merge(
        tails, heads, labels, n_nodes, int(halo.ghost_starts[-1])
    )
    return Subgraph(n_nodes, new_tails, new_heads, starts, halo), slots


@kernel
def _merge(
    tails: Nodes, heads: Nodes, labels: Labels, n: int, n_rows: int
) -> tuple[Labels, Nodes, Nodes, Nodes]:
    """Sort by tail, cut edges last, and merge repeats. Branches here are coin tosses, so none."""
    slots = np.empty(len(tails), np.int32)
    kept = np.empty((len(tails) + 1, 3), np.uint32)
    count = 0
    for e in range(len(tails)):
        i, j = labels[tails[e]], labels[heads[e]]
        low, high = min(i, j), max(i, j)
        slots[e] = high if (low < 0) & (high < n) else NOWHERE
        kept[count, 0], kept[count, 1], kept[count, 2] = e, low + n * (high >= n), high
        count += (low >= 0) & (low != high)

    cursor = np.zeros(2 * n + 2, np.uint32)
    for k in range(count):
        cursor[kept[k, 1] + 2] += 1
    for bucket in range(2 * n + 1):
        cursor[bucket + 1] += cursor[bucket]
    ordered = np.empty((count, 3), np.uint32)
    for k in range(count):
        place = cursor[kept[k, 1] + 1]
        cursor[kept[k, 1] + 1] += 1
        for column in range(3):
            ordered[place, column] = kept[k, column]

    new_tails, new_heads = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    starts = np.zeros(2 * n + 1, np.uint32)
    # For each head, 1 + the bucket that last had it, and the edge it made there.
    seen = np.zeros((n_rows, 2), np.uint32)
    m = 0
    for k in range(count):
        bucket, head = ordered[k, 1], ordered[k, 2]
        is_new = seen[head, 0] != bucket + 1
        edge = m if is_new else np.int64(seen[head, 1])
        seen[head, 0], seen[head, 1] = bucket + 1, edge
        new_tails[m], new_heads[m] = bucket - n * (bucket >= n), head
        slots[ordered[k, 0]] = n + edge
        m += is_new
        starts[bucket + 1] = m
    for node in range(n):
        starts[node + 1] = max(starts[node + 1], starts[node])
    return slots, new_tails[:m].copy(), new_heads[:m].copy(), starts[: n + 1].copy()
