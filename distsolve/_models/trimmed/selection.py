"""Cutting the K edges of greatest score, wherever they are, by a radix selection.

An edge's key is its score and then its two rows, so that of equal scores the earlier pair wins,
however the nodes are divided. Blocks count their keys by one digit at a time, and send only those
counts. An edge between two blocks is counted and decided by the one with the lower number.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles
from distsolve._parallel.objects import Distributed
from distsolve._solvers.block import Block

Counts = NDArray[np.int64]
Flags = NDArray[np.bool_]

# The first digit is a score's sign and exponent. Two more usually tell the K-th from the next.
DIGIT_VALUES = 2**12
# Each digit's word of the key, and its place there.
DIGITS = [(word, shift) for word in (0, 1) for shift in (52, 40, 28, 16, 4, 0)]


class Trimming:
    """Sets the blocks' weights to 0 on the edges that are cut, and to 1 on the rest."""

    def __init__(self, blocks: Distributed[Block]) -> None:
        self._parts = blocks.derive(_Ranking)
        blocks.executor.end_round()
        self._parts.queue(_Ranking.name_edges)

    def cut(self, count: int, score: Callable[..., Doubles], *args: Any) -> int:
        """Cut the `count` edges of greatest ``score(block, *args)``. Returns how many are new."""
        return self._parts.executor.collective(self._select, count, score, *args)

    def _select(self, count: int, score: Callable[..., Doubles], *args: Any) -> int:
        parts = self._parts
        parts.queue(_Ranking.begin, score, *args)
        for word, shift in DIGITS:
            counts = parts.sum(_Ranking.count, word, shift)
            at_least = np.cumsum(counts[::-1])[::-1]
            digit = max(int(np.count_nonzero(at_least >= count)) - 1, 0)
            count -= at_least[digit] - counts[digit]
            parts.queue(_Ranking.narrow, word, shift, digit)
            if count == 0 or count >= counts[digit]:
                break
        return parts.sum(_Ranking.decide, count > 0)

    def count(self, test: Callable[[Block], Flags]) -> int:
        """The number of edges that pass."""
        return self._parts.sum(_Ranking.passing, test)


class _Ranking:
    """A block's keys, and those of its edges whose digits so far are the K-th greatest key's."""

    def __init__(self, block: Block) -> None:
        self._block, graph, subdomain = block, block.graph, block.subdomain
        self._rows = subdomain.zeros(graph.n_rows, np.uint64)
        rows, nodes = block.numbering
        self._rows[nodes] = rows
        subdomain.exchange(graph.halo, self._rows)
        self._keys = subdomain.zeros((2, graph.n_edges), np.uint64)
        self._owned, self._tied, self._chosen = subdomain.zeros((3, graph.n_edges), bool)

    def name_edges(self) -> None:
        graph, subdomain = self._block.graph, self._block.subdomain
        ends = self._rows[graph.tails], self._rows[graph.heads]
        self._keys[1] = ~(np.minimum(*ends) << np.uint64(32) | np.maximum(*ends))
        self._owned.fill(True)
        # The edges shared with each other block, in an order that both know.
        self._shared, heads = {}, graph.heads[graph.n_interior :]
        for other, _, ghosts in graph.halo.links():
            edges = graph.n_interior + np.flatnonzero(
                (ghosts.start <= heads) & (heads < ghosts.stop)
            )
            self._shared[other] = subdomain.keep(edges[np.argsort(self._keys[1, edges])])
            self._owned[edges] = subdomain.number < other

    def begin(self, score: Callable[..., Doubles], *args: Any) -> None:
        bits = (score(self._block, *args) + 0.0).view(np.int64)
        # Floats sort as their bits do, once the sign is flipped, and all the bits if it was set.
        self._keys[0] = (bits ^ (bits >> 63 | np.int64(-(2**63)))).view(np.uint64)
        self._tied[:], self._chosen[:] = self._owned, False

    def count(self, word: int, shift: int) -> Counts:
        return np.bincount(self._digits(word, shift), minlength=DIGIT_VALUES)

    def narrow(self, word: int, shift: int, digit: int) -> None:
        digits, tied = self._digits(word, shift), np.flatnonzero(self._tied)
        self._chosen[tied], self._tied[tied] = digits > digit, digits == digit

    def decide(self, with_tied: bool) -> int:
        """Set the weights, and count the new cuts. Other blocks' decisions come next round."""
        block, chosen = self._block, self._chosen | (self._tied & with_tied)
        new = int(np.count_nonzero(chosen & (block.weights > 0)))
        block.weights[:] = ~chosen
        for other, edges in self._shared.items():
            if other > block.subdomain.number:
                block.subdomain.send(other, ~chosen[edges])
            else:
                block.subdomain.expect(other, block.weights, edges)
        return new

    def passing(self, test: Callable[[Block], Flags]) -> int:
        return int(np.count_nonzero(test(self._block) & self._owned))

    def _digits(self, word: int, shift: int) -> Counts:
        return self._keys[word][self._tied].view(np.int64) >> shift & (DIGIT_VALUES - 1)
