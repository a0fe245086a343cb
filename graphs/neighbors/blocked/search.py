"""The nearest points to those of one block, among all blocks."""

from collections.abc import Sequence

import numpy as np

from graphs.neighbors.blocked.cells import Block
from graphs.neighbors.blocked.tasks import stop_if_abandoned
from graphs.neighbors.search.distances import NOBODY, Floats, Ints
from graphs.neighbors.search.exact import BLOCK_SIZE, fastest_index
from graphs.neighbors.search.products import Products
from graphs.neighbors.search.tree import Tree, within_reach

# NumPy sums in another order than the kernels. This is far more than that can change a distance.
GAP_SLACK = 1e-9


def search_blocks(
    blocks: Sequence[Block],
    home: int,
    k: int,
    rows: Ints | None = None,
    reach: Floats | None = None,
) -> tuple[Ints, Floats]:
    """The names of each point's k nearest outside its group, and their squared distances.

    The points are the `rows` of ``blocks[home]``, by default all. `reach` is the largest squared
    distance of interest to each. Places that no point fills hold ``NOBODY``.
    """
    points, groups, names = _read(blocks[home])
    queries, query_groups = (points, groups) if rows is None else (points[rows], groups[rows])
    found = np.full((len(queries), k), NOBODY)
    squared = np.full(found.shape, np.inf if reach is None else reach[:, None])

    def improve(index: Tree | Products, chosen: Ints) -> None:
        for start in range(0, len(chosen), BLOCK_SIZE):
            stop_if_abandoned()
            batch = chosen[start : start + BLOCK_SIZE]
            lists = found.take(batch, axis=0), squared.take(batch, axis=0)
            index.search(queries.take(batch, axis=0), query_groups[batch], *lists)
            found[batch], squared[batch] = lists

    index = fastest_index(queries, query_groups, points, groups, k, names)
    kind = type(index)
    # Queries that follow each other in space find the same leaves in the cache.
    order = index.order if isinstance(index, Tree) and rows is None else np.arange(len(queries))
    improve(index, order)
    del index, points, groups, names

    def visit(block: Block) -> None:
        near = np.flatnonzero(within_reach(queries, block.box, squared[:, -1].copy()))
        if not len(near):
            return
        askers = queries.take(near, axis=0)
        box, farthest = np.stack([askers.min(axis=0), askers.max(axis=0)]), squared[near, -1].max()
        del askers
        # In few dimensions this leaves a thin layer, whose tree costs next to nothing.
        candidates = _read(block)
        wanted = within_reach(candidates[0], box, np.full(len(block.names), farthest))
        if wanted.any():
            points, groups, names = (array.compress(wanted, axis=0) for array in candidates)
            del candidates
            improve(kind(points, groups, names), near)

    boxes, (low, high) = np.stack([block.box for block in blocks]), blocks[home].box
    gaps = (np.maximum(np.maximum(boxes[:, 0] - high, low - boxes[:, 1]), 0) ** 2).sum(axis=1)
    for other in np.argsort(gaps, kind="stable"):
        if (1 - GAP_SLACK) * gaps[other] > squared[:, -1].max():
            break
        if other != home:
            visit(blocks[other])
    return found, squared


def _read(block: Block) -> tuple[Floats, Ints, Ints]:
    names = block.names[:]
    return block.points[:], names if block.groups is None else block.groups[:], names
