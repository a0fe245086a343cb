"""Edges in scratch, as links: records of the key ``i * n + j``, i < j, and the squared length."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from graphs.neighbors.blocked.cells import Block
from graphs.neighbors.blocked.plan import Plan
from graphs.neighbors.blocked.search import search_blocks
from graphs.neighbors.blocked.sorting import Run, Span, records
from graphs.neighbors.search.distances import Floats, Ints
from graphs.neighbors.weights import Underflow, weigh, weigh_locally
from storage.arrays.scratch import Piece, Scratch, read_pieces
from storage.machine.jit import kernel


@dataclass(frozen=True)
class Stretch:
    """Consecutive edges of the finished graph."""

    edges: Piece
    squared: Piece

    def weighed(
        self, phi: float | None, reaches: Floats, min_weight: float, scratch: Scratch
    ) -> tuple[Piece, Underflow]:
        weights = np.array(self.squared[:])
        if phi is None:
            underflow = weigh_locally(weights, self.edges[:], reaches, min_weight)
        else:
            underflow = weigh(weights, phi, min_weight)
        return scratch.keep(weights), underflow


def link_run(keys: Ints, squared: Floats, plan: Plan, scratch: Scratch) -> Run:
    """Keep each link once, in order."""
    order = _first_of_each(keys)
    return Run.of(records(keys[order], squared[order]), plan.spacing * plan.width, scratch)


def link_block(
    blocks: Sequence[Block],
    home: int,
    k: int,
    copies: Sequence[Piece],
    plan: Plan,
    scratch: Scratch,
) -> tuple[list[Run], Piece]:
    """The links that a block's rows choose, and records of each point's row and squared reach."""
    n, own = plan.n, blocks[home].names[:] % plan.n
    if k:
        found, squared = search_blocks(blocks, home, k)
    else:
        found, squared = np.empty((1, 0), np.int64), np.empty((1, 0))
    reaches = scratch.keep(records(own, squared.max(axis=1, initial=0.0)))
    found %= n
    later = _later_copies(copies, own, found, n)
    ends = np.cumsum(1 + later.searchsorted((own + 1) * n) - later.searchsorted(own * n))
    # With their copies, the points may stand for several times the rows that a task can hold.
    cuts = ends.searchsorted(np.arange(0, ends[-1], plan.rows), side="right")
    runs = []
    for start, stop in pairwise(np.unique([*cuts, len(own)])):
        size = (ends[stop - 1] - (ends[start - 1] if start else 0), plan.width)
        keys, lengths, part = np.empty(size, np.int64), np.empty(size), slice(start, stop)
        _choose_rows(own[part], found[part], squared[part], later, n, keys, lengths)
        runs.append(link_run(keys.ravel(), lengths.ravel(), plan, scratch))
    return runs, reaches


def merge_links(spans: Sequence[Span], n: int, scratch: Scratch, work: Scratch) -> Stretch:
    """The edges of a range of keys, in `scratch`, and their squared lengths, in `work`."""
    links = read_pieces([span.read() for span in spans])
    order = _first_of_each(links["key"])
    keys, squared = links["key"][order], links["value"][order]
    del links, order
    return Stretch(scratch.keep(key_edges(keys, n)), work.keep(squared))


def key_edges(keys: Ints, n: int) -> Ints:
    """The pairs (i, j) of the keys ``i * n + j``."""
    edges = np.empty((len(keys), 2), np.int64)
    np.divmod(keys, n, out=(edges[:, 0], edges[:, 1]))
    return edges


def _first_of_each(keys: Ints) -> Ints:
    """Where to find each distinct key, in rising order."""
    order = np.argsort(keys)
    keys = keys[order]
    is_new = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    del keys
    return order[is_new]


def _later_copies(copies: Sequence[Piece], own: Ints, found: Ints, n: int) -> Ints:
    """Those of the slabs' `copies` whose lowest row is in `own` or `found`, sorted."""
    kept = [np.empty(0, np.int64)]
    if copies:
        wanted = np.concatenate([own, found.ravel()])
        wanted.sort()
        for piece in copies:
            later = piece[:]
            lowest = later // n
            kept.append(later[wanted.take(wanted.searchsorted(lowest), mode="clip") == lowest])
    return np.sort(np.concatenate(kept))


@kernel
def _choose_rows(
    own: Ints, found: Ints, squared: Floats, later: Ints, n: int, keys: Ints, lengths: Floats
) -> None:
    """Give each row its links: to its own copies, then to the rows of its point's neighbours.

    Points are given by their lowest rows.
    """
    place, width = 0, keys.shape[1]
    for point in range(len(own)):
        row, next_own = own[point], np.searchsorted(later, own[point] * n)
        while row >= 0:
            filled = 0
            for rank in range(-1, found.shape[1]):
                source = own[point] if rank < 0 else found[point, rank]
                other, at = source, np.searchsorted(later, source * n)
                while filled < width and other >= 0:
                    if other != row:
                        keys[place, filled] = min(row, other) * n + max(row, other)
                        lengths[place, filled] = 0.0 if rank < 0 else squared[point, rank]
                        filled += 1
                    other, at = _copy_at(later, at, source, n), at + 1
            row, next_own, place = _copy_at(later, next_own, own[point], n), next_own + 1, place + 1


@kernel(inline="always")
def _copy_at(later: Ints, at: int, lowest: int, n: int) -> int:
    """The row at this place, or −1 if it is no copy of `lowest`."""
    return later[at] - lowest * n if at < len(later) and later[at] < (lowest + 1) * n else -1
