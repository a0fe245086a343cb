"""Size-constrained label propagation, on a graph that is read a part at a time.

Each node takes the label to which its edges weigh most, among the labels whose nodes would then
weigh no more than a bound. From labels that all differ this finds clusters to contract, and from
a partition it lowers the cut. See Meyerhenke, Sanders and Schulz, "Partitioning complex networks
via size-constrained clustering" (2014).

Here a batch of nodes first *proposes* moves, which only reads the labels and so can be shared
out. The moves are then *accepted* in order while the bound holds.
"""

import numpy as np
from numpy.typing import NDArray

from graphs.partition.blocks import Ints, by_block
from graphs.partition.subgraph import Labels
from storage.machine.jit import kernel

# An edge as one of its ends sees it. The weight counts the edges that it stands for.
ARC = np.dtype([("tail", "<i4"), ("head", "<i4"), ("weight", "<i4")])
# Neighbours in one batch do not see each other's moves. With this many, few are in one.
BATCHES = 8


def make_arcs(tails: NDArray, heads: NDArray, weights: NDArray | int) -> NDArray:
    arcs = np.empty(len(tails), ARC)
    arcs["tail"], arcs["head"], arcs["weight"] = tails, heads, weights
    return arcs


def merged(arcs: NDArray) -> NDArray:
    """Sorted by tail and head, with no loops, and with the weights of parallel arcs summed."""
    keys = arcs["tail"].astype(np.int64) << 32 | arcs["head"]
    return _merge(arcs, np.argsort(keys))


def by_tail(arcs: NDArray, count: int, salt: int) -> tuple[NDArray, Ints]:
    """Deal the arcs into `count` groups by a hash of their tails. Also returns the bounds."""
    order, bounds = by_block(_deal(arcs, count, salt), count)
    return arcs.take(order), bounds


@kernel(inline="always")
def _hash(value: int, salt: int) -> int:
    """31 bits of SplitMix64's finalizer."""
    bits = np.uint64(value) + np.uint64(salt + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits >> np.uint64(33))  # type: ignore[return-value]


@kernel
def _deal(arcs: NDArray, count: int, salt: int) -> NDArray[np.uint16]:
    groups = np.empty(len(arcs), np.uint16)
    for a in range(len(arcs)):
        groups[a] = _hash(arcs[a]["tail"], salt) * count >> 31
    return groups


@kernel
def _merge(arcs: NDArray, order: Ints) -> NDArray:
    out, last = np.empty_like(arcs), -1
    for a in order:
        arc = arcs[a]
        if last >= 0 and out[last]["tail"] == arc["tail"] and out[last]["head"] == arc["head"]:
            out[last]["weight"] += arc["weight"]
        elif arc["tail"] != arc["head"]:
            last += 1
            out[last] = arc
    return out[: last + 1].copy()


@kernel
def propose(
    arcs: NDArray, labels: Labels, weights: Ints, sizes: Ints, bound: int, salt: int
) -> Labels:
    """Rows of a node and a better label for it. All of a node's arcs must be here, together.

    `weights` are the nodes', and `sizes` their sums for each label. `salt` breaks ties.
    """
    moves, found, start = np.empty((len(arcs), 2), np.int32), 0, 0
    # A hash table of the labels next to one node, and the weight of its arcs to each.
    keys, sums = np.empty(0, np.int32), np.empty(0, np.int64)
    while start < len(arcs):
        node, stop, room = arcs[start]["tail"], start, 4
        while stop < len(arcs) and arcs[stop]["tail"] == node:
            stop += 1
        while room < 2 * (stop - start):
            room *= 2
        if room > len(keys):
            keys, sums = np.full(room, -1, np.int32), np.zeros(room, np.int64)
        for a in range(start, stop):
            label = labels[arcs[a]["head"]]
            slot = _hash(label, 0) & room - 1
            while keys[slot] != label and keys[slot] >= 0:
                slot = slot + 1 & room - 1
            keys[slot] = label
            sums[slot] += arcs[a]["weight"]
        best, most = labels[node], 0
        for slot in range(room):
            label = keys[slot]
            if label >= 0:
                score = sums[slot] << 16 | _hash(label, salt + node) & 0xFFFF
                if score > most and (
                    label == labels[node] or sizes[label] + weights[node] <= bound
                ):
                    best, most = label, score
                keys[slot], sums[slot] = -1, 0
        if best != labels[node]:
            moves[found, 0], moves[found, 1] = node, best
            found += 1
        start = stop
    return moves[:found].copy()


@kernel
def accept(moves: Labels, labels: Labels, weights: Ints, sizes: Ints, bound: int) -> None:
    for k in range(len(moves)):
        node, label = moves[k, 0], moves[k, 1]
        if sizes[label] + weights[node] <= bound:
            sizes[labels[node]] -= weights[node]
            sizes[label] += weights[node]
            labels[node] = label


@kernel
def join_singletons(
    favourites: Labels, labels: Labels, weights: Ints, sizes: Ints, bound: int
) -> None:
    """Cluster the nodes left alone that favour the same full cluster, or none (−1).

    Otherwise a hub's leaves and the nodes with no edge would never be contracted.
    """
    filling = np.full(len(labels) + 1, -1, np.int32)
    for node in range(len(labels)):
        if sizes[labels[node]] == weights[node]:
            label = filling[favourites[node]]
            if label >= 0 and sizes[label] + weights[node] <= bound:
                sizes[labels[node]] = 0
                sizes[label] += weights[node]
                labels[node] = label
            else:
                filling[favourites[node]] = labels[node]
