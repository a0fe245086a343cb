"""Exact search with a k-d tree.

SciPy's tree breaks ties by the order of its own traversal, and cannot pass over a whole group of
candidates, which joining components needs. This one is complete and implicit: node 1 is the
root, node v has children 2v and 2v + 1, and it holds the points ``spans[v, 0]:spans[v, 1]``.
"""

import numpy as np
from numpy.typing import NDArray

from graphs.neighbors.search.distances import Floats, Ints, offer, squared_distance
from storage.machine.jit import kernel

# Leaves hold between half this many points and this many. Smaller ones cost more in box tests
# than they save in distances.
LEAF_SIZE = 32

# The group of a node whose points are not all in one group.
MIXED = -1


class Tree:
    """Candidates in a k-d tree. ``order`` lists them so that near ones come together.

    Lists hold the candidates' `names`, by default their indices.
    """

    def __init__(self, candidates: Floats, groups: Ints, names: Ints | None = None) -> None:
        n, d = candidates.shape
        depth = ((n - 1) // LEAF_SIZE).bit_length()
        self.order = np.arange(n, dtype=np.int64)
        self._spans = np.zeros((2 << depth, 2), np.int64)
        self._spans[1, 1] = n
        self._boxes = np.full((2 << depth, 2, d), [[np.inf], [-np.inf]])
        _split(candidates, self.order, self._spans, self._boxes, np.empty(n))
        self._points = candidates.take(self.order, axis=0)
        self._groups = groups[self.order]
        self._names = self.order if names is None else names[self.order]
        # A node is of one group if the group never changes between its first and last point.
        changes = np.cumsum(np.diff(self._groups, prepend=self._groups[0]) != 0)
        first, last = self._spans[:, 0], self._spans[:, 1] - 1
        self._node_groups = np.where(changes[first] == changes[last], self._groups[first], MIXED)

    def search(self, queries: Floats, groups: Ints, found: Ints, squared: Floats) -> None:
        """Improve each query's list with the candidates outside its group."""
        # A descent leaves one sibling waiting at each level.
        height = len(self._spans).bit_length()
        waiting = np.empty(height, np.int64), np.empty(height)
        nodes = self._spans, self._boxes, self._node_groups
        leaves = self._points, self._groups, self._names
        _descend(queries, groups, found, squared, *nodes, *leaves, *waiting)


def within_reach(points: Floats, box: Floats, reach: Floats) -> NDArray[np.bool_]:
    """Which points have some of the box within their own squared distance `reach`."""
    near = np.empty(len(points), bool)
    _compare(points, box[None], reach, near)
    return near


@kernel
def _compare(points: Floats, boxes: Floats, reach: Floats, near: NDArray[np.bool_]) -> None:
    for i in range(len(points)):
        near[i] = _box_distance(points, i, boxes, 0) <= reach[i]


@kernel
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


@kernel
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


@kernel
def _box_distance(queries: Floats, i: int, boxes: Floats, node: int) -> float:
    """Rounding is monotone, so this never exceeds ``squared_distance`` to a point in the box."""
    total = 0.0
    for column in range(queries.shape[1]):
        value, low, high = queries[i, column], boxes[node, 0, column], boxes[node, 1, column]
        closest = low if value < low else value
        difference = value - (high if closest > high else closest)
        total += difference * difference
    return total


@kernel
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
