"""Greedy steps on the regularised normalised cut of a partition into groups g:

    cost = Σ_g (cut(g) + prior) / volume(g) − balance × log volume(g)

With no prior or balance, this is the normalised cut of Shi and Malik, "Normalized cuts and image
segmentation" (2000), under which any sliver with no edge to the rest is a free cluster. The prior
charges every group for a few edges that the sample may have missed, which only a small group feels.
The balance favours groups of like volume.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphs.cuts.adjacency import Adjacency, Floats, contract
from graphs.partition.components import component_labels
from graphs.partition.subgraph import Labels
from storage.machine.jit import kernel

# A sweep looks only at the neighbours of nodes that moved, so late ones are cheap.
MOST_SWEEPS = 30
# Aggregates need not be settled: they are only the units that later steps move.
AGGREGATION_SWEEPS, FEW_MOVED = 3, 0.02
# A batch of merges takes at most this share of those that are left, so the last are one by one.
BATCH_SHARE = 1 / 8
# A batch that finds this many times too few separate pairs, as at a hub, merges overlapping ones.
STALLED = 16
# A smaller gain is rounding.
LEAST_GAIN = 1e-14


class Objective(NamedTuple):
    """`prior` is in units of a point's mean volume. A group under `least` points costs more."""

    prior: float
    least: float = 1.0
    balance: float = 0.0


@kernel
def _cost(objective: Objective, cut: float, volume: float, size: float) -> float:
    # No cut costs more than 1, so any other step comes after reaching the least size.
    shortfall = 0.0 if size >= objective.least else 3.0 - size / objective.least
    volume = max(volume, 1e-300)
    if objective.balance:
        shortfall = shortfall * (1 + 10 * objective.balance) - objective.balance * np.log(volume)
    return (cut + objective.prior) / volume + shortfall


@kernel
def refine(graph: Adjacency, labels: Labels, count: int, objective: Objective) -> float:
    """Move single nodes between neighbouring groups while that pays, and return the cost."""
    cuts, volumes, sizes = np.zeros(count), np.zeros(count), np.zeros(count)
    members, waiting = np.zeros(count, np.int64), np.zeros(len(labels), np.bool_)
    for node, own in enumerate(labels):
        volumes[own] += graph.volumes[node]
        sizes[own] += graph.sizes[node]
        members[own] += 1
        for e in range(graph.starts[node], graph.starts[node + 1]):
            if labels[graph.neighbors[e]] != own:
                cuts[own] += graph.weights[e]
                waiting[node] = True

    links, touched = np.zeros(count), np.empty(count, np.int32)
    for _ in range(MOST_SWEEPS):
        moved = False
        for node in range(len(labels)):
            own, volume, size = labels[node], graph.volumes[node], graph.sizes[node]
            if not waiting[node] or members[own] == 1:
                continue
            waiting[node] = False
            found, degree = _weigh_links(graph, labels, node, links, touched)
            left = cuts[own] - degree + 2 * links[own]
            saving = _cost(objective, cuts[own], volumes[own], sizes[own])
            saving -= _cost(objective, left, volumes[own] - volume, sizes[own] - size)
            best, best_gain, best_cut = own, LEAST_GAIN, 0.0
            for other in touched[:found]:
                cut, links[other] = cuts[other] + degree - 2 * links[other], 0.0
                gain = saving + _cost(objective, cuts[other], volumes[other], sizes[other])
                gain -= _cost(objective, cut, volumes[other] + volume, sizes[other] + size)
                if other != own and gain > best_gain:
                    best, best_gain, best_cut = other, gain, cut
            if best != own:
                cuts[own], cuts[best], labels[node], moved = left, best_cut, best, True
                for group, sign in ((own, -1), (best, 1)):
                    volumes[group] += sign * volume
                    sizes[group] += sign * size
                    members[group] += sign
                for e in range(graph.starts[node], graph.starts[node + 1]):
                    waiting[graph.neighbors[e]] = True
        if not moved:
            break
    total = 0.0
    for group in range(count):
        total += _cost(objective, cuts[group], volumes[group], sizes[group])
    return total


def merge(graph: Adjacency, count: int, objective: Objective) -> Labels:
    """Merge the nodes of a connected graph into `count` groups, the cheapest pairs first."""
    labels = np.arange(len(graph.sizes), dtype=np.int32)
    for pairs in merge_batches(graph, count, objective):
        labels = pairs[labels]
    return labels


def merge_batches(graph: Adjacency, count: int, objective: Objective) -> Iterator[Labels]:
    """The steps of `merge`, each as the new label of every group that the last one left."""
    while (surplus := len(graph.sizes) - count) > 0:
        changes, partners = _best_partners(graph, objective)
        batch = max(int(BATCH_SHARE * surplus), 1)
        cheapest = np.argsort(changes, kind="stable")[: 2 * batch]
        pairs, left = _pair(cheapest, partners, batch)
        if (len(pairs) - left) * STALLED < batch:
            chosen = cheapest[:batch]
            pairs = component_labels(np.c_[chosen, partners[chosen]], len(pairs)).astype(np.int32)
            left = int(pairs.max()) + 1
        graph = contract(graph, pairs, left)
        yield pairs


@kernel
def aggregate(graph: Adjacency, order: Labels, parts: Labels, scale: float) -> tuple[Labels, int]:
    """Connected aggregates, each within one of the `parts`, and their number.

    Each node in turn joins the aggregate with the most (weight to it) − volume × volume / scale.
    These are the local moves of Blondel, Guillaume, Lambiotte and Lefebvre, "Fast unfolding of
    communities in large networks" (2008), with `scale` in place of the graph's volume.
    """
    n = len(order)
    labels, volumes = np.arange(n).astype(np.int32), graph.volumes.copy()
    links, touched = np.zeros(n), np.empty(n, np.int32)
    for _ in range(AGGREGATION_SWEEPS):
        moved = 0
        for node in order:
            own, volume = labels[node], graph.volumes[node]
            found, _ = _weigh_links(graph, labels, node, links, touched)
            volumes[own] -= volume
            best, best_score = own, links[own] - volume * volumes[own] / scale
            # An aggregate is named by the node that began it, and so lies in that node's part.
            for other in touched[:found]:
                score, links[other] = links[other] - volume * volumes[other] / scale, 0.0
                if score > best_score and parts[other] == parts[node]:
                    best, best_score = other, score
            volumes[best] += volume
            labels[node] = best
            moved += best != own
        if moved < FEW_MOVED * n:
            break
    return pieces(graph, labels)


@kernel
def pieces(graph: Adjacency, labels: Labels) -> tuple[Labels, int]:
    """The connected pieces of the groups, and their number."""
    found, stack, count = np.full(len(labels), -1, np.int32), np.empty(len(labels), np.int32), 0
    for root in range(len(labels)):
        if found[root] >= 0:
            continue
        found[root], stack[0], height = count, root, 1
        while height:
            height -= 1
            node = stack[height]
            for other in graph.neighbors[graph.starts[node] : graph.starts[node + 1]]:
                if found[other] < 0 and labels[other] == labels[root]:
                    found[other], stack[height] = count, other
                    height += 1
        count += 1
    return found, count


@kernel
def _weigh_links(
    graph: Adjacency, labels: Labels, node: int, links: Floats, touched: Labels
) -> tuple[int, float]:
    """Add a node's weight to each label to zeroed `links`, and list those labels.

    Returns their number, and the total weight.
    """
    found, degree = 0, 0.0
    for e in range(graph.starts[node], graph.starts[node + 1]):
        label = labels[graph.neighbors[e]]
        if links[label] == 0:
            touched[found] = label
            found += 1
        links[label] += graph.weights[e]
        degree += graph.weights[e]
    return found, degree


@kernel
def _best_partners(graph: Adjacency, objective: Objective) -> tuple[Floats, Labels]:
    """For each node, the least change in cost from a merge, and the neighbour that gives it."""
    n, volumes, sizes = len(graph.sizes), graph.volumes, graph.sizes
    cuts, costs = np.zeros(n), np.empty(n)
    for i in range(n):
        for e in range(graph.starts[i], graph.starts[i + 1]):
            cuts[i] += graph.weights[e]
        costs[i] = _cost(objective, cuts[i], volumes[i], sizes[i])
    changes, partners = np.full(n, np.inf), np.full(n, -1, np.int32)
    for i in range(n):
        for e in range(graph.starts[i], graph.starts[i + 1]):
            j = graph.neighbors[e]
            cut = cuts[i] + cuts[j] - 2 * graph.weights[e]
            change = _cost(objective, cut, volumes[i] + volumes[j], sizes[i] + sizes[j])
            if change - costs[i] - costs[j] < changes[i]:
                changes[i], partners[i] = change - costs[i] - costs[j], j
    return changes, partners


@kernel
def _pair(candidates: NDArray[np.int64], partners: Labels, most: int) -> tuple[Labels, int]:
    """Labels that merge each candidate with its partner if both are free, and their number."""
    labels, count = np.full(len(partners), -1, np.int32), 0
    for i in candidates:
        if count < most and labels[i] < 0 and labels[partners[i]] < 0:
            labels[i] = labels[partners[i]] = count
            count += 1
    for i in range(len(labels)):
        if labels[i] < 0:
            labels[i] = count
            count += 1
    return labels, count
