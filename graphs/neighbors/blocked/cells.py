"""Cells of space, and the blocks of distinct points in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from graphs.neighbors.search.distances import Floats
from graphs.partition.bisection import Bisection
from storage.arrays.joined import JoinedRows
from storage.arrays.scratch import Piece, Scratch


@dataclass(frozen=True)
class Block:
    """Points, their names, and the box around them. No point finds another of its own group.

    Without `groups`, each point is a group of its own.
    """

    points: Piece
    names: Piece
    box: Floats
    groups: Piece | None = None


def cut_space(sample: Floats, count: int, first: int = 0) -> Bisection | int:
    """Planes that divide a sample equally. They lie across columns, so boxes do not overlap."""
    if count == 1 or len(sample) < 2:
        return first
    # By the quartiles, so that a few far outliers cannot choose the column.
    column, half = (
        int(np.ptp(np.quantile(sample, [0.25, 0.75], axis=0), axis=0).argmax()),
        count // 2,
    )
    offset = float(np.quantile(sample[:, column], half / count))
    above = sample[:, column] > offset
    return Bisection(
        np.eye(1, sample.shape[1], column)[0],
        offset,
        cut_space(sample[~above], half, first),
        cut_space(sample[above], count - half, first + half),
    )


def fill_cell(pieces: Sequence[Piece], most: int, scratch: Scratch) -> list[Block]:
    """A cell's points as one block, or as several if ties or the sample left it too full."""
    cell = JoinedRows(pieces, scratch)
    count, blocks = -(-len(cell) // most), []
    for start, stop in pairwise(len(cell) * block // count for block in range(count + 1)):
        found = cell[start:stop]
        points = found["value"]
        box = np.stack([points.min(axis=0), points.max(axis=0)])
        blocks.append(Block(scratch.keep(points), scratch.keep(found["key"]), box))
    return blocks
