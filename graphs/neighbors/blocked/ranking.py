"""Sorting the rows, to merge repeats and to give each distinct point a name that settles ties.

A point's name is ``rank * n + row``: ranks rise in lexicographic order, and the row is the lowest
that holds the point. A slab is a range of that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.blocked.links import link_run
from graphs.neighbors.blocked.plan import Plan
from graphs.neighbors.blocked.sorting import Run, Span, records
from graphs.neighbors.repeats import Distinct, distinct_points, keyed_points, sort_keys
from graphs.neighbors.search.distances import Floats, Ints
from graphs.partition.bisection import Bisection, locate
from storage.arrays.scratch import Piece, Scratch, read_pieces
from storage.tables.points import Points


@dataclass(frozen=True)
class Slab:
    """What a range of the sorted rows leaves in scratch.

    Attributes
    ----------
    cells
        For each cell of space, records of a name and a point.
    copies
        ``lowest row * n + row`` for the later rows of each point, up to `width` of them.
    links
        The edges of any rows after those. No other row chooses them.
    """

    cells: list[Piece]
    copies: Piece
    links: list[Run]


def sort_rows(
    points: Points, start: int, stop: int, plan: Plan, scratch: Scratch
) -> tuple[Run, Floats]:
    """A run of records of a point's key and its row, and the box around the points."""
    values = points.read(start, stop)
    box = np.stack([values.min(axis=0), values.max(axis=0)])
    order = distinct_points(values).rows
    values = values.take(order, axis=0)
    return Run.of(records(sort_keys(values), start + order), plan.spacing, scratch), box


def rank_slab(
    spans: Sequence[Span],
    first_rank: int,
    cuts: Bisection | int,
    n_cells: int,
    plan: Plan,
    scratch: Scratch,
) -> Slab:
    """Name a slab's distinct points, and deal them to their cells."""
    held: list[NDArray] = []
    links: list[Run] = []
    for span in spans:
        # One point may have any number of copies. Runs come in the order of their rows, so the
        # first copies are known as soon as they are seen, and the rest need not be kept.
        if sum(map(len, held)) > plan.rows:
            merged = _merged(held, plan, scratch, links)
            keys = np.repeat(sort_keys(merged.points), np.diff(merged.starts))
            held.append(records(keys, merged.rows))
            del merged, keys
        held.append(span.read())
    if not sum(map(len, held)):
        return Slab([np.empty(0)] * n_cells, np.empty(0), links)
    distinct = _merged(held, plan, scratch, links)
    lowest = np.repeat(distinct.first_rows, np.diff(distinct.starts))
    copies = (lowest * plan.n + distinct.rows)[lowest != distinct.rows]
    cells = locate(cuts, distinct.points)
    order = np.argsort(cells, kind="stable")
    names = (first_rank + order) * plan.n + distinct.first_rows[order]
    bounds = np.searchsorted(cells[order], np.arange(n_cells + 1))
    dealt = scratch.split(records(names, distinct.points.take(order, axis=0)), bounds)
    return Slab(dealt, scratch.keep(copies), links)


def _merged(held: list[NDArray], plan: Plan, scratch: Scratch, links: list[Run]) -> Distinct:
    """Empty `held` into distinct points with their first rows. Other rows' edges go to `links`."""
    joined = read_pieces(held)
    held.clear()
    rows, points = joined["value"].copy(), keyed_points(joined["key"])
    del joined
    distinct = distinct_points(points)
    rows, counts = rows[distinct.rows], np.diff(distinct.starts)
    starts = np.repeat(distinct.starts[:-1], counts)
    is_late = np.arange(len(rows)) - starts > plan.width
    late = np.flatnonzero(is_late)
    for first in range(0, len(late), plan.rows):
        places = late[first : first + plan.rows, None]
        keys: Ints = (rows[starts[places] + np.arange(plan.width)] * plan.n + rows[places]).ravel()
        links.append(link_run(keys, np.zeros(len(keys)), plan, scratch))
    kept = np.cumsum(np.minimum(counts, plan.width + 1))
    return Distinct(distinct.points, rows[~is_late], np.concatenate([[0], kept]))
