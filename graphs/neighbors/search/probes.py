"""The pairs of cells that the approximate search chooses.

A cell's *shortlist* is the cells of the regions nearest to its centre. Each of its points *probes*
those of the shortlist whose centres are nearest to that point. This is the inverted file of Jégou,
Douze and Schmid, "Product quantization for nearest neighbor search" (2011), on two levels.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.search.distances import Floats, Ints
from graphs.neighbors.search.products import (
    Askers,
    Cells,
    Singles,
    nearest,
    pack,
    scales_for,
    workspace,
)
from graphs.neighbors.search.tiles import LANES, ROWS, multiply, stage
from storage.machine.jit import kernel


class Probing(NamedTuple):
    """The `regions` in a shortlist, and the `cells` that a point probes besides its own."""

    regions: int
    cells: int


def probes(
    points: Floats, homes: Ints, cells: Cells, regions: Floats, firsts: Ints, probing: Probing
) -> tuple[Askers, Ints]:
    """The points that probe each cell c, as ``askers[offsets[c]:offsets[c + 1]]``.

    Points come in order of their `homes`. Region r has the cells ``firsts[r]:firsts[r + 1]``.
    """
    own, starts = np.unique(homes, return_index=True)
    near, squared = nearest(cells.centres[own], regions, probing.regions)
    scales = scales_for(np.sqrt(squared[:, probing.regions // 2]))
    most = -(-int(np.diff(firsts)[near].sum(axis=1).max()) // LANES) * LANES
    room: Any = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(ROWS, np.float32)
    room += workspace(points.shape[1], most, most)
    chosen = np.full((len(points), probing.cells + 1), -1, np.int32)
    offsets, starts = np.zeros(len(cells) + 2, np.int64), np.append(starts, len(points))
    _choose(points, own, starts, near, firsts, cells.centres, scales, chosen, offsets, *room)
    np.cumsum(offsets, out=offsets)
    askers = np.empty(offsets[-1], np.int32)
    _transpose(chosen, offsets, askers)
    return askers, offsets[:-1]


@kernel(_nrt=False)
def _choose(
    points: Floats,
    homes: Ints,
    starts: Ints,
    near: Ints,
    firsts: Ints,
    centres: Floats,
    scales: Floats,
    chosen: Askers,
    counts: Ints,
    shortlist: Askers,
    keys: NDArray[np.int32],
    lengths: Singles,
    panels: Singles,
    staged: Singles,
    limits: Singles,
    values: Singles,
    masks: Ints,
) -> None:
    """Fill each point's row of `chosen` up to a −1, and count cell c's askers at c + 2."""
    for h in range(len(homes)):
        home, scale, size = homes[h], scales[h], 0
        for place in range(near.shape[1]):
            for cell in range(firsts[near[h, place]], firsts[near[h, place] + 1]):
                if cell != home:
                    pack(
                        panels, size, staged, stage(centres, cell, centres, home, scale, staged, 0)
                    )
                    shortlist[size] = cell
                    size += 1
        wanted, padded = min(chosen.shape[1] - 1, size), (size + LANES - 1) // LANES * LANES
        for top in range(starts[h], starts[h + 1], ROWS):
            count = min(ROWS, starts[h + 1] - top)
            for r in range(count):
                lengths[r] = stage(points, top + r, centres, home, scale, staged, r)
            for panel in range(padded // LANES):
                multiply(staged, panels, panel, limits, values, panel * LANES, masks)
            for r in range(count):
                # The bits of floats that are not negative are in the same order as the floats.
                for j in range(size):
                    keys[j] = np.float32(values[r, j] + lengths[r]).view(np.int32)
                limit, filled = _threshold(keys, size, wanted), 0
                for j in range(size):
                    chosen[top + r, filled] = shortlist[j]
                    filled += (keys[j] <= limit) & (filled < wanted)
                chosen[top + r, filled] = -1
                for j in range(filled):
                    counts[chosen[top + r, j] + 2] += 1


@kernel(_nrt=False)
def _threshold(keys: NDArray[np.int32], size: int, wanted: int) -> Any:
    """A bound that `wanted` of the first keys are within, or more if they tie, by bisection."""
    low, high = 0, 2**31 - 1
    while low < high:
        middle, count = np.int32((low + high) >> 1), np.int32(0)
        for j in range(size):
            count = np.int32(count + (keys[j] <= middle))
        if count == wanted:
            return middle
        low, high = (int(middle) + 1, high) if count < wanted else (low, int(middle))
    return np.int32(high)


@kernel(_nrt=False)
def _transpose(chosen: Askers, offsets: Ints, askers: Askers) -> None:
    for i in range(len(chosen)):
        for j in range(chosen.shape[1]):
            cell = chosen[i, j]
            if cell < 0:
                break
            askers[offsets[cell + 1]] = i
            offsets[cell + 1] += 1
