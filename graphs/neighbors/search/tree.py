"""Exact search with a k-d tree.

SciPy's tree breaks ties by the order of its own traversal, and cannot pass over a whole group of
candidates, which joining components needs. This one is complete and implicit: node 1 is the
root, node v has children 2v and 2v + 1, and it holds the points ``spans[v, 0]:spans[v, 1]``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphs.neighbors.search.distances import Floats, Ints, Lists, offer, squared_distance
from graphs.neighbors.search.index import Block, Index, Queries
from storage.arrays.runs import runs
from storage.machine.jit import kernel
from storage.machine.runners import stop_if_abandoned

# Up to this many columns the tree wins even on data that fills them all.
TREE_COLUMNS = 8

# Leaves hold between half this many points and this many. Smaller ones cost more in box tests
# than they save in distances.
LEAF_SIZE = 32

# The group of a node whose points are not all in one group.
MIXED = -1

# Queries searched between two looks at whether the task is still wanted.
BATCH = 4096

# NumPy sums in another order than the kernels. This is far more than that can change a distance.
GAP_SLACK = 1e-9


@dataclass(frozen=True)
class TreeIndex(Index):
    """Each block is one cell. Its box says which queries can have a neighbour in it."""

    def homes_in(self, number: int) -> Ints:
        return np.full(len(self.blocks[number].names), number)

    def locate(self, points: Floats) -> Ints:
        homes, least = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
        for number, block in enumerate(self.blocks):
            gaps = box_distances(points, block.box)
            homes[gaps < least], least = number, np.minimum(gaps, least)
        return homes

    def search(self, queries: Queries, lists: Lists) -> None:
        points, homes = queries.points, queries.homes
        for home in np.flatnonzero(np.bincount(homes)).tolist():
            tree, rows = Tree(*self.blocks[home].read()), np.flatnonzero(homes == home)
            # Queries that follow each other in space find the same leaves in the cache.
            near = tree if queries.block == home else Tree(points[rows], rows, rows)
            tree.search(queries, rows[near.order], lists)
            del tree, near
        boxes, (low, high) = np.stack([block.box for block in self.blocks]), box_around(points)
        gaps = (np.maximum(np.maximum(boxes[:, 0] - high, low - boxes[:, 1]), 0) ** 2).sum(axis=1)
        for other in np.argsort(gaps, kind="stable"):
            reach = lists.squared[:, -1]
            if (1 - GAP_SLACK) * gaps[other] > reach.max():
                break
            if (away := homes != other).any():
                rows = np.flatnonzero(away & (box_distances(points, boxes[other]) <= reach))
                _visit(self.blocks[other], queries, rows, lists)


def _visit(block: Block, queries: Queries, rows: Ints, lists: Lists) -> None:
    if len(rows):
        box, candidates = box_around(queries.points.take(rows, axis=0)), block.read()
        # In few dimensions this leaves a thin layer, whose tree costs next to nothing.
        if (wanted := box_distances(candidates[0], box) <= lists.squared[rows, -1].max()).any():
            candidates = tuple(array.compress(wanted, axis=0) for array in candidates)
            Tree(*candidates).search(queries, rows, lists)


class Tree:
    """Candidates in a k-d tree. ``order`` lists them so that near ones come together."""

    def __init__(self, candidates: Floats, groups: Ints, names: Ints) -> None:
        n, d = candidates.shape
        depth = ((n - 1) // LEAF_SIZE).bit_length()
        self.order = np.arange(n, dtype=np.int64)
        self._spans = np.zeros((2 << depth, 2), np.int64)
        self._spans[1, 1] = n
        self._boxes = np.full((2 << depth, 2, d), [[np.inf], [-np.inf]])
        _split(candidates, self.order, self._spans, self._boxes, np.empty(n))
        self._points = candidates.take(self.order, axis=0)
        self._groups = groups[self.order]
        self._names = names[self.order]
        # A node is of one group if the group never changes between its first and last point.
        changes = np.cumsum(np.diff(self._groups, prepend=self._groups[0]) != 0)
        first, last = self._spans[:, 0], self._spans[:, 1] - 1
        self._node_groups = np.where(changes[first] == changes[last], self._groups[first], MIXED)

    def search(self, queries: Queries, rows: Ints, lists: Lists) -> None:
        """Improve these rows' lists with the candidates outside their groups."""
        # A descent leaves one sibling waiting at each level.
        height = len(self._spans).bit_length()
        waiting = np.empty(height, np.int64), np.empty(height)
        nodes = self._spans, self._boxes, self._node_groups
        tree: Any = *nodes, self._points, self._groups, self._names, *waiting
        for run in runs(len(rows), BATCH):
            stop_if_abandoned()
            batch = rows[run]
            found, squared = lists.found.take(batch, axis=0), lists.squared.take(batch, axis=0)
            points, groups = queries.points.take(batch, axis=0), queries.groups[batch]
            _descend(points, groups, found, squared, *tree)
            lists.found[batch], lists.squared[batch] = found, squared


def box_around(points: Floats) -> Floats:
    """The least and the greatest of each column."""
    box = np.full((2, points.shape[1]), [[np.inf], [-np.inf]])
    if points.shape[1] > TREE_COLUMNS and len(points):
        return np.stack([points.min(axis=0), points.max(axis=0)])
    _widen(points, box)
    return box


def box_distances(points: Floats, box: Floats) -> Floats:
    """The squared distance from each point to the box."""
    squared = np.empty(len(points))
    _to_box(points, box[None], squared)
    return squared


@kernel(_nrt=False)
def _widen(points: Floats, box: Floats) -> None:
    """NumPy takes ten times as long over a few columns."""
    for i in range(len(points)):
        for column in range(points.shape[1]):
            value, low, high = points[i, column], box[0, column], box[1, column]
            box[0, column] = value if value < low else low
            box[1, column] = value if value > high else high


@kernel(_nrt=False)
def _to_box(points: Floats, boxes: Floats, squared: Floats) -> None:
    for i in range(len(points)):
        squared[i] = _box_distance(points, i, boxes, 0)


@kernel(_nrt=False)
def _split(points: Floats, order: Ints, spans: Ints, boxes: Floats, keys: Floats) -> None:
    """Bound each node, and halve it across its widest column."""
    for node in range(1, len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        for i in range(start, stop):
            for column in range(points.shape[1]):
                value = points[order[i], column]
                low, high = boxes[node, 0, column], boxes[node, 1, column]
                boxes[node, 0, column] = value if value < low else low
                boxes[node, 1, column] = value if value > high else high
        if 2 * node >= len(spans):
            continue
        widest, width = 0, 0.0
        for column in range(points.shape[1]):
            if boxes[node, 1, column] - boxes[node, 0, column] > width:
                widest, width = column, boxes[node, 1, column] - boxes[node, 0, column]
        for i in range(start, stop):
            keys[i] = points[order[i], widest]
        middle = (start + stop) // 2
        _select(keys, order, start, stop - 1, middle)
        spans[2 * node, 0], spans[2 * node, 1] = start, middle
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@kernel(_nrt=False)
def _select(keys: Floats, order: Ints, left: int, right: int, middle: int) -> None:
    """Hoare's selection: move smaller keys before ``middle`` and larger ones after it."""
    state = middle
    while left < right:
        # Pivots from Park and Miller's generator, since regular data defeats a fixed choice.
        state = state * 48271 % 2147483647
        pivot = keys[left + state % (right - left + 1)]
        i, j = left, right
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                order[i], order[j] = order[j], order[i]
                i += 1
                j -= 1
        if j < middle:
            left = i
        if i > middle:
            right = j


@kernel(_nrt=False)
def _box_distance(queries: Floats, i: int, boxes: Floats, node: int) -> float:
    """Rounding is monotone, so this never exceeds ``squared_distance`` to a point in the box."""
    total = 0.0
    for column in range(queries.shape[1]):
        value, low, high = queries[i, column], boxes[node, 0, column], boxes[node, 1, column]
        closest = low if value < low else value
        difference = value - (high if closest > high else closest)
        total += difference * difference
    return total


@kernel(_nrt=False)
def _descend(
    queries: Floats,
    query_groups: Ints,
    found: Ints,
    squared: Floats,
    spans: Ints,
    boxes: Floats,
    node_groups: Ints,
    points: Floats,
    groups: Ints,
    names: Ints,
    waiting: Ints,
    bounds: Floats,
) -> None:
    last = found.shape[1] - 1
    for i in range(len(queries)):
        waiting[0], bounds[0], top = 1, 0.0, 1
        while top > 0:
            top -= 1
            node = waiting[top]
            # A box exactly as far as the last neighbour may still hold the winner of a tie.
            if bounds[top] > squared[i, last] or node_groups[node] == query_groups[i]:
                continue
            if 2 * node < len(spans):
                left = _box_distance(queries, i, boxes, 2 * node)
                right = _box_distance(queries, i, boxes, 2 * node + 1)
                # The nearer child goes on top.
                flip = right < left
                waiting[top + flip], bounds[top + flip] = 2 * node + 1, right
                waiting[top + 1 - flip], bounds[top + 1 - flip] = 2 * node, left
                top += 2
                continue
            for j in range(spans[node, 0], spans[node, 1]):
                distance = squared_distance(queries, i, points, j)
                if distance <= squared[i, last] and groups[j] != query_groups[i]:
                    offer(found, squared, i, names[j], distance)
