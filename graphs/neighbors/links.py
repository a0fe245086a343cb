"""From lists of neighbours to weighted edges.

A *link* is the key ``i * n + j`` of an edge, i < j, with its squared length. A row's *reach* is its
squared distance to the furthest in its list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphs.neighbors.plan import Plan
from graphs.neighbors.search.distances import NOBODY, Floats, Ints
from graphs.neighbors.sorting import Run, Span, read_spans
from graphs.neighbors.weights import Underflow, Weighing
from storage.arrays.scratch import Piece, Scratch
from storage.machine.jit import kernel


class RowLists(NamedTuple):
    """Each of some `rows` has the rows `found`, nearest first, and then perhaps ``NOBODY``."""

    rows: Ints
    found: Ints
    squared: Floats


@dataclass(frozen=True)
class Linked:
    """What some rows chose, their reaches by row, and which of the wanted keys are among those."""

    links: list[Run]
    reaches: Run
    hits: Ints


@dataclass(frozen=True)
class Linking:
    """Turns lists of distinct points, each given by its lowest row, into the links of all rows.

    `copies` are those of the slabs. Recall is measured on the sorted keys that are `wanted`.
    """

    plan: Plan
    scratch: Scratch
    copies: Sequence[Piece]
    wanted: Ints

    def __call__(self, lists: RowLists) -> Linked:
        (own, found, squared), plan, n = lists, self.plan, self.plan.n
        later = self._later_copies(own, found)
        firsts = later.searchsorted(own * n)
        counts = later.searchsorted((own + 1) * n) - firsts
        ends, runs = np.cumsum(1 + counts), []
        # With their copies, the points may stand for several times the rows that a task can hold.
        cuts = ends.searchsorted(np.arange(0, ends[-1], plan.rows), side="right")
        for start, stop in pairwise(np.unique([*cuts, len(own)])):
            size = (ends[stop - 1] - (ends[start - 1] if start else 0)) * plan.width
            keys, lengths, part = np.empty(size, np.int64), np.empty(size), slice(start, stop)
            size = _choose(
                own[part], found[part], squared[part], later, n, plan.width, keys, lengths
            )
            runs.append(link_run(keys[:size], lengths[:size], plan, self.scratch))

        last = (found != NOBODY).sum(axis=1) - 1
        reaches = np.zeros(len(own))
        reaches[last >= 0] = squared[last >= 0, last[last >= 0]]
        places = np.arange(counts.sum()) + np.repeat(firsts + counts - np.cumsum(counts), counts)
        rows, reaches = np.r_[own, later[places] % n], np.r_[reaches, np.repeat(reaches, counts)]
        order = np.argsort(rows)
        by_row = Run.of(rows[order], reaches[order], plan.spacing, self.scratch)
        return Linked(runs, by_row, self._hits(own, found))

    def _later_copies(self, own: Ints, found: Ints) -> Ints:
        """Those of the `copies` whose lowest row is in `own` or `found`, sorted."""
        kept = [np.empty(0, np.int64)]
        if self.copies:
            wanted = np.concatenate([own, found.ravel()])
            wanted.sort()
            for piece in self.copies:
                later = piece[:]
                kept.append(later[is_among(later // self.plan.n, wanted)])
        return np.sort(np.concatenate(kept))

    def _hits(self, own: Ints, found: Ints) -> Ints:
        if not len(self.wanted):
            return self.wanted
        some = np.isin(own, np.divmod(self.wanted, self.plan.n))
        own, found = own[some, None], found[some]
        keys = (np.minimum(own, found) * self.plan.n + np.maximum(own, found)).ravel()
        return keys[is_among(keys, self.wanted)]


def is_among(values: Ints, ordered: Ints) -> np.ndarray:
    return ordered.take(ordered.searchsorted(values), mode="clip") == values


def link_run(keys: Ints, squared: Floats, plan: Plan, scratch: Scratch) -> Run:
    """Keep each link once, in order."""
    return Run.of(*_once_each(keys, squared), plan.spacing * max(plan.width, 1), scratch)


def place_reaches(spans: Sequence[Span], rows: slice, scratch: Scratch) -> Piece:
    """Those of a range of rows. A copy that no list stands for has edges of length 0, and 0."""
    reaches = np.zeros(rows.stop - rows.start)
    for span in spans:
        own, values = span.read()
        reaches[own - rows.start] = values
    return scratch.keep(reaches)


def merge_links(
    spans: Sequence[Span], reaches: Sequence[Piece], weighing: Weighing, n: int, scratch: Scratch
) -> tuple[Piece, Piece, Underflow]:
    """The edges and weights of a range of keys. The `reaches` are those of all rows, in order."""
    keys, weights = _once_each(*read_spans(spans))
    edges = key_edges(keys, n)
    del keys
    widths, first = np.zeros(len(edges)), 0
    for piece in reaches:
        # No end is below the first edge's.
        if len(edges) and first + len(piece) > edges[0, 0]:
            _add_reaches(edges, piece[:], first, widths)
        first += len(piece)
    underflow = weighing(weights, widths)
    return scratch.keep(edges), scratch.keep(weights), underflow


def key_edges(keys: Ints, n: int) -> Ints:
    """The pairs (i, j) of the keys ``i * n + j``."""
    edges = np.empty((len(keys), 2), np.int64)
    np.floor_divide(keys, n, out=edges[:, 0])
    np.subtract(keys, edges[:, 0] * n, out=edges[:, 1])
    return edges


def _once_each(keys: Ints, squared: Floats) -> tuple[Ints, Floats]:
    """The distinct keys in rising order, each with its least length."""
    out = np.empty(len(keys), np.int64), np.empty(len(keys))
    count = _take_least(keys, squared, _order_of(keys), *out)
    for array in out:
        array.resize(count, refcheck=False)
    return out


def _order_of(keys: Ints) -> Ints:
    """`argsort`, which is three times as slow as sorting each key with its place, if both fit."""
    bits = len(keys).bit_length()
    if not len(keys) or int(np.ptp(keys)).bit_length() + bits > 63:
        return np.argsort(keys)
    order = keys - keys.min()
    order <<= bits
    order |= np.arange(len(keys))
    order.sort()
    order &= (1 << bits) - 1
    return order


@kernel(_nrt=False)
def _take_least(keys: Ints, squared: Floats, order: Ints, kept: Ints, least: Floats) -> int:
    for place in range(len(order)):
        kept[place], least[place] = keys[order[place]], squared[order[place]]
    count = min(len(order), 1)
    for place in range(1, len(order)):
        key, length = kept[place], least[place]
        same = key == kept[count - 1]
        count += 1 - same
        kept[count - 1], least[count - 1] = key, min(length, least[count - 1]) if same else length
    return count


@kernel(_nrt=False)
def _add_reaches(edges: Ints, reaches: Floats, first: int, widths: Floats) -> None:
    for e in range(len(edges)):
        for end in range(2):
            if 0 <= edges[e, end] - first < len(reaches):
                widths[e] += reaches[edges[e, end] - first]


@kernel(_nrt=False)
def _choose(
    own: Ints,
    found: Ints,
    squared: Floats,
    later: Ints,
    n: int,
    width: int,
    keys: Ints,
    lengths: Floats,
) -> int:
    """Give each row its links: to its own copies, then to the rows of its point's neighbours."""
    count = 0
    for point in range(len(own)):
        row, next_own = own[point], _first_copy(later, own[point], n)
        while row >= 0:
            full = count + width
            for rank in range(-1, found.shape[1]):
                source = own[point] if rank < 0 else found[point, rank]
                if source == NOBODY:
                    break
                other, at = source, _first_copy(later, source, n)
                while count < full and other >= 0:
                    if other != row:
                        keys[count] = min(row, other) * n + max(row, other)
                        lengths[count] = 0.0 if rank < 0 else squared[point, rank]
                        count += 1
                    other, at = _copy_at(later, at, source, n), at + 1
            row, next_own = _copy_at(later, next_own, own[point], n), next_own + 1
    return count


@kernel(_nrt=False)
def _first_copy(later: Ints, lowest: int, n: int) -> int:
    """Where this row's copies would start. Numba's `searchsorted` takes a second to compile."""
    low, size = 0, len(later)
    while size > 1:
        low += (later[low + (size >> 1) - 1] < lowest * n) * (size >> 1)
        size -= size >> 1
    return low + (size == 1 and later[low] < lowest * n)


@kernel(_nrt=False, inline="always")
def _copy_at(later: Ints, at: int, lowest: int, n: int) -> int:
    """The row at this place, or −1 if it is no copy of `lowest`."""
    return later[at] - lowest * n if at < len(later) and later[at] < (lowest + 1) * n else -1
