"""A multilevel partition of a graph that is too large for METIS on one rank.

The ranks contract the clusters that label propagation finds, until the graph is small. The first
rank cuts that with METIS, and label propagation refines the cut at each level on the way back.
This is the scheme of Meyerhenke, Sanders and Schulz, "Parallel graph partitioning for complex
networks" (2017). The edges stay in the ranks' scratch, and each rank has a few numbers for every
node. The outcome does not depend on the number of ranks.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._runtime.layout.shuffle import shuffle
from distsolve._runtime.layout.stripes import Stripe
from graphs.partition import propagation
from graphs.partition.bisection import weighted_metis_owners
from graphs.partition.blocks import Ints, Owners
from graphs.partition.propagation import BATCHES, by_tail, make_arcs, merged
from graphs.partition.subgraph import Labels
from storage.arrays.scratch import Piece, Scratch, read_pieces

CLUSTERING_SWEEPS, REFINING_SWEEPS = 3, 6
# A cluster weighs at most this many mean nodes. Larger ones leave a ragged cut.
CLUSTER_NODES = 12
# And at most this share of a block, so that METIS can still balance the blocks.
CLUSTER_SHARE = 1 / 16
# A block's weight over the mean. This is METIS's own allowance.
IMBALANCE = 1.03
# A level that keeps this share of the nodes is not worth another.
STALLED = 0.95
BLOCK_SALT, BATCH_SALT = 0, 1


@dataclass(frozen=True)
class Level:
    """A graph: this rank's pieces of each batch of its arcs, and every node's weight."""

    batches: list[list[Piece]]
    weights: Ints
    n_edges: int


def multilevel_owners(stripe: Stripe, n: int, most_edges: float) -> Owners | None:
    """Each node's block, or None if no contraction has as few as `most_edges` edges."""
    edges, count = stripe.arrays["edges"], stripe.rank.count

    def both_ways(run: slice) -> NDArray:
        ends = edges[run]
        return make_arcs(ends.ravel(), ends[:, ::-1].ravel(), 1)

    with closing(stripe.scratch.subfolder()) as scratch:
        batches, n_edges = _distribute(stripe, both_ways, stripe.runs("edges", 4), scratch)
        levels, maps = [Level(batches, _work(stripe, batches, n), n_edges)], []
        while max((fine := levels[-1]).n_edges, len(fine.weights)) > most_edges:
            clusters = _cluster(stripe, fine)
            weights = np.bincount(clusters, fine.weights).astype(np.int64)
            if len(weights) > STALLED * len(fine.weights):
                return None
            pieces = [piece for batch in fine.batches for piece in batch]
            batches, n_edges = _distribute(stripe, partial(_contract, clusters), pieces, scratch)
            levels.append(Level(batches, weights, n_edges))
            maps.append(clusters)

        labels = _cut(stripe, levels.pop())
        while levels:
            level, labels = levels.pop(), labels[maps.pop()]
            sizes = np.bincount(labels, level.weights, count).astype(np.int64)
            _propagate(stripe, level, labels, sizes, int(IMBALANCE * sizes.mean()), REFINING_SWEEPS)
    return labels.astype(np.uint16)


def _distribute(
    stripe: Stripe, read: Callable[[Any], NDArray], items: Sequence[Any], scratch: Scratch
) -> tuple[list[list[Piece]], int]:
    """Bring each node's arcs together, in as many parts as blocks. Also counts the edges."""

    def sort(item: Any) -> tuple[dict[str, NDArray], Ints]:
        arcs, bounds = by_tail(read(item), stripe.rank.count, BLOCK_SALT)
        return {"arcs": arcs}, bounds

    def settle(block: int) -> list[Piece]:
        arcs, bounds = by_tail(read_pieces(arrived.pop(block)["arcs"]), BATCHES, BATCH_SALT)
        return [scratch.keep(merged(arcs[start:stop])) for start, stop in pairwise(bounds)]

    with closing(scratch.subfolder()) as incoming:
        arrived = shuffle(stripe, sort, items, incoming)
        parts = stripe.map(settle, stripe.blocks)
    n_arcs = sum(stripe.rank.allgather(sum(len(piece) for part in parts for piece in part)))
    return [list(batch) for batch in zip(*parts, strict=True)], n_arcs // 2


def _gathered(stripe: Stripe, rows: Callable[[Piece], NDArray], batch: list[Piece]) -> NDArray:
    """What every rank makes of its pieces of a batch."""
    return np.concatenate(stripe.rank.allgather(np.concatenate(stripe.map(rows, batch))))


def _work(stripe: Stripe, batches: list[list[Piece]], n: int) -> Ints:
    """One for each node, and one for each of its neighbours."""

    def degrees(piece: Piece) -> NDArray:
        return np.column_stack(np.unique(piece[:]["tail"], return_counts=True))

    weights = np.ones(n, np.int64)
    for batch in batches:
        nodes, counts = _gathered(stripe, degrees, batch).T
        weights[nodes] += counts
    return weights


def _proposals(
    stripe: Stripe, level: Level, labels: Labels, sizes: Ints, bound: int, salt: int
) -> Iterator[Labels]:
    def moves(piece: Piece) -> Labels:
        return propagation.propose(piece[:], labels, level.weights, sizes, bound, salt)

    return (_gathered(stripe, moves, batch) for batch in level.batches)


def _propagate(
    stripe: Stripe, level: Level, labels: Labels, sizes: Ints, bound: int, sweeps: int
) -> None:
    for sweep in range(sweeps):
        for moves in _proposals(stripe, level, labels, sizes, bound, sweep):
            propagation.accept(moves, labels, level.weights, sizes, bound)


def _cluster(stripe: Stripe, level: Level) -> Labels:
    """Each node's cluster, numbered from 0."""
    n, total = len(level.weights), int(level.weights.sum())
    bound = int(total * min(CLUSTER_NODES / n, CLUSTER_SHARE / stripe.rank.count))
    labels, sizes = np.arange(n, dtype=np.int32), level.weights.copy()
    _propagate(stripe, level, labels, sizes, bound, CLUSTERING_SWEEPS)
    if 2 * np.count_nonzero(sizes) > n:
        favourites = np.full(n, -1, np.int32)
        for moves in _proposals(stripe, level, labels, sizes, total, 0):
            favourites[moves[:, 0]] = moves[:, 1]
        propagation.join_singletons(favourites, labels, level.weights, sizes, bound)
    return (np.cumsum(sizes > 0, dtype=np.int32) - np.int32(1))[labels]


def _contract(clusters: Labels, piece: Piece) -> NDArray:
    arcs = piece[:]
    tails, heads = clusters[arcs["tail"]], clusters[arcs["head"]]
    between = np.flatnonzero(tails != heads)
    return make_arcs(tails[between], heads[between], arcs["weight"][between])


def _cut(stripe: Stripe, level: Level) -> Labels:
    parts = stripe.gather(read_pieces([piece for batch in level.batches for piece in batch]))
    owners = None
    if parts:
        owners = weighted_metis_owners(merged(read_pieces(parts)), level.weights, stripe.rank.count)
    return stripe.broadcast(owners).astype(np.int32)
