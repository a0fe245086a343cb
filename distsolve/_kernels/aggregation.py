"""Choosing which nodes the multigrid merges."""

from typing import Any

import numpy as np

from distsolve._kernels.vectors import Singles, Width, called, inline, packed, vector
from graphs.partition.subgraph import NOWHERE, Labels, Nodes
from storage.machine.jit import kernel

# An aggregate's root takes at most this many neighbours. Larger aggregates make cheaper coarse
# levels but a weaker correction; the total cost is flat from 4 to 20.
MOST_MEMBERS = 7
# A node whose edges are weaker in all than this multiple of its mass is left to the smoother.
SMOOTHER_SUFFICES = 2.0
UNASSIGNED = -2
# The rules for merging, as (kind of strength, threshold): each is tried until the level shrinks
# enough. Once every cluster is one node, no edge is stiff in all directions, so the mean must do.
WEAKEST, MEAN = 0, 1
RULES = ((WEAKEST, 0.3), (MEAN, 0.3), (MEAN, 0.05), (MEAN, 0.0))
# Asking for more merges nodes that do not move as one; asking for less makes needless levels.
LEAST_SHRINKAGE = 1.8


@kernel
def choose_aggregates(
    width: Width,
    starts: Nodes,
    tails: Nodes,
    heads: Nodes,
    masses: Singles,
    weights: Singles,
    labels: Labels,
) -> int:
    """Label own nodes by the first rule that leaves few enough aggregates, and count those."""
    n = len(masses)
    strengths, nodes = np.empty((len(tails), 2), np.float32), np.zeros((len(labels), 2), np.float32)
    edge_strengths(width, tails, heads, masses, weights, strengths, nodes)
    best, hosts, count = np.empty(n, np.float32), np.empty(n, np.int32), 0
    for kind, threshold in RULES:
        count = aggregate(starts, heads, strengths, kind, nodes, threshold, best, hosts, labels)
        if count * LEAST_SHRINKAGE <= n:
            break
    return count


@inline
def _stiffness(row: Singles, matrices: Singles, index: int) -> tuple[Any, Any]:
    """A lower bound on the least eigenvalue, and the mean one. `row` gives the width."""
    d = len(row)
    mean = squares = np.float32(0)
    for k in range(d):
        mean += np.float32(1 / d) * matrices[index, packed(k, k)]
    for k in range(d):
        for column in range(d):
            entry = matrices[index, packed(k, column)] - (mean if k == column else np.float32(0))
            squares += entry * entry
    return mean - np.sqrt(np.float32((d - 1) / d) * squares), mean


@called
def edge_strengths(
    width: Width,
    tails: Nodes,
    heads: Nodes,
    masses: Singles,
    weights: Singles,
    strengths: Singles,
    nodes: Singles,
) -> None:
    """Each edge's weakest and mean stiffness; each node's greatest mean, and its surplus.

    An unfused edge is stiff across its jump and free along it, so only its least eigenvalue says
    whether its ends move as one. The bound used, from the mean and spread of the eigenvalues, is
    exact for such an edge. The surplus is negative where the smoother suffices, which it does not
    if the mass is soft in some direction, however large its mean.
    """
    row = vector(width, np.float32)
    for i in range(len(masses)):
        nodes[i, 0], nodes[i, 1] = 0, -SMOOTHER_SUFFICES * max(_stiffness(row, masses, i)[0], 0)
    for e in range(len(tails)):
        strengths[e, 0], strengths[e, 1] = _stiffness(row, weights, e)
        mean = strengths[e, 1]
        for end in (tails[e], heads[e]):
            nodes[end, 0] = max(nodes[end, 0], mean)
            nodes[end, 1] += mean


@called
def aggregate(
    starts: Nodes,
    heads: Nodes,
    strengths: Singles,
    kind: int,
    nodes: Singles,
    threshold: float,
    best: Singles,
    hosts: Labels,
    labels: Labels,
) -> int:
    """Label own nodes with their aggregates, or NOWHERE, and count the aggregates.

    An edge is strong for a node if `strengths[e, kind]` reaches `threshold` times that node's
    greatest. Roots take the free neighbours whose edges are strong for both. Then each node left
    over joins its best neighbour's aggregate if that edge is strong for itself: a loose node can
    follow a stiff cluster, but never ties two of them together.
    """
    n, count, bar = len(best), 0, np.float32(threshold)
    for i in range(n):
        labels[i] = UNASSIGNED if nodes[i, 1] > 0 else NOWHERE
        best[i], hosts[i] = bar * nodes[i, 0], UNASSIGNED
    for i in range(n):
        if labels[i] != UNASSIGNED:
            continue
        members = 0
        for e in range(starts[i], starts[i + 1]):
            j, strength = heads[e], strengths[e, kind]
            strong = strength >= max(best[i], bar * nodes[j, 0])
            joins = strong & (labels[j] == UNASSIGNED) & (members < MOST_MEMBERS)
            labels[j] = count if joins else labels[j]
            members += joins
        if members:
            labels[i] = count
            count += 1
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j, strength = heads[e], strengths[e, kind]
            if min(labels[i], labels[j]) == UNASSIGNED:
                loose, host = (
                    (i, labels[j]) if labels[i] == UNASSIGNED else (np.int64(j), labels[i])
                )
                if host >= 0 and strength >= best[loose]:
                    best[loose], hosts[loose] = strength, host
    for i in range(n):
        if labels[i] == UNASSIGNED:
            labels[i] = hosts[i] if hosts[i] >= 0 else count
            count += hosts[i] < 0
    return count
