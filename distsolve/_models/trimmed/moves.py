"""Small changes to a clustering, from which a better set of cuts may be chosen.

Each starts from a snapped x, in which an edge is open exactly when its ends differ.
"""

from collections.abc import Callable

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._models.trimmed.selection import Flags
from distsolve._parallel.objects import Distributed
from distsolve._solvers.block import Block
from distsolve._solvers.borders import Border
from distsolve._solvers.certificate import Snapped, find_clusters
from graphs.partition.subgraph import Nodes

# A border moves by one edge a sweep, and the clusters' models go stale as it does.
MOST_SWEEPS = 20
# Prices this close are equal but for rounding.
SAME_PRICE = 1e-9
# The direction of a move to a node's own best model, and not up or down to a neighbour's.
ALONE = 0


def is_open(block: Block) -> Flags:
    return block.jump_lengths() > 0


def cut_scores(block: Block) -> Doubles:
    """Scores that put open edges first, by their jumps, and then the others by their duals."""
    jumps = block.jump_lengths()
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(jumps > 0, jumps, -1 / np.einsum("ij,ij->i", block.z, block.z))


def shift_borders(blocks: Distributed[Block], within_limit: Callable[[], bool]) -> bool:
    """Let nodes take a neighbour's model if it fits them better, and say whether any did.

    Moves go up and down by turns, so that two neighbours never trade places.
    """
    for sweep in range(MOST_SWEEPS):
        if not sum(_shift(blocks, direction, within_limit) for direction in (1, -1)):
            return sweep > 0
    return True


def free_outliers(blocks: Distributed[Block], within_limit: Callable[[], bool]) -> bool:
    """Spend spare cuts on giving the nodes that fit worst their own best models."""
    return _shift(blocks, ALONE, within_limit)


def close_cheapest(blocks: Distributed[Block]) -> bool:
    """Restore the edges between the two clusters that Ward would merge, if there are two."""
    sizes = _cluster_sizes(blocks)
    least = min(blocks.run(_least_cost, sizes))
    if least < np.inf:
        blocks.queue(_close, sizes, least)
    return least < np.inf


def absorb_small(blocks: Distributed[Block], n_nodes: int) -> bool:
    """Move nodes from clusters below the mean size to the nearest adjacent one above it."""
    sizes = _cluster_sizes(blocks)
    return blocks.sum(_absorb, sizes, n_nodes / max(round(blocks.sum(_n_clusters, sizes)), 1)) > 0


def _cluster_sizes(blocks: Distributed[Block]) -> Distributed[Doubles]:
    snapped, wholes = find_clusters(blocks)
    sizes = snapped.derive(_sizes, wholes)
    blocks.executor.end_round()
    return sizes


def _uphill(block: Block, opened: Flags, heights: Doubles) -> tuple[Nodes, Nodes]:
    """The lower and the higher end of each open edge whose lower end is an own node."""
    tails, heads = block.graph.tails[opened], block.graph.heads[opened]
    rises = heights[heads] > heights[tails]
    lower, higher = np.where(rises, tails, heads), np.where(rises, heads, tails)
    wanted = (lower < block.graph.n_nodes) & (heights[lower] < heights[higher])
    return lower[wanted], higher[wanted]


def _best_models(x: Doubles, movers: Nodes, targets: Nodes, costs: Doubles) -> Doubles:
    """x, with each mover's row replaced by that of its target of least cost."""
    least, sources = np.full(len(x), np.inf), np.arange(len(x))
    np.minimum.at(least, movers, costs)
    best = costs == least[movers]
    sources[movers[best]] = targets[best]
    return x[sources]


def _n_clusters(block: Block, sizes: Doubles) -> float:
    return float(np.minimum(block.loss.masses / sizes[: block.graph.n_nodes], 1).sum())


def _absorb(block: Block, sizes: Doubles, mean: float) -> int:
    x, (movers, targets) = block.x, _uphill(block, is_open(block), (sizes >= mean).astype(float))
    x[:] = _best_models(x, movers, targets, np.linalg.norm(x[targets] - x[movers], axis=1))
    block.subdomain.exchange(block.graph.halo, x)
    return len(movers)


def _shift(blocks: Distributed[Block], direction: int, within_limit: Callable[[], bool]) -> bool:
    """While the moves open too many edges, drop those that gain less than the mean for each."""
    moves, price = blocks.derive(_Moves, direction), 0.0
    while True:
        count, costly, total = moves.sum(_Moves.make, price)
        if not count or within_limit():
            return count > 0
        if not costly:
            moves.run(_Moves.undo)
            return False
        price = max(total / costly, price) * (1 + SAME_PRICE)


class _Moves:
    """The nodes that another model fits better, and what each gains for an edge it opens."""

    def __init__(self, block: Block, direction: int) -> None:
        self._block, graph, x, n = block, block.graph, block.x, block.graph.n_nodes
        opened = is_open(block)
        movers, targets = _uphill(block, opened, direction * x.sum(axis=1))

        # Each node tries one neighbour: the step s to it gains if −⟨gradient, s⟩ / ‖s‖² is above
        # half the loss's curvature.
        here, there = np.zeros(x.shape), np.zeros(x.shape)
        block.loss.gradient(x, here)
        steps = x[targets] - x[movers]
        slopes = np.einsum("ij,ij->i", here[movers], steps) / np.einsum("ij,ij->i", steps, steps)
        tried = _best_models(x, movers, targets, slopes)
        if direction == ALONE:
            tried[:n] = block.loss.start()
        block.loss.gradient(tried, there)
        # The trapezoid rule is exact for a quadratic loss.
        gains = np.einsum("ij,ij->i", here + there, x - tried) / 2

        joined = (tried[movers] == x[targets]).all(axis=1)
        extra = -np.bincount(movers[joined], minlength=len(x))
        for ends in (graph.tails, graph.heads):
            extra += np.bincount(ends[~opened], minlength=len(x))
        nodes = np.flatnonzero(gains[:n] > 0)
        free = np.full(len(nodes), np.inf)
        prices = np.divide(gains[nodes], extra[nodes], out=free, where=extra[nodes] > 0)
        keep = block.subdomain.keep
        self._nodes, self._prices = keep(nodes), keep(prices)
        self._old, self._new = keep(x[nodes]), keep(tried[nodes])

    def make(self, price: float) -> tuple[int, int, float]:
        """Make the moves that pay this. Counts them, and counts and sums the finite prices."""
        made = self._prices >= price
        self._place(np.where(made[:, None], self._new, self._old))
        costly = self._prices[made & (self._prices < np.inf)]
        return int(made.sum()), len(costly), float(costly.sum())

    def undo(self) -> None:
        self._place(self._old)

    def _place(self, models: Doubles) -> None:
        self._block.x[self._nodes] = models
        self._block.subdomain.exchange(self._block.graph.halo, self._block.x)


def _sizes(snapped: Snapped, whole: Border) -> Doubles:
    """The mass of each node's whole cluster."""
    graph, subdomain = snapped.block.graph, snapped.block.subdomain
    labels, sizes = snapped.labels[: graph.n_nodes], subdomain.zeros(graph.n_rows)
    counts = np.bincount(labels, snapped.block.loss.masses).astype(float)
    counts[whole.clusters] = whole.masses
    sizes[: graph.n_nodes] = counts[labels]
    subdomain.exchange(graph.halo, sizes)
    return sizes


def _costs(block: Block, sizes: Doubles) -> Doubles:
    jumps, graph = block.jump_lengths(), block.graph
    costs = jumps**2 / (1 / sizes[graph.tails] + 1 / sizes[graph.heads])
    return np.where((jumps > 0) & (block.weights == 0), costs, np.inf)


def _least_cost(block: Block, sizes: Doubles) -> float:
    return float(_costs(block, sizes).min(initial=np.inf))


def _close(block: Block, sizes: Doubles, cost: float) -> None:
    block.weights[_costs(block, sizes) <= cost] = 1.0
