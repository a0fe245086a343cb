"""The search of wide points, which lie in small cells within larger regions.

Each query searches its own cell first. The exact search then takes every cell that the triangle
inequality cannot rule out, and the approximate one those that `probes` chooses.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from graphs.neighbors.search.distances import NOBODY, Floats, Ints, Lists, squared_lengths
from graphs.neighbors.search.index import Index, Queries
from graphs.neighbors.search.probes import Probing, probes
from graphs.neighbors.search.products import BALL_SLACK, BATCH, Askers, Cells, Scan, nearest
from storage.arrays.runs import runs
from storage.arrays.scratch import Piece, read_pieces
from storage.machine.runners import stop_if_abandoned

# The probes that a task holds at once, which take 8 bytes each.
MOST_PROBES = 2**22
# Blocks are stored in chunks of about a cell, since a task needs few cells of most of them.
CHUNK_BYTES = 2**15
# Distances below this may have underflowed.
TINY = 1e-150


def cell_records(cells: Cells, regions: Ints) -> NDArray:
    """What a `Block` keeps of its cells."""
    fields = ("size", np.int64), ("region", np.int64), ("radius", float)
    records = np.empty(len(cells), [*fields, ("centre", float, cells.centres.shape[1:])])
    records["size"], records["region"] = np.diff(cells.starts), regions
    records["radius"], records["centre"] = cells.radii, cells.centres
    return records


def nearest_within(points: Floats, starts: Ints, centres: Floats, firsts: Ints) -> Ints:
    """For the points ``starts[r]:starts[r + 1]``, the nearest of ``firsts[r]:firsts[r + 1]``."""
    lists, names = Lists.empty(len(points), 1), np.arange(len(centres))
    scan = Scan(points, np.full(len(points), len(centres)), lists)
    scan.load(centres, names, names, Cells.of_runs(centres, firsts))
    scan.visit(np.arange(len(points), dtype=np.int32), starts[:-1], starts[1:])
    scan.settle()
    return lists.found[:, 0]


@dataclass(frozen=True)
class RunIndex(Index):
    """Cells that are only runs of rows, for queries too few to pay for finding better ones."""

    def search(self, queries: Queries, lists: Lists) -> None:
        scan = Scan(queries.points, queries.groups, lists)
        for block in self.blocks:
            points, groups, names = block.read()
            scan.load(points, groups, names, Cells.of_runs(points))
            for run in runs(len(queries), BATCH):
                stop_if_abandoned()
                scan.visit_all(run)
            scan.settle()


@dataclass(frozen=True)
class CellIndex(Index):
    """Cells are numbered through all the blocks, by region. `regions` holds those regions' centres.

    With no `probing` the search is exact.
    """

    regions: Piece = field(default_factory=lambda: np.empty(0))
    probing: Probing | None = None

    @cached_property
    def _table(self) -> tuple[Cells, Ints]:
        records = read_pieces([block.cells for block in self.blocks])
        columns = (np.ascontiguousarray(records[name]) for name in ("centre", "radius"))
        firsts = records["region"].searchsorted(np.arange(len(self.regions) + 1))
        return Cells(np.r_[0, np.cumsum(records["size"])], *columns), firsts

    @property
    def cells(self) -> Cells:
        return self._table[0]

    @property
    def firsts(self) -> Ints:
        """Region r has the cells ``firsts[r]:firsts[r + 1]``, and has some."""
        return self._table[1]

    @cached_property
    def spans(self) -> list[slice]:
        """The cells of each block."""
        ends = np.cumsum([0, *(len(block.cells) for block in self.blocks)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    def exact(self) -> "CellIndex":
        return replace(self, probing=None)

    def homes_in(self, number: int) -> Ints:
        span = self.spans[number]
        return np.repeat(np.arange(span.start, span.stop), self.blocks[number].cells[:]["size"])

    def locate(self, points: Floats) -> Ints:
        regions = nearest(points, self.regions[:], 1).found[:, 0]
        order, homes = np.argsort(regions), np.empty(len(points), np.int64)
        starts = regions[order].searchsorted(np.arange(len(self.firsts)))
        homes[order] = nearest_within(points[order], starts, self.cells.centres, self.firsts)
        return homes

    def search(self, queries: Queries, lists: Lists) -> None:
        if (np.diff(queries.homes) < 0).any():
            self._search_rows(queries, np.argsort(queries.homes, kind="stable"), lists)
            return
        size = MOST_PROBES // self.probing.cells if self.probing else len(queries)
        for run in runs(len(queries), size):
            self._search(queries[run], Lists(lists.found[run], lists.squared[run]))
        if self.probing and len(short := np.flatnonzero(lists.found[:, -1] == NOBODY)):
            lists.found[short], lists.squared[short] = NOBODY, np.inf
            self.exact()._search_rows(queries, short, lists)

    def _search_rows(self, queries: Queries, rows: Ints, lists: Lists) -> None:
        own = Lists(lists.found[rows], lists.squared[rows])
        self.search(queries[rows], own)
        lists.found[rows], lists.squared[rows] = own

    def _search(self, queries: Queries, lists: Lists) -> None:
        """For queries in order of their homes."""
        scan, homes = Scan(queries.points, queries.groups, lists), queries.homes
        everyone = np.arange(len(homes), dtype=np.int32)
        at_home = everyone, homes.searchsorted(np.arange(len(self.cells) + 1))
        away = None
        if self.probing:
            table = self.cells, self.regions[:], self.firsts
            away = probes(queries.points, homes, *table, self.probing)
        # Blocks that are home to some come first, so that limits are small before the rest.
        hosts = [np.ptp(at_home[1][[span.start, span.stop]]) > 0 for span in self.spans]
        order = np.argsort(np.logical_not(hosts), kind="stable")
        if away:
            for number in order:
                self._visit(scan, number, [at_home, away])
        else:
            for number in order[: sum(hosts)]:
                self._visit(scan, number, [at_home])
            for number in order:
                self._visit_within_reach(scan, number, queries)
        scan.settle()

    def _visit(self, scan: Scan, number: int, visits: list[tuple[Askers, Ints]]) -> None:
        span = self.spans[number]
        visits = [(askers, offsets[span.start : span.stop + 1]) for askers, offsets in visits]
        loaded = self._load(scan, number, sum(np.diff(offsets) for _, offsets in visits))
        for askers, offsets in visits if len(loaded) else ():
            stop_if_abandoned()
            scan.visit(askers, offsets[loaded], offsets[loaded + 1])

    def _visit_within_reach(self, scan: Scan, number: int, queries: Queries) -> None:
        """A cell is passed over if its ball misses the one around a home and its queries' reach."""
        span, batches = self.spans[number], []
        cells, numbers = self.cells[span], np.arange(span.start, span.stop)
        for run in runs(len(queries), BATCH):
            homes = queries.homes[run]
            own, starts, places = np.unique(homes, return_index=True, return_inverse=True)
            pairs = np.column_stack([np.arange(run.start, run.stop), homes])
            offsets = np.sqrt(squared_lengths(queries.points, pairs, self.cells.centres))
            radii = np.maximum.reduceat(offsets + scan.reaches(run), starts)
            apart = cdist(cells.centres, self.cells.centres[own]) * (1 - BALL_SLACK) - TINY
            near = (apart <= cells.radii[:, None] + radii) & (numbers[:, None] != own)
            if near.any():
                batches.append((run, near, places))
        loaded = self._load(scan, number, sum(near.any(axis=1) for _, near, _ in batches))
        for run, near, places in batches:
            stop_if_abandoned()
            # Cells that the same homes are near to share one list of askers.
            kinds, kind = np.unique(near[loaded], axis=0, return_inverse=True)
            lists, askers = np.nonzero(kinds[:, places])
            offsets, kind = lists.searchsorted(np.arange(len(kinds) + 1)), kind.ravel()
            scan.visit((run.start + askers).astype(np.int32), offsets[kind], offsets[kind + 1])

    def _load(self, scan: Scan, number: int, wanted: Any) -> Ints:
        """Give the scan a block's `wanted` cells, and perhaps others. Returns which it has."""
        if not len(some := np.flatnonzero(wanted)):
            return some
        scan.settle()
        block, cells = self.blocks[number], self.cells[self.spans[number]]
        sizes, rows = np.diff(cells.starts), None
        if isinstance(block.points, np.ndarray) or len(some) == len(cells):
            some = np.arange(len(cells))
        else:
            rows = np.flatnonzero(np.repeat(wanted, sizes))
        points, groups, names = block.read(rows)
        starts = np.r_[0, np.cumsum(sizes[some])]
        scan.load(points, groups, names, Cells(starts, cells.centres[some], cells.radii[some]))
        return some
