"""Merging identical rows through scratch. A *slab* is a range of their lexicographic order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from graphs.neighbors.links import key_edges, link_run
from graphs.neighbors.plan import Needs, Plan
from graphs.neighbors.repeats import Distinct, as_points, row_hashes
from graphs.neighbors.search.distances import Floats, Ints
from graphs.neighbors.sorting import Run, Span, key_ranges
from graphs.neighbors.team import team_for, worth_sending
from storage.arrays.scratch import Piece, Scratch
from storage.tables.points import Points


@dataclass(frozen=True)
class Repeats:
    """The rows of a slab that are not the lowest to hold their point.

    Attributes
    ----------
    copies
        ``lowest row * n + row`` for up to `width` of each point's, sorted.
    links
        The edges of any rows after those, to the first `width`. No other row chooses them.
    """

    copies: Piece
    links: list[Run]


def sorted_run(values: Floats, first_row: int, plan: Plan, scratch: Scratch) -> Run:
    """Consecutive rows in lexicographic order, with their numbers."""
    order = Distinct.of(values).rows
    return Run.of(values.take(order, axis=0), first_row + order, plan.spacing, scratch)


def slabs_of(runs: Sequence[Run], plan: Plan) -> Iterator[tuple[list[Span], int]]:
    """Each slab's spans, and a rank for its first point that leaves room for all before."""
    ranges = key_ranges(runs, plan.n // len(runs) + plan.spacing)
    ranks = accumulate((sum(map(len, spans)) for spans in ranges), initial=0)
    return zip(ranges, ranks, strict=False)


def merge_slab(spans: Sequence[Span], plan: Plan, scratch: Scratch) -> tuple[Floats, Ints, Repeats]:
    """A slab's distinct points in order, the lowest row of each, and the other rows."""
    held: list[tuple[Floats, Ints]] = []
    links: list[Run] = []
    for span in spans:
        # One point may have any number of copies. Runs come in the order of their rows, so the
        # first copies are known as soon as they are seen, and the rest need not be kept.
        if sum(len(rows) for _, rows in held) > 1.25 * plan.rows:
            points, kept = _merged(held, plan, scratch, links)
            held.append((np.repeat(points, np.diff(kept.starts), axis=0), kept.rows))
            del points, kept
        held.append(span.read())
    points, kept = _merged(held, plan, scratch, links)
    lowest = np.repeat(kept.first_rows, np.diff(kept.starts))
    copies = np.sort((lowest * plan.n + kept.rows)[lowest != kept.rows])
    return points, kept.first_rows, Repeats(scratch.keep(copies), links)


def later_copies(
    points: Points, client: Any = None, memory_limit: int | None = None, scratch: Any = None
) -> Ints:
    """For each row that repeats a lower one, the lowest and the row. It sorts the rows' hashes."""
    client = client if points.on_disk and worth_sending(*points.shape) else None
    needs = Needs(points, 1, 2, read=False, refusable=False)
    with team_for(needs, client, memory_limit, scratch) as team:
        plan, work = team.plan, team.scratch
        tasks = (partial(_sort_hashes, points, run, plan, work) for run in plan.runs)
        slabs = slabs_of(team.reader(points).run(tasks), plan)
        found = team.runner.run(partial(_find_copies, spans, plan, work) for spans, _ in slabs)
    pieces = [piece for slab in found for piece in (slab.copies, *(run.keys for run in slab.links))]
    pairs = key_edges(np.concatenate([piece[:] for piece in pieces]), plan.n)
    work.close()
    return pairs


def _sort_hashes(points: Points, run: slice, plan: Plan, scratch: Scratch) -> Run:
    return sorted_run(as_points(row_hashes(points, run.start, run.stop)), run.start, plan, scratch)


def _find_copies(spans: Sequence[Span], plan: Plan, scratch: Scratch) -> Repeats:
    return merge_slab(spans, plan, scratch)[2]


def _merged(
    held: list[tuple[Floats, Ints]], plan: Plan, scratch: Scratch, links: list[Run]
) -> tuple[Floats, Distinct]:
    """Empty `held` into distinct points with their first rows. Other rows' edges go to `links`."""
    points = np.concatenate([points for points, _ in held], dtype=np.float64)
    rows = np.concatenate([rows for _, rows in held])
    held.clear()
    if not len(rows):
        return points, Distinct(rows, np.zeros(1, np.int64))
    distinct = Distinct.of(points)
    points, rows = points.take(distinct.first_rows, axis=0), rows[distinct.rows]
    counts = np.diff(distinct.starts)
    if counts.max() <= plan.width + 1:
        return points, Distinct(rows, distinct.starts)
    starts = np.repeat(distinct.starts[:-1], counts)
    is_late = np.arange(len(rows)) - starts > plan.width
    late = np.flatnonzero(is_late)
    for first in range(0, len(late), plan.rows):
        places = late[first : first + plan.rows, None]
        keys: Ints = (rows[starts[places] + np.arange(plan.width)] * plan.n + rows[places]).ravel()
        links.append(link_run(keys, np.zeros(len(keys)), plan, scratch))
    return points, Distinct(rows[~is_late], np.r_[0, np.cumsum(np.minimum(counts, plan.width + 1))])
