"""Nested groups that agree with many partitions of a graph, into many numbers of groups.

The best partitions into K and K + 1 groups are seldom nested, and merging greedily makes early
mistakes that nothing undoes. So partitions are found for a geometric series of counts, and the
nodes are merged by how often those put them together. With K groups left, partition p has the say

    v_p = contrast_p² exp(−½ (log(K_p / K) / spread)²)

and the next two groups to merge, of sizes a and b, have the least

    (1 − agreement) (a b / (a + b))^evenness

The agreement is the v-weighted share of their pairs of points that share a group. With no evenness,
that is average linkage on the co-association matrix of Fred and Jain, "Combining multiple
clusterings using evidence accumulation" (2005). Jeub, Sporns and Fortunato, "Multiresolution
consensus clustering in networks" (2018), pool scales in a like way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphs.cuts.adjacency import Adjacency, Floats, Ints, contract
from graphs.cuts.moves import Objective, merge_batches, pieces
from graphs.cuts.multilevel import cycle
from graphs.partition.subgraph import Labels
from storage.machine.jit import kernel

COUNT_RATIO = 1.2  # Between the counts of one partition and the next.
MOST_GROUPS = 256  # Finer groups than these are merged greedily.
MOST_ATOMS = 2000  # The side of the largest matrix of agreements.
COARSER_SPREAD = 1.0  # Coarser partitions have a say from afar, which avoids merges to regret.
FINER_SPREAD = 0.3
EVEN_GROWTH = 1.5  # With no structure, in the plane, the cut of K groups grows as this power of K.
MOST_CONTRAST = 30.0
LEAST_SAY = 1e-3


class Partition(NamedTuple):
    """`contrast` is how much faster than usual the cut grows with more groups, and at least 1."""

    n_groups: int
    labels: Labels
    contrast: float


def partitions(graph: Adjacency, objective: Objective, rng: np.random.Generator) -> list[Partition]:
    """Of a connected graph, from the finest to two groups.

    The objective's balance is taken as a multiple of the share of the weight that is cut.
    """
    most = min(MOST_GROUPS, len(graph.sizes) - 1, max(int(graph.sizes.sum() / objective.least), 2))
    counts = [2] if most >= 2 else []
    while counts and counts[-1] < most:
        counts.append(min(max(counts[-1] + 1, int(counts[-1] * COUNT_RATIO)), most))
    found: list[Partition] = []
    share = finer_cost = 0.0
    for count in reversed(counts):
        own = objective._replace(balance=objective.balance * share)
        labels = cycle(graph, count, own, rng).labels
        groups = contract(graph, labels, count)
        cuts = np.add.reduceat(groups.weights, groups.starts[:-1])
        share = cuts.sum() / groups.volumes.sum()
        cost = ((cuts + objective.prior) / groups.volumes).sum() / count**EVEN_GROWTH
        found.append(Partition(count, labels, min(max(finer_cost / cost, 1.0), MOST_CONTRAST)))
        finer_cost = cost
    return found


def nest(
    graph: Adjacency, found: Sequence[Partition], evenness: float, objective: Objective
) -> Ints:
    """The order of the merges: row k has a node from each of the two groups that merge k-th.

    Groups under the objective's least size merge first.
    """
    groups, count = _atoms(graph, found)
    merges = _within(graph, groups, count, objective)
    counts = np.array([each.n_groups for each in found], int)
    nodes, starts = np.arange(len(groups)), np.cumsum(counts) - counts
    columns = np.array([each.labels for each in found], int).reshape(-1, len(nodes)).T + starts
    members = sparse.csr_array(
        (graph.sizes.repeat(len(found)), (nodes.repeat(len(found)), columns.ravel())),
        (len(nodes), counts.sum()),
    )
    trust = np.array([each.contrast for each in found]) ** 2
    for target in [*np.unique(counts[counts < count])[::-1], 1]:
        distance = np.log(counts / max(target, 2))
        says = np.exp(-0.5 * (distance / np.where(distance < 0, COARSER_SPREAD, FINER_SPREAD)) ** 2)
        says = np.where(says > LEAST_SAY, says * trust, 0.0)
        says = (says / (says.sum() or 1.0)).repeat(counts)
        sizes = np.bincount(groups, graph.sizes).astype(float)
        shares = sparse.csr_array((1 / sizes[groups], (groups, nodes))) @ members
        agreement = (shares * says @ shares.T).toarray()
        pairs, roots = _link(agreement, sizes, target, evenness, objective.least)
        merges.append(np.unique(groups, return_index=True)[1][pairs])
        groups = np.unique(roots, return_inverse=True)[1].astype(np.int32)[groups]
    return np.concatenate(merges)


def _atoms(graph: Adjacency, found: Sequence[Partition]) -> tuple[Labels, int]:
    """Connected groups that the finest partitions leave whole, and their number."""
    if len(graph.sizes) <= MOST_GROUPS + 1:
        return np.arange(len(graph.sizes), dtype=np.int32), len(graph.sizes)
    most = max(each.n_groups for each in found)
    finest = [each.labels for each in found if each.n_groups == most]
    while True:
        overlay = np.unique(np.column_stack(finest), axis=0, return_inverse=True)[1]
        labels, count = pieces(graph, overlay.ravel().astype(np.int32))
        if count <= MOST_ATOMS or len(finest) == 1:
            return labels, count
        finest.pop()


def _within(graph: Adjacency, atoms: Labels, count: int, objective: Objective) -> list[Ints]:
    """The merges that make the atoms."""
    inside = atoms.repeat(np.diff(graph.starts)) == atoms[graph.neighbors]
    starts = np.concatenate([[0], np.cumsum(inside)])[graph.starts]
    apart = Adjacency(starts, graph.neighbors[inside], graph.weights[inside], *graph[3:])
    # With the edges between atoms gone, only a large prior keeps small groups from lasting.
    objective = Objective(float(graph.volumes.mean()), objective.least)
    merges, nodes = [], np.arange(len(atoms))
    for labels in merge_batches(apart, count, objective):
        firsts = nodes[np.unique(labels, return_index=True)[1]]
        merges.append(np.column_stack([firsts[labels], nodes])[firsts[labels] != nodes])
        nodes = firsts
    return merges


@kernel
def _link(
    agreement: Floats, sizes: Floats, count: int, evenness: float, least: float
) -> tuple[Ints, Ints]:
    """Merge down to `count` groups. Returns the pairs, and the group that each is in at the end."""
    n = len(sizes)
    pairs, roots = np.empty((n - count, 2), np.int64), np.arange(n)
    # Each group's best partner, or −1 if that must be sought again.
    partners, costs = np.full(n, -1, np.int64), np.zeros(n)
    for step in range(n - count):
        a = -1
        for i in range(n):
            if roots[i] == i and partners[i] < 0:
                costs[i] = np.inf
                for j in range(n):
                    if roots[j] == j and j != i:
                        cost = max(1 - agreement[i, j], 0.0) + 1e-9
                        cost *= (sizes[i] * sizes[j] / (sizes[i] + sizes[j])) ** evenness
                        cost *= 1e30 if sizes[i] >= least else 1.0
                        if cost < costs[i]:
                            costs[i], partners[i] = cost, j
            if roots[i] == i and (a < 0 or costs[i] < costs[a]):
                a = i
        b = partners[a]
        pairs[step, 0], pairs[step, 1], share = a, b, sizes[a] / (sizes[a] + sizes[b])
        sizes[a] += sizes[b]
        for k in range(n):
            mean = share * agreement[a, k] + (1 - share) * agreement[b, k]
            agreement[a, k] = agreement[k, a] = mean
            if roots[k] == b:
                roots[k] = a
            if partners[k] == a or partners[k] == b:
                partners[k] = -1
    return pairs, roots
