"""Finding the clusters across blocks, and numbering them in order of first appearance.

Points are one cluster exactly when their centroids are identical, even with no edge between. A
*piece* is a cluster within one block, and a 128-bit hash stands for its centre. Pieces go to the
rank that their hash selects, where equal ones meet. Each cluster's first row then goes to the rank
for that range of rows, which counts the first rows before it. That count is the label.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsolve._parallel.objects import Call, Distributed
from distsolve._parallel.rank import Rank, rank_of
from graphs.partition.blocks import Ints
from graphs.partition.subgraph import Labels

Hashes = NDArray[np.uint64]

# The label of a point whose cluster is too small to count.
STRAY = -1


class Pieces(NamedTuple):
    """For each of a block's clusters: its centre's hash, its first row, and its number of rows."""

    hashes: Hashes
    first_rows: Labels
    sizes: Labels


def number_clusters(
    describe: Callable[..., Pieces], target: Distributed[Any], arg: Any, n_rows: int, least: int
) -> tuple[Distributed[Labels], int]:
    """A collective: each piece's label, and the number of clusters of at least `least` rows.

    ``describe(part, arg)`` gives the pieces of the block that has this part of `target`.
    """
    rank = rank_of(target)
    found = rank.run_here(Call(describe, target, (arg,)))
    blocks, counts = list(found), [len(pieces.sizes) for pieces in found.values()]
    hashes, first_rows, sizes = zip(*found.values(), strict=True)
    del found
    held = [np.concatenate(hashes)]
    del hashes

    by_hash = _Shuffle(rank, lambda ranks: held[0][:, 1] % np.uint64(ranks))
    held[0] = by_hash.send(held[0])
    clusters, count = _group(held)
    firsts = np.full(count, n_rows, np.int32)
    np.minimum.at(firsts, clusters, by_hash.send(np.concatenate(first_rows)))
    counted: Any = slice(None)
    if least > 1:
        counted = np.bincount(clusters, by_hash.send(np.concatenate(sizes)), count) >= least
    del first_rows, sizes

    labels = np.full(count, STRAY, np.int32)
    labels[counted], total = _count_earlier(rank, firsts[counted], n_rows)
    shares = np.split(by_hash.reply(labels[clusters]), np.cumsum(counts[:-1], dtype=int))
    return rank.scatter(dict(zip(blocks, shares, strict=True))), total


class _Shuffle:
    """Each of a rank's items goes to some rank, and an answer to it comes back.

    `destinations` is given the number of ranks, unless there is only one.
    """

    def __init__(self, rank: Rank, destinations: Callable[[int], NDArray]) -> None:
        self._rank, self._ranks = rank, rank.everyone.ranks
        if len(self._ranks) > 1:
            to = destinations(len(self._ranks)).astype(np.uint16)
            self._order = np.argsort(to, kind="stable")
            self._sent = np.bincount(to, minlength=len(self._ranks))

    def send(self, values: NDArray) -> NDArray:
        if len(self._ranks) == 1:
            return values
        received = self._all_to_all(values.take(self._order, axis=0), self._sent)
        self._received = np.array([len(part) for part in received])
        return np.concatenate(received)

    def reply(self, answers: NDArray) -> NDArray:
        if len(self._ranks) == 1:
            return answers
        out = np.empty(len(self._order), answers.dtype)
        out[self._order] = np.concatenate(self._all_to_all(answers, self._received))
        return out

    def _all_to_all(self, values: NDArray, counts: Ints) -> list[NDArray]:
        outgoing = dict(enumerate(np.split(values, np.cumsum(counts[:-1]))))
        received = self._rank.exchange(outgoing, self._ranks)
        return [received[source] for source in self._ranks]


def _group(held: list[Hashes]) -> tuple[Labels, int]:
    """A number for each hash that equal ones share, and how many there are. Empties the list."""
    hashes = held.pop()
    order = np.argsort(hashes[:, 0])
    differs = np.zeros(len(order), bool)
    for column in hashes.T:
        column = column[order]
        differs[1:] |= column[1:] != column[:-1]
    del hashes, column
    groups = np.empty(len(order), np.int32)
    groups[order] = np.cumsum(differs, dtype=np.int32)
    return groups, int(groups.max(initial=-1)) + 1


def _count_earlier(rank: Rank, rows: Labels, n_rows: int) -> tuple[Labels, int]:
    """All ranks give distinct rows. For each of this rank's, how many are less; and the total."""
    span = -(-n_rows // len(rank.everyone.ranks))
    by_row = _Shuffle(rank, lambda _: rows // span)
    places = by_row.send(rows) % span
    present = np.zeros(span, np.int32)
    present[places] = 1
    totals = rank.allgather(len(places))
    earlier = np.cumsum(present, out=present)[places] + (sum(totals[: rank.number]) - 1)
    return by_row.reply(earlier), sum(totals)
