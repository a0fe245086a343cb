"""Dealing points to their regions, and gathering those into blocks of cells.

A region that is too large is cut into *parts*. A narrow part is one block and one cell. A wide one
is split into cells by k-means, and a block holds several. Those parts and cells depend on the
points alone, so the approximate search finds the same neighbours whatever the blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from graphs.neighbors.regions import Regions, lloyd, region_size
from graphs.neighbors.search.cells import CHUNK_BYTES, CellIndex, cell_records, nearest_within
from graphs.neighbors.search.distances import Floats, Ints
from graphs.neighbors.search.index import Block, Index
from graphs.neighbors.search.products import Cells
from graphs.neighbors.search.tree import TreeIndex, box_around
from graphs.neighbors.team import Team
from storage.arrays.runs import runs
from storage.arrays.scratch import Piece, Scratch, part_of
from storage.tables.points import Points

# The points in a cell. Smaller cells have fewer pairs to measure, but each costs a query more.
CELL_SIZE = 112
# Copies can leave k-means with a cell that is too large for the cache. It is cut at this size.
LARGEST_CELL = 1024
# The steps of Lloyd's method within a part, and the most regions' worth of points in one.
CELL_STEPS, PART_REGIONS = 2, 8


@dataclass(frozen=True)
class Dealt:
    """Points and their names in order of region. Region r has those from ``starts[r]``."""

    points: Piece
    names: Piece
    starts: Ints

    @classmethod
    def of(cls, points: Floats, names: Ints, regions: Regions, scratch: Scratch) -> "Dealt":
        own = regions.locate(points) if len(points) else names
        order = np.argsort(own.astype(np.min_scalar_type(regions.count)), kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(own, minlength=regions.count))]
        kept = scratch.keep_compact(points.take(order, axis=0)), scratch.keep(names[order])
        return cls(*kept, starts)

    def between(self, start: int, stop: int, regions: slice) -> "Dealt":
        """These points, which lie in these regions."""
        starts = np.clip(self.starts[regions.start : regions.stop + 1], start, stop) - start
        return Dealt(part_of(self.points, start, stop), part_of(self.names, start, stop), starts)


def gather(dealt: Sequence[Dealt], regions: Regions, team: Team, scratch: Scratch) -> Index:
    """The index of points that were dealt in order of their names."""
    starts, plan = np.stack([each.starts for each in dealt], axis=1), team.plan
    ends, wide = starts.sum(axis=1), regions.centres is not None
    parts = _cut(ends, PART_REGIONS * region_size(plan.n) if wide else plan.rows)
    owners = ends.searchsorted(parts[:-1], "right") - 1
    used, numbers = np.unique(owners, return_inverse=True)

    def before(place: int, region: int) -> Ints:
        """How many of each dealer's points come before a place in this region."""
        counts = starts[region + 1] - starts[region]
        return starts[region] + np.clip(place - ends[region] - counts.cumsum() + counts, 0, counts)

    def task(first: int, stop: int) -> Any:
        own = slice(owners[first], owners[stop - 1] + 1)
        spans = before(parts[first], own.start), before(parts[stop], own.stop - 1)
        shares = [d.between(a, b, own) for d, a, b in zip(dealt, *spans, strict=True) if a < b]
        cut = (parts[first : stop + 1] - parts[first], numbers[first:stop]) if wide else None
        return partial(fill_block, shares, cut, scratch)

    bounds = _packed(parts, plan.searched_rows if wide else 0)
    blocks = team.runner.run(task(*pair) for pair in pairwise(bounds))
    if regions.centres is None:
        return TreeIndex(blocks, plan.n)
    return CellIndex(blocks, plan.n, scratch.keep(regions.centres[:][used]))


def fill_block(shares: Sequence[Dealt], cut: tuple[Ints, Ints] | None, scratch: Scratch) -> Block:
    """`cut` is where each part of a wide block starts, and the region that it is of."""
    points = np.concatenate([share.points[:] for share in shares], dtype=np.float64)
    names, box = np.concatenate([share.names[:] for share in shares]), box_around(points)
    if cut is None:
        return Block(scratch.keep_compact(points), scratch.keep(names), box)
    sizes = [np.diff(share.starts) for share in shares]
    regions = np.concatenate([np.repeat(np.arange(len(each)), each) for each in sizes])
    order = np.argsort(regions, kind="stable")
    points, names = points.take(order, axis=0), names[order]
    labels, centres, parts = _k_means(points, cut[0])
    order = np.argsort(labels, kind="stable")
    points, names, labels = points.take(order, axis=0), names[order], labels[order]
    starts = _cut(labels.searchsorted(np.arange(len(centres) + 1)), LARGEST_CELL)
    kept = labels[starts[:-1]]
    records = cell_records(Cells.around(points, starts, centres[kept]), cut[1][parts[kept]])
    stored = scratch.keep_compact(points, CHUNK_BYTES)
    return Block(stored, scratch.keep(names), box, scratch.keep(records))


def _k_means(points: Floats, starts: Ints) -> tuple[Ints, Floats, Ints]:
    """Within the parts that start there: each point's cell, and each cell's centre and part."""
    sizes = np.diff(starts)
    counts = np.maximum(np.round(sizes / CELL_SIZE), 1).astype(np.int64)
    firsts, parts = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    # The first centres are points evenly spaced in their part.
    places = (np.arange(len(parts)) - firsts[parts] + 0.5) / counts[parts]
    seeds = starts[parts] + (places * sizes[parts]).astype(np.int64)
    assign = partial(nearest_within, points, starts, firsts=firsts)
    centres = lloyd(points, points[seeds], assign, CELL_STEPS)
    return assign(centres), centres, parts


def _cut(ends: Ints, most: int) -> Ints:
    """These rising bounds, with no empty interval, and each long one cut into equal ones."""
    sizes = np.diff(ends)
    counts = -(-sizes // most)
    own = np.repeat(np.arange(len(sizes)), counts)
    places = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
    return np.append(ends[own] + sizes[own] * places // counts[own], ends[-1])


def _packed(parts: Ints, most: int) -> Iterator[int]:
    """The first part of each block, and then their number. A block has at least one."""
    first = 0
    while first < len(parts) - 1:
        yield first
        first = max(int(parts.searchsorted(parts[first] + most, "right")) - 1, first + 1)
    yield first


@dataclass(frozen=True)
class Rows:
    """A run of the points, read when it is needed. It may leave some out, or stay sparse."""

    points: Points
    run: slice
    usable: NDArray[np.bool_] | None = None
    as_sparse: bool = False

    @property
    def names(self) -> Ints:
        rows = np.arange(self.run.start, self.run.stop)
        return rows if self.usable is None else rows[self.usable]

    def __getitem__(self, everything: slice) -> Any:
        values = self.points.sparse(self.run) if self.as_sparse else self.points[self.run]
        return values if self.usable is None else values[self.usable]


@dataclass(frozen=True)
class SparsePiece:
    """The three arrays of sparse rows, in scratch."""

    arrays: tuple[Piece, ...]
    shape: tuple[int, int]

    def __getitem__(self, everything: slice) -> Any:
        return sparse.csr_array(tuple(array[:] for array in self.arrays), self.shape)


def row_runs(
    points: Points, size: int, usable: NDArray[np.bool_] | None = None, as_sparse: bool = False
) -> list[Rows]:
    """Runs of at most this size. None is empty."""
    every = runs(points.shape[0], size)
    if usable is None or usable.all():
        return [Rows(points, run, None, as_sparse) for run in every]
    return [Rows(points, run, usable[run], as_sparse) for run in every if usable[run].any()]


def within_reach(rows: Sequence[Rows], team: Team, scratch: Scratch) -> list[Any]:
    """The same rows in a form that the team's searches can read: as they are, or in scratch."""
    if (reader := team.reader(rows[0].points)) is team.searcher:
        return list(rows)
    return reader.run(partial(_keep_rows, each, scratch) for each in rows)


def _keep_rows(rows: Rows, scratch: Scratch) -> Piece | SparsePiece:
    if not sparse.issparse(values := rows[:]):
        return scratch.keep_compact(values)
    arrays = values.data, values.indices, values.indptr
    return SparsePiece(tuple(map(scratch.keep, arrays)), values.shape)


def row_blocks(
    rows: Sequence[Rows], team: Team, scratch: Scratch, boxes: Sequence[Floats] | None = None
) -> list[Block]:
    """A block for each run, whose points are named by their rows."""
    sources = within_reach(rows, team, scratch)
    boxes = [np.empty((2, 0))] * len(rows) if boxes is None else boxes
    names = (scratch.keep(each.names) for each in rows)
    return [Block(*parts) for parts in zip(sources, names, boxes, strict=True)]
