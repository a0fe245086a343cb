"""Measuring queries against cells of wide points, by products in float32.

Products only rule candidates out. Let q and c be centred on the cell, scaled, and rounded to
float32, whose unit roundoff is u. Then ‖q‖² + ‖c‖² − 2 q·c is within

    slack (‖q‖² + ‖c‖²),    slack = (d + 16) u (1 + 1/16)

of the scaled ``squared_distance``: d u from the product, and the rest from the roundings around it.
Far coordinates are clipped, which can only shorten a distance. Each query keeps its k least upper
bounds, and the last is its limit. Whatever the limit does not exclude in the end is measured by
differences in float64. So the lists depend on which pairs were offered, and on no rounding.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.search.distances import (
    Floats,
    Ints,
    Lists,
    offer,
    squared_distance,
    squared_lengths,
)
from graphs.neighbors.search.tiles import (
    CLIP,
    LANES,
    ROWS,
    STEP,
    lowest_bit,
    multiply,
    prefetch,
    stage,
)
from storage.machine.jit import kernel

Askers = NDArray[np.int32]
Singles = NDArray[np.float32]

# Queries that meet the same cells together. They stay in a core's cache meanwhile.
BATCH = 2048
# The candidates of a cell that is only a run of rows, and how many of them place its centre.
RUN, PLACED_BY = 512, 9
# A bound is a float64 whose last bits hold the row of a candidate that is yet to be measured.
MEASURED = 2**20 - 1
LARGEST = 1e300
# Bounds that differ by more than this many times the slack are not kept: the pair is measured.
LOOSEST = 12
# What underflow can hide in a scaled squared distance, and the most that is scaled by.
UNDERFLOW, MOST_EXPONENT = 2.0**-60, 480
# The triangle inequality is applied with this much room for rounding.
BALL_SLACK = 1e-9
# A query's row is asked for this many turns before it is needed.
AHEAD = 12


@dataclass(frozen=True)
class Cells:
    """Cell c is the points ``starts[c]:starts[c + 1]``, within ``radii[c]`` of ``centres[c]``."""

    starts: Ints
    centres: Floats
    radii: Floats

    @classmethod
    def around(cls, points: Floats, starts: Ints, centres: Floats) -> "Cells":
        cells = np.repeat(np.arange(len(centres)), np.diff(starts))
        squared = squared_lengths(points, np.column_stack([np.arange(len(cells)), cells]), centres)
        return cls(starts, centres, np.sqrt(np.maximum.reduceat(squared, starts[:-1])))

    @classmethod
    def of_runs(cls, points: Floats, starts: Ints | None = None) -> "Cells":
        """Centred on medians, which an outlier does not move."""
        starts = np.r_[0 : len(points) : RUN, len(points)] if starts is None else starts
        some = starts[:-1, None] + np.diff(starts)[:, None] * np.arange(PLACED_BY) // PLACED_BY
        return cls.around(points, starts, np.sort(points[some], axis=1)[:, PLACED_BY // 2].copy())

    def __len__(self) -> int:
        return len(self.radii)

    def __getitem__(self, cells: slice) -> "Cells":
        starts = self.starts[cells.start : cells.stop + 1]
        return Cells(starts - starts[0], self.centres[cells], self.radii[cells])


def scales_for(lengths: Floats) -> Floats:
    """Powers of two, which add no rounding, that bring these lengths to about 1."""
    exponents = np.where(lengths > 0, -np.frexp(lengths)[1], MOST_EXPONENT)
    return np.ldexp(1.0, np.clip(exponents, -MOST_EXPONENT, MOST_EXPONENT))


def workspace(d: int, candidates: int, columns: int = LANES) -> tuple[Any, ...]:
    """The panels, staged rows, limits, values and masks that `multiply` works in."""
    panels = _aligned((-(-candidates // LANES), d + 1, LANES))
    staged, values = _aligned((ROWS, d + STEP)), _aligned((ROWS, columns))
    return panels, staged, np.zeros(ROWS, np.float32), values, np.zeros(ROWS, np.int64)


def _aligned(shape: tuple[int, ...]) -> Singles:
    size = int(np.prod(shape))
    room = np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


class Scan:
    """Improves the queries' `lists` with one set of candidates after another.

    No candidate may be offered to a query twice. The lists are whole only after `settle`.
    """

    def __init__(self, queries: Floats, groups: Ints, lists: Lists) -> None:
        self._queries, self._groups, self._lists = queries, groups, lists
        self._bounds = np.minimum(lists.squared, LARGEST).view(np.int64) | MEASURED
        self._waiting = np.zeros(len(queries), bool)
        self._candidates: tuple[Any, ...] = ()

    def reaches(self, rows: slice) -> Floats:
        """No further candidate that is farther than this can enter these queries' lists."""
        return np.sqrt(self._bounds[rows, -1].view(np.float64))

    def load(self, points: Floats, groups: Ints, names: Ints, cells: Cells) -> None:
        """Take these candidates in place of the last."""
        self.settle()
        sizes = np.diff(cells.starts)
        # Two members say how large a cell is, since its radius may be an outlier's.
        some = np.c_[cells.starts[:-1], cells.starts[1:] - 1].ravel()
        pairs = np.column_stack([some, np.arange(len(some)) // 2])
        near = np.sqrt(squared_lengths(points, pairs, cells.centres).reshape(-1, 2).min(axis=1))
        scales = scales_for(np.where(near > 0, near, cells.radii))
        self._candidates = points, groups, names, cells.starts, cells.centres, cells.radii, scales
        lengths = np.empty(sizes.max()), np.empty(ROWS)
        self._room = *lengths, np.empty(ROWS, np.int64), *workspace(points.shape[1], sizes.max())

    def visit(self, askers: Askers, firsts: Ints, stops: Ints) -> None:
        """Offer cell c to the queries ``askers[firsts[c]:stops[c]]``."""
        queries = self._queries, self._groups, *self._lists, self._bounds, self._waiting
        arguments: Any = *queries, *self._candidates, askers, firsts, stops, *self._room
        _scan(*arguments)

    def visit_all(self, rows: slice) -> None:
        """Offer every cell to these queries."""
        askers = np.arange(rows.start, rows.stop, dtype=np.int32)
        firsts = np.zeros(len(self._candidates[-1]), np.int64)
        self.visit(askers, firsts, firsts + len(askers))

    def settle(self) -> None:
        """Measure the candidates that are known only by their bounds."""
        if self._candidates:
            points, _, names = self._candidates[:3]
            _settle(self._queries, *self._lists, self._bounds, self._waiting, points, names)
        self._candidates = ()


def nearest(queries: Floats, candidates: Floats, k: int) -> Lists:
    """Each query's k nearest candidates, by index, in this thread."""
    lists, everyone = Lists.empty(len(queries), k), np.arange(len(candidates))
    scan = Scan(queries, np.full(len(queries), len(candidates)), lists)
    scan.load(candidates, everyone, everyone, Cells.of_runs(candidates))
    for start in range(0, len(queries), BATCH):
        scan.visit_all(slice(start, min(start + BATCH, len(queries))))
    scan.settle()
    return lists


@kernel(_nrt=False, inline="always")
def pack(panels: Singles, place: int, staged: Singles, length: float) -> None:
    """Put −2 times the first staged row in this lane of the panels, with its squared length."""
    panel, lane, d = place // LANES, place % LANES, panels.shape[1] - 1
    for column in range(d):
        panels[panel, column, lane] = np.float32(-2) * staged[0, column]
    panels[panel, d, lane] = length


@kernel(_nrt=False)
def _measure(
    queries: Floats, i: int, found: Ints, squared: Floats, points: Floats, names: Ints, j: int
) -> float:
    distance = squared_distance(queries, i, points, j)
    offer(found, squared, i, names[j], distance)
    return distance


@kernel(_nrt=False)
def _scan(
    queries: Floats,
    query_groups: Ints,
    found: Ints,
    squared: Floats,
    bounds: Ints,
    waiting: NDArray[np.bool_],
    points: Floats,
    groups: Ints,
    names: Ints,
    starts: Ints,
    centres: Floats,
    radii: Floats,
    scales: Floats,
    askers: Askers,
    firsts: Ints,
    stops: Ints,
    lengths: Floats,
    own_lengths: Floats,
    members: Ints,
    panels: Singles,
    staged: Singles,
    limits: Singles,
    values: Singles,
    masks: Ints,
) -> None:
    d, last = queries.shape[1], bounds.shape[1] - 1
    slack = (d + 16) * 2.0**-24 * (1 + 1 / 16)
    loose, floor = LOOSEST * slack, d * UNDERFLOW
    for cell in range(len(radii)):
        at, stop = firsts[cell], stops[cell]
        if at == stop:
            continue
        first, size, scale = starts[cell], starts[cell + 1] - starts[cell], scales[cell]
        unit, inverse, radius = scale * scale, 1 / (scale * scale), radii[cell] * scale
        common, packed = groups[first], False
        for j in range(first, first + size):
            common = common if groups[j] == common else -1
        while at < stop:
            count = 0
            while count < ROWS and at < stop:
                if at + AHEAD < stop:
                    prefetch(queries, askers[at + AHEAD])
                    prefetch(bounds, askers[at + AHEAD])
                i = askers[at]
                length = stage(queries, i, centres, cell, scale, staged, count)
                limit = np.int64(bounds[i, last]).view(np.float64) * unit + floor
                reach = radius + np.sqrt(limit + floor)
                if length * (1 - BALL_SLACK) > reach * reach + floor or query_groups[i] == common:
                    at += 1
                elif packed:
                    members[count], own_lengths[count] = i, length
                    limits[count] = limit * (1 + 2.0**-22) - (1 - slack) * length
                    at, count = at + 1, count + 1
                else:  # Only now is the cell known to be needed. This query is staged again.
                    for j in range(size):
                        lengths[j] = stage(points, first + j, centres, cell, scale, staged, 0)
                        pack(panels, j, staged, (1 - slack) * lengths[j])
                    for j in range(size % LANES or LANES, LANES):
                        panels[size // LANES, d, j] = np.nan
                    packed = True
            for r in range(count, ROWS):
                limits[r] = np.nan
            for panel in range((size + LANES - 1) // LANES if count else 0):
                busy = multiply(staged, panels, panel, limits, values, 0, masks)
                while busy:
                    r = lowest_bit(busy)
                    busy, mask, i, length = busy & (busy - 1), masks[r], members[r], own_lengths[r]
                    while mask:
                        lane = lowest_bit(mask)
                        mask, j = mask & (mask - 1), first + panel * LANES + lane
                        if values[r, lane] > limits[r] or groups[j] == query_groups[i]:
                            continue
                        both = length + lengths[j - first]
                        width = 2 * (slack * both + floor)
                        upper = values[r, lane] + (1 - slack) * length - floor + width
                        if width < 0.99 * loose * upper and both < CLIP * CLIP:
                            upper, waiting[i] = upper * inverse, True
                        else:
                            upper = _measure(queries, i, found, squared, points, names, j)
                            j = MEASURED
                        # Insertion with no branch, from the end. The greatest falls out.
                        bound = (np.float64(upper).view(np.int64) | MEASURED) + 1 + j
                        out = max(bound, bounds[i, last])
                        for place in range(last, 0, -1):
                            held = bounds[i, place]
                            bounds[i, place] = min(held, max(bounds[i, place - 1], bound))
                        bounds[i, 0] = min(bounds[i, 0], bound)
                        limit, j = np.int64(bounds[i, last]).view(np.float64), int(out & MEASURED)
                        if j != MEASURED and (1 - loose) * np.int64(out).view(np.float64) <= limit:
                            _measure(queries, i, found, squared, points, names, j)
                        limits[r] = (limit * unit + floor) * (1 + 2.0**-22) - (1 - slack) * length


@kernel(_nrt=False)
def _settle(
    queries: Floats,
    found: Ints,
    squared: Floats,
    bounds: Ints,
    waiting: NDArray[np.bool_],
    points: Floats,
    names: Ints,
) -> None:
    for i in range(len(queries)):
        if i + 2 < len(queries) and waiting[i + 2]:
            prefetch(queries, i + 2)
            for place in range(bounds.shape[1]):
                if bounds[i + 2, place] & MEASURED != MEASURED:
                    prefetch(points, bounds[i + 2, place] & MEASURED)
        if waiting[i]:
            waiting[i] = False
            for place in range(bounds.shape[1]):
                j = bounds[i, place] & MEASURED
                if j != MEASURED:
                    _measure(queries, i, found, squared, points, names, j)
                    bounds[i, place] |= MEASURED
