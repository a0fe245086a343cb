"""Small changes to a clustering, from which a better set of cuts may be chosen.

Each starts from a snapped x, in which an edge is open exactly when its ends differ.
"""

import numpy as np

from distsolve._blocks.parts import Parts
from distsolve._blocks.site import Each
from distsolve._kernels.vectors import Doubles
from distsolve._solvers.certificate import Ints, Snapped, whole_clusters
from distsolve._solvers.problem import Block
from distsolve._solvers.trimming import Flags

# A border moves by one edge a sweep, and the clusters' models go stale as it does.
MOST_SWEEPS = 20


def is_open(block: Block) -> Flags:
    return block.jump_lengths() > 0


def claims(block: Block) -> Doubles:
    """Scores that put open edges first, by their jumps, and then the others by their duals."""
    jumps = block.jump_lengths()
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(jumps > 0, jumps, -1 / np.einsum("ij,ij->i", block.z, block.z))


def shift_borders(blocks: Parts[Block], thrifty: bool) -> bool:
    """Let nodes take a neighbour's model if it fits them better, and say whether any did.

    If `thrifty`, a node must close as many edges as it opens. Moves go up and down by turns, so
    that two neighbours never trade places.
    """
    for sweep in range(MOST_SWEEPS):
        if not sum(blocks.sum(_shift, direction, thrifty) for direction in (1, -1)):
            return sweep > 0
    return True


def close_cheapest(blocks: Parts[Block]) -> bool:
    """Restore the edges between the two clusters that Ward would merge, if there are two."""
    snapped = blocks.derive(Snapped)
    blocks.executor.flush()
    borders = snapped.run(Snapped.border)
    totals = np.concatenate([border.masses for border in borders])
    if len(totals):
        wholes = whole_clusters(borders)
        totals = np.bincount(wholes, totals)[wholes]
    shares = np.split(totals, np.cumsum([len(border.clusters) for border in borders[:-1]]))
    sizes = snapped.derive(_sizes, Each([b.clusters for b in borders]), Each(shares))
    blocks.executor.flush()
    least = min(blocks.run(_least_cost, sizes))
    if least < np.inf:
        blocks.queue(_close, sizes, least)
    return least < np.inf


def _shift(block: Block, direction: int, thrifty: bool) -> int:
    graph, x, n = block.graph, block.x, block.graph.n_nodes
    opened = is_open(block)
    tails, heads = graph.tails[opened], graph.heads[opened]
    rises = direction * (x.sum(axis=1)[heads] - x.sum(axis=1)[tails]) > 0
    movers, targets = np.where(rises, tails, heads), np.where(rises, heads, tails)
    movers, targets = movers[movers < n], targets[movers < n]

    # Each node tries the neighbour towards which its loss falls most steeply.
    here, there = np.zeros(x.shape), np.zeros(x.shape)
    block.loss.gradient(x, here)
    steps = x[targets] - x[movers]
    slopes = np.einsum("ij,ij->i", here[movers], steps) / np.linalg.norm(steps, axis=1)
    steepest, sources = np.zeros(len(x)), np.arange(len(x))
    np.minimum.at(steepest, movers, slopes)
    best = slopes == steepest[movers]
    sources[movers[best]] = targets[best]
    tried = x[sources]
    block.loss.gradient(tried, there)
    # The trapezoid rule is exact for a quadratic loss.
    moves = np.einsum("ij,ij->i", here + there, tried - x)[:n] < 0
    if thrifty:
        joined = (tried[movers] == x[targets]).all(axis=1)
        left = sum(np.bincount(e[~opened], minlength=len(x)) for e in (graph.tails, graph.heads))
        moves &= (np.bincount(movers[joined], minlength=len(x)) >= left)[:n]
    x[:n][moves] = tried[:n][moves]
    block.site.share(graph.halo, x)
    return int(moves.sum())


def _sizes(snapped: Snapped, clusters: Ints, totals: Doubles) -> Doubles:
    """The size of each node's whole cluster."""
    graph, site = snapped.block.graph, snapped.block.site
    labels, sizes = snapped.labels[: graph.n_nodes], site.zeros(graph.n_rows)
    counts = np.bincount(labels).astype(float)
    counts[clusters] = totals
    sizes[: graph.n_nodes] = counts[labels]
    site.share(graph.halo, sizes)
    return sizes


def _costs(block: Block, sizes: Doubles) -> Doubles:
    jumps, graph = block.jump_lengths(), block.graph
    costs = jumps**2 / (1 / sizes[graph.tails] + 1 / sizes[graph.heads])
    return np.where((jumps > 0) & (block.weights == 0), costs, np.inf)


def _least_cost(block: Block, sizes: Doubles) -> float:
    return float(_costs(block, sizes).min(initial=np.inf))


def _close(block: Block, sizes: Doubles, cost: float) -> None:
    block.weights[_costs(block, sizes) <= cost] = 1.0
