"""A partition of a connected graph with a small regularised normalised cut (see `moves`).

A cycle aggregates nodes level by level, merges the coarsest greedily into the groups, and refines
those on each level on the way back. That scheme is from Dhillon, Guan and Kulis, "Weighted graph
cuts without eigenvectors: a multilevel approach" (2007). Two partitions are combined by a cycle
whose aggregates cross neither's borders, as in Sanders and Schulz, "Distributed evolutionary graph
partitioning" (2012), so the result is at least as good as the better.
"""

from typing import NamedTuple

import numpy as np

from graphs.cuts.adjacency import Adjacency, Floats, contract
from graphs.cuts.moves import Objective, aggregate, merge, refine
from graphs.partition.subgraph import Labels

# The first aggregates' scale, in nodes' mean volumes, is drawn from this range. It gives about ten
# nodes to each. At each level it grows by the factor.
FIRST_SCALES, GROWTH = (40.0, 120.0), 5.0
# Aggregation stops at this many nodes for each group, and never leaves fewer than the least.
COARSEST, LEAST_COARSEST = 8, 2
# A level that keeps more than this share of the nodes is not worth having.
LEAST_SHRINKAGE = 0.9
# Fresh partitions that are combined with the best so far. More lower the cut only slightly.
RESTARTS = 3


class Cut(NamedTuple):
    cost: float
    labels: Labels


def partition(graph: Adjacency, count: int, objective: Objective, rng: np.random.Generator) -> Cut:
    """Exactly `count` groups, which must be no more than the nodes."""
    best = cycle(graph, count, objective, rng)
    for _ in range(RESTARTS):
        other = cycle(graph, count, objective, rng)
        pairs = best.labels.astype(np.int64) * count + other.labels
        overlay = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
        start = min(best, other, key=lambda cut: cut.cost).labels
        best = cycle(graph, count, objective, rng, overlay, start)
    return best


def costs(graph: Adjacency, most: int, objective: Objective, rng: np.random.Generator) -> Floats:
    """The cost of a good partition into 1, 2, ... and `most` groups, from merging those."""
    graph = contract(graph, partition(graph, most, objective, rng).labels, most)
    labels, found = np.arange(most, dtype=np.int32), np.empty(most)
    for count in range(most, 0, -1):
        labels = merge(contract(graph, labels, labels.max() + 1), count, objective)[labels]
        found[count - 1] = refine(graph, labels, count, objective)
    return found


def cycle(
    graph: Adjacency,
    count: int,
    objective: Objective,
    rng: np.random.Generator,
    parts: Labels | None = None,
    start: Labels | None = None,
) -> Cut:
    """Aggregates stay within any `parts`, each of which lies within a group of any `start`."""
    parts = np.zeros(len(graph.sizes), np.int32) if parts is None else parts
    finer: list[tuple[Adjacency, Labels]] = []
    scale, total = graph.volumes.mean() * rng.uniform(*FIRST_SCALES), graph.volumes.sum()
    # At a scale far beyond the whole graph's volume, all that can merge has.
    while (n := len(graph.sizes)) > COARSEST * count and scale < 1e3 * total:
        labels, left = aggregate(graph, rng.permutation(n).astype(np.int32), parts, scale)
        scale *= GROWTH
        if left < LEAST_COARSEST * count:
            break
        if left <= LEAST_SHRINKAGE * n:
            finer.append((graph, labels))
            members = np.empty(left, np.int64)
            members[labels] = np.arange(n)
            graph, parts = contract(graph, labels, left), parts[members]
            start = None if start is None else start[members]

    tried = [merge(graph, count, objective), *([] if start is None else [start.copy()])]
    cuts = [Cut(refine(graph, labels, count, objective), labels) for labels in tried]
    cost, groups = min(cuts, key=lambda cut: cut.cost)
    while finer:
        graph, labels = finer.pop()
        cost = refine(graph, groups := groups[labels], count, objective)
    return Cut(cost, groups)
