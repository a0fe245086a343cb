"""Weights and a γ at which the solution's clusters are given groups.

This follows the recovery theorem, Theorem 5 of Sun, Toh and Yuan, "Convex clustering: model,
theoretical guarantee and efficient algorithm" (2021): edges inside a group must hold it together,
and those between groups must be too light to fuse them. The theorem needs every pair in a group to
be an edge. A spanning tree is enough with these bounds, in the dual norm:

    inside   An edge of the tree must carry the sum of a_i − mean over the points beyond it. That is
             at most half of S = max_g Σ_{i in g} ‖a_i − mean_g‖. With the pull of other groups, P,
             it holds if γ w ≥ S / 2 + P. Here γ w ≥ S and P ≤ S / 4.
    between  A fused group's centre is within P / size of its mean. With δ the least distance of
             two means, no centres meet if P / size < δ / 2. Here it is at most δ / 8.

With sample weights, each row counts that many times in the sums, the means and the sizes.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from distsolve._models.clustering.joining import Components
from distsolve._runtime.editing import EdgeRun, assemble, own_runs
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.queries import nearest_others
from graphs.neighbors.search.distances import Floats, Ints, squared_lengths
from storage.arrays.runs import point_runs
from storage.tables.points import Points

# As a share of the least weight, what a row of weight zero counts for.
NEARLY_ZERO = 1e-6


def weights_for(
    points: Points,
    graph: Graph,
    labels: Ints,
    facts: dict[str, Any],
    options: Options,
    masses: Floats | None = None,
) -> tuple[Graph, float]:
    """The graph, with new weights and an edge to each loose piece of a group, and the γ."""
    masses = np.broadcast_to(1.0, len(labels)) if masses is None else positive(masses)
    sizes, d = np.bincount(labels, masses).astype(float), points.shape[1]
    order = 1 if options.norm == np.inf else 2
    means, spread = _means_and_spread(points, masses, labels, sizes, order)
    pieces = Components.of(graph, within=labels)
    firsts = np.unique(pieces.labels, return_index=True)[1]
    ends = np.column_stack([np.unique(labels, return_index=True)[1][labels[firsts]], firsts])
    links, unit = ends[ends[:, 0] != ends[:, 1]], pieces.mean_weight

    outward = np.zeros(len(sizes))
    for edges, weights in own_runs(graph):
        groups = labels[edges]
        between = weights / unit * (groups[:, 0] != groups[:, 1])
        outward += np.bincount(groups.ravel(), between.repeat(2), len(sizes))
    # The ∞-norm, dual to the 1-norm, may be √d times less than the distance.
    pulls = np.minimum(sizes * _least_distance(means) / (8 * np.sqrt(d)), spread / 4)
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = float(np.fmin.reduce(pulls / (spread * outward), initial=1.0))

    def reweighted() -> Iterator[EdgeRun]:
        for edges, weights in own_runs(graph):
            inside = (labels[edges[:, 0]] == labels[edges[:, 1]]) & (weights > 0)
            yield edges, np.where(inside, np.maximum(weights / unit, 1.0), factor * weights / unit)

    runs = chain(reweighted(), [(links, np.ones(len(links)))])
    parameters = graph.parameters | facts | ({"links": len(links)} if len(links) else {})
    return assemble(runs, graph.n_nodes, parameters, options), spread


def positive(masses: Floats) -> Floats:
    return np.where(masses > 0, masses, NEARLY_ZERO * masses[masses > 0].min())


def _means_and_spread(
    points: Points, masses: Floats, labels: Ints, sizes: Floats, order: int
) -> tuple[Floats, float]:
    # Offsets from one of the points keep their digits when they are summed.
    means, origin = np.zeros((len(sizes), points.shape[1])), points[0:1]
    for run in point_runs(points):
        own = np.arange(run.stop - run.start)
        shares = masses[run] / sizes[labels[run]], (labels[run], own)
        means += sparse.csr_array(shares, shape=(len(sizes), len(own))) @ (points[run] - origin)
    spreads = np.zeros(len(sizes))
    for run in point_runs(points):
        lengths = np.linalg.norm(points[run] - origin - means[labels[run]], order, axis=1)
        spreads += np.bincount(labels[run], masses[run] * lengths, len(sizes))
    return means, float(spreads.max())


def _least_distance(means: Floats) -> float:
    """Groups with the very same mean can be parted only by their different pulls, so need some."""
    if len(means := np.unique(means, axis=0)) == 1:
        return np.inf
    pairs = np.c_[np.arange(len(means)), nearest_others(means, 1)]
    return float(np.sqrt(squared_lengths(means, pairs).min()))
