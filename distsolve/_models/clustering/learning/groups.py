"""The groups that learned weights are to give: a partition with a small normalised cut.

What makes a cut reliable depends on the data's dimension near a point. In one or two, a gap between
neighbours is often chance, so weights are flattened, and the cut must run through a thin region. In
many, distances say little and groups are joined by many stray edges. There each edge is weighed by
its diffusion distance δ, which is long for a stray one:

    w ← w max(exp(−δ² / (2 mean δ²)), 0.001)

Between the two, the settings are interpolated.
"""

from contextlib import closing

import numpy as np

from distsolve._models.clustering.joining import Components
from distsolve._models.clustering.learning.mixture import mixture_labels
from distsolve._models.clustering.learning.nodes import Nodes
from distsolve._runtime.options import Options
from graphs.cuts.adjacency import Adjacency, Floats, Ints, adjacency
from graphs.cuts.moves import Objective
from graphs.cuts.multilevel import costs, partition
from graphs.cuts.walks import diffusion_distances, escape
from graphs.graph import adopt
from graphs.partition.subgraph import Labels
from storage.machine.cores import allowed_cores
from storage.machine.threads import ThreadPool
from storage.tables.points import open_points

# Each pair holds at these dimensions and beyond. docs/performance.md names the sets they were
# chosen on.
DIMENSIONS = 2.5, 4.5
# The power of the default weights, and that of the factor from diffusion.
POWERS, DIFFUSION_POWERS = (0.4, 1.0), (0.0, 1.0)
# The objective's prior. With more dimensions, more small components are only chance.
PRIORS = 0.1, 2.0
# Bridges only say which component is nearest, so they have this share of the mean weight.
BRIDGE = 0.01
# Enough for a walk to spread through a group of thousands of points, and too few to leave it.
DIFFUSION_STEPS, LEAST_FACTOR = 40, 1e-3
# The least cut follows chance gaps in the sample, so a smooth border is better unless walks of
# these steps cross it this many times as often.
ESCAPE_STEPS, SMOOTHER_IF_WITHIN = 10, 1.5
# The mixture's bytes for each node and group, and the most products that one of its steps may take.
MIXTURE_BYTES, MOST_MIXTURE_WORK = 40, 2e8
# With no number given, the most groups that are considered.
MOST_GROUPS = 200


def find_groups(
    nodes: Nodes, count: int | None, least: int, spare: float, rng: np.random.Generator
) -> Ints:
    """Each node's group: `count` of them if there are as many nodes, and then any strays.

    Strays are components of fewer than `least` points. The work takes about `spare` bytes at most.
    """
    graph = adopt(nodes.edges, nodes.weights, len(nodes.points), {})
    components, sizes = Components.of(graph), nodes.sizes
    strays = (np.bincount(components.labels, sizes) < least)[components.labels]
    if strays.any() and 2 * sizes[strays].sum() <= sizes.sum():
        groups = np.empty(len(sizes), np.int64)
        groups[~strays] = find_groups(_only(nodes, ~strays), count, least, spare, rng)
        numbers = np.unique(components.labels[strays], return_inverse=True)[1]
        groups[strays] = groups[~strays].max() + 1 + numbers
        return groups
    if count == 1 or len(sizes) <= (count or 2):
        return np.arange(len(sizes)) * (count != 1)

    def setting(ends: tuple[float, float]) -> float:
        return float(np.interp(nodes.dimension, DIMENSIONS, ends))

    # Each copy of a point brings its own pull.
    weights = nodes.weights ** setting(POWERS) * sizes[nodes.edges].mean(axis=1)
    graph = adopt(nodes.edges, weights, len(sizes), {})
    if components.labels.any():
        graph = Components.of(graph).join(open_points(nodes.points), graph, Options(), BRIDGE)
    edges, weights = graph.edges, graph.weights
    with closing(ThreadPool(allowed_cores())) as pool:
        if power := setting(DIFFUSION_POWERS):
            plain = adjacency(edges, weights, sizes)
            squared = diffusion_distances(plain, edges, DIFFUSION_STEPS, rng, pool)
            del plain
            factors = np.exp(-power * squared / (2 * squared.mean() or 1.0))
            weights = weights * np.maximum(factors, LEAST_FACTOR)
        learned, objective = (
            adjacency(edges, weights, sizes),
            Objective(setting(PRIORS), float(least)),
        )
        count = count or _lasting_count(learned, objective, rng)
        labels = partition(learned, count, objective, rng).labels
        del learned
        work = len(sizes) * count
        if work * MIXTURE_BYTES < spare and work * nodes.points.shape[1] ** 2 < MOST_MIXTURE_WORK:
            unweighted = adjacency(edges, np.ones(len(edges)), sizes)
            labels = _smoothed(nodes.points, unweighted, labels, least, pool)
    return labels.astype(np.int64)


def _lasting_count(graph: Adjacency, objective: Objective, rng: np.random.Generator) -> int:
    """The number of groups after which one more costs the most, relative to the last one."""
    most = min(max(int(np.sqrt(len(graph.sizes))), 2), MOST_GROUPS) + 1
    steps = np.maximum(np.diff(costs(graph, most, objective, rng)), np.finfo(float).tiny)
    counts = np.arange(2, most)
    return int(counts[np.argmax(np.log(steps[1:] / steps[:-1]) * np.log(counts))])


def _smoothed(
    points: Floats, graph: Adjacency, labels: Labels, least: int, pool: ThreadPool
) -> Labels:
    """The borders of a Gaussian mixture fitted from these groups, if the graph allows them."""
    count = int(labels.max()) + 1
    smooth = mixture_labels(points, graph.sizes, labels)
    if np.bincount(smooth, graph.sizes, count).min() < least:
        return labels
    old, new = (escape(graph, each, count, ESCAPE_STEPS, pool) for each in (labels, smooth))
    return smooth if new <= SMOOTHER_IF_WITHIN * old else labels


def _only(nodes: Nodes, kept: np.ndarray) -> Nodes:
    """Some whole components."""
    numbers, edges = np.cumsum(kept) - 1, kept[nodes.edges[:, 0]]
    of_rows = numbers[nodes.of_rows[kept[nodes.of_rows]]]
    arrays = numbers[nodes.edges[edges]], nodes.weights[edges]
    return Nodes(nodes.points[kept], of_rows, *arrays, nodes.dimension)
