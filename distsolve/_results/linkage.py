"""The tree of a path, in which two points join at the least gamma from which they stay together.

Going down from the largest gamma, each step's labels cut the clusters of the step above. With
the leaves in a row, every cluster is then a run of them, and every merge closes one *seam*
between two neighbouring leaves.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from storage.machine.jit import kernel

Indices = NDArray[np.int64]


class Step(Protocol):
    """What the tree reads of a path's step. The arrays may be lazy."""

    @property
    def gamma(self) -> float: ...
    @property
    def labels(self) -> Any: ...
    @property
    def centres(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Tree:
    """Nested partitions of the points.

    Attributes
    ----------
    leaves : (n,) array
        The points from left to right. Seam p lies between leaves p and p + 1.
    levels : (n - 1,) array
        Seam p closes at ``heights[levels[p]]``.
    turns : (n - 1,) array
        The seams of one level close in increasing order of this.
    heights : (steps + 1,) array
        The sorted gammas, and then the height that joins whatever the last leaves apart.
    """

    leaves: Indices
    levels: Indices
    turns: Indices
    heights: NDArray[np.float64]

    def linkage(self) -> NDArray[np.float64]:
        seams = np.lexsort((self.turns, self.levels))
        rows = np.empty((len(seams), 4))
        rows[:, 2] = self.heights[self.levels[seams]]
        _close_seams(seams, self.leaves.copy(), np.arange(len(self.leaves)), rows)
        return rows


def build_tree(steps: Sequence[Step], n: int) -> Tree:
    steps = sorted(steps, key=lambda step: step.gamma)
    groups = np.zeros(n, np.int64)
    levels, turns = np.full((2, max(n - 1, 0)), -1)
    for level, cut in zip(range(len(steps), -1, -1), _cuts(steps, n), strict=True):
        _, groups, sizes = np.unique(groups * n + cut, return_inverse=True, return_counts=True)
        ends = np.cumsum(sizes)
        seams = ends[:-1] - 1
        new = levels[seams] < 0
        levels[seams[new]] = level
        # Munro and Wild's rule for merging runs, from powersort: a seam closes later the higher
        # the first bit in which its two runs' midpoints differ. That balances ties by size, so
        # the depth is about log2(n) plus a few for each step, and not log2(n) for each step.
        middles = 2 * ends - sizes
        turns[seams[new]] = (middles[:-1] ^ middles[1:])[new]
    gammas = [step.gamma for step in steps]
    top = min(2 * max(gammas, default=0.0), sys.float_info.max) or 1.0
    return Tree(np.argsort(groups), levels, turns, np.array([*gammas, top]))


def _cuts(steps: Sequence[Step], n: int) -> Iterator[Indices]:
    """Each step's labels from the last, renumbered along its widest column; then single points."""
    for step in reversed(steps):
        centres = np.asarray(step.centres)
        along = centres[:, np.ptp(centres / 2, axis=0).argmax()]
        ranks = np.empty(len(centres), np.int64)
        ranks[np.argsort(along)] = np.arange(len(centres))
        yield ranks[np.asarray(step.labels)]
    yield np.arange(n)


@kernel
def _close_seams(seams: Indices, nodes: Indices, other_end: Indices, rows: NDArray) -> None:
    """Fill in the children and the size of each merge.

    At both ends of each run of leaves, `nodes` holds its number and `other_end` its far end.
    """
    for row in range(len(seams)):
        seam = seams[row]
        first, last = other_end[seam], other_end[seam + 1]
        rows[row, 0], rows[row, 1], rows[row, 3] = nodes[seam], nodes[seam + 1], last - first + 1
        nodes[first] = nodes[last] = len(nodes) + row
        other_end[first], other_end[last] = last, first
