"""The top of the tree: the order in which the leaves merge, from the graph between them.

No one weighting suits all data, so `graphs.cuts.consensus` is given partitions of two *views*:

    broad   Nearly unweighted. On wide data each leaf is also joined to those with the nearest
            means, which are far less noisy than single points.
    sharp   Weighted and sharpened, which follows thin shapes and parts groups that touch.

Each setting has a value for narrow data and one for wide, and is interpolated between them.
docs/quality.md names the sets that they were chosen on.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distsolve._models.clustering.tree.scores import scores_of
from graphs.cuts.adjacency import Adjacency, Floats, Ints
from graphs.cuts.consensus import MOST_CONTRAST, Partition, nest, partitions
from graphs.cuts.moves import Objective
from graphs.neighbors.knn import knn_graph
from graphs.neighbors.queries import bridges, nearest_others
from graphs.neighbors.search.distances import squared_lengths
from graphs.partition.components import component_labels
from graphs.partition.subgraph import Labels

BROAD_POWER = 0.5, 0.0  # Of the graph's own weights.
SHARPNESS = 0.0, 2.0
NEAREST_MEANS = 5
MEANS_SHARE = 0.0, 0.35  # The weight of the edges between means, over that of the graph's own.
BROAD_PRIOR = 0.1, 4.0
SHARP_PRIOR = 0.01, 4.0
SHARP_TRUST = 0.8, 1.0  # A factor on the contrast of the sharp view's partitions.
BALANCE = 0.5, 2.0
EVENNESS = 0.15, 0.35
REPEATS = 3  # Partitions of each view at each count.
BRIDGE = 0.01  # A bridge only says which component is nearest, so it has this share of an edge.
# Near-copies of points use up each other's neighbours, and leave many components. From this many,
# the neighbour graph of the leaves' means joins them, with the second share of the total volume.
SHATTERED, SHATTERED_SHARE = 20, 0.05
LARGE_COMPONENT = 0.25  # As a share of the largest. Such components merge by their distances.


class View(NamedTuple):
    """The weights between leaves, and their volumes. That of a typical point is 1."""

    links: sparse.csr_array
    volumes: Floats

    def with_links(self, ends: Ints, weights: Floats) -> "View":
        half = sparse.csr_array((weights, tuple(ends.T)), self.links.shape)
        return View(self.links + half + half.T, self.volumes + (half + half.T).sum(axis=1))

    def only(self, kept: NDArray[np.bool_]) -> "View":
        return View(self.links[kept][:, kept], self.volumes[kept])

    def adjacency(self, sizes: Floats) -> Adjacency:
        """Rounded, so that sums which were taken in another order make the same choices."""
        links = self.links.tocsr().sorted_indices()
        weights, volumes = (
            np.maximum(a.astype(np.float32), 1e-30) for a in (links.data, self.volumes)
        )
        lists = links.indptr.astype(np.int64), links.indices.astype(np.int32)
        return Adjacency(*lists, weights.astype(float), volumes.astype(float), sizes)


class Contracted(NamedTuple):
    """All that the driver knows of the leaves. `sizes` are their masses, and `rows` their counts.

    The `means` are `comparable` if their distances are of the kind that the graph was built by.
    """

    broad: View
    sharp: View
    sizes: Floats
    rows: Ints
    means: Floats
    comparable: bool
    width: float
    edge_weight: float


class Top(NamedTuple):
    """The merges, as pairs of leaves; the leaves that are strays; and each count's score."""

    merges: Ints
    strays: NDArray[np.bool_]
    scores: dict[int, float]


def setting(ends: tuple[float, float], width: float) -> float:
    return ends[0] + width * (ends[1] - ends[0])


def build_top(leaves: Contracted, least: int, rng: np.random.Generator) -> Top:
    """Components of fewer than `least` rows are strays, unless they hold most of the rows."""
    components = connected_components(leaves.broad.links)[1]
    strays = (np.bincount(components, leaves.rows) < least)[components]
    strays &= 2 * leaves.rows[strays].sum() <= leaves.rows.sum()
    kept = np.flatnonzero(~strays)
    first = np.column_stack([np.full(strays.sum(), kept[0]), np.flatnonzero(strays)])
    if len(kept) == 1:
        return Top(first, strays, {1: 0.0})
    width, rows, sizes = leaves.width, leaves.rows[kept], leaves.sizes[kept]
    # With a least size, that is what the sizes must count.
    sizes, floor = (rows.astype(float), float(least)) if least > 1 else (sizes, float(sizes.min()))
    broad, sharp = (view.adjacency(sizes) for view in _joined(leaves, ~strays))
    found = []
    for graph, priors, trust in (
        (broad, BROAD_PRIOR, 1.0),
        (sharp, SHARP_PRIOR, setting(SHARP_TRUST, width)),
    ):
        prior = priors[0] * (priors[1] / priors[0]) ** width
        for _ in range(REPEATS):
            own = partitions(graph, Objective(prior, floor, setting(BALANCE, width)), rng)
            found += [each._replace(contrast=trust * each.contrast) for each in own]
    components = components[kept].astype(np.int64)
    if (n_components := len(np.unique(components))) < SHATTERED:
        by_distance = _by_distance(components, leaves.means[kept], sizes)
        for k, (count, labels, _) in enumerate(found):
            # Cuts choose whether to part whole components, and distances choose which.
            if count in by_distance and len(np.unique(components * count + labels)) == n_components:
                found[k] = Partition(count, by_distance[count], MOST_CONTRAST)
    merges = nest(broad, found, setting(EVENNESS, width), Objective(0.0, floor))
    scores = scores_of(broad, sharp, merges, width, floor)
    return Top(np.concatenate([first, kept[merges]]), strays, scores)


def _by_distance(components: Ints, means: Floats, sizes: Floats) -> dict[int, Labels]:
    """Partitions into fewer groups than there are large components, of which cuts say nothing.

    They are by single linkage, which also mends a thin shape that has a gap by chance.
    """
    components = np.unique(components, return_inverse=True)[1]
    totals = np.bincount(components, sizes)
    large = totals >= LARGE_COMPONENT * totals.max()
    if (count := int(large.sum())) < 3:
        return {}
    ends = bridges(means, components)
    ends = components[ends[np.argsort(squared_lengths(means, ends), kind="stable")]]
    # Whether each bridge joins two groups that both have a large component by then.
    decides, roots = np.zeros(len(ends), bool), np.arange(len(large))
    for k, pair in enumerate(ends):
        a, b = roots[pair]
        decides[k], large[a], roots[roots == b] = large[a] and large[b], large[a] or large[b], a
    found = {}
    for k in range(1, count - 1):
        joined = ends[~decides | (np.cumsum(decides) <= k)]
        found[count - k] = component_labels(joined, len(large))[components].astype(np.int32)
    return found


def _joined(leaves: Contracted, kept: NDArray[np.bool_]) -> tuple[View, View]:
    """The views, connected by edges between the leaves' means."""
    broad, sharp = leaves.broad.only(kept), leaves.sharp.only(kept)
    means, sizes = leaves.means[kept], leaves.sizes[kept]
    count, components = connected_components(broad.links)
    if count >= SHATTERED and leaves.comparable:
        graph = knn_graph(means, approximate=None)
        ends, weights = np.asarray(graph.edges), np.asarray(graph.weights)
        weights = weights * sizes[ends].min(axis=1)
        weights *= SHATTERED_SHARE * sizes.sum() / weights.sum()
        between = components[ends[:, 0]] != components[ends[:, 1]]
        broad, sharp = (view.with_links(ends[between], weights[between]) for view in (broad, sharp))
        count, components = connected_components(broad.links)
    if count > 1:
        ends = bridges(means, components.astype(np.int64))
        weights = np.full(len(ends), BRIDGE * leaves.edge_weight)
        broad, sharp = (view.with_links(ends, weights) for view in (broad, sharp))
    if leaves.comparable and (share := setting(MEANS_SHARE, leaves.width)):
        nearest = nearest_others(means, k := min(NEAREST_MEANS, len(means) - 1))
        ends = np.column_stack([np.arange(len(means)).repeat(k), nearest.ravel()])
        weights = sizes.repeat(k) * share * broad.links.sum() / (2 * k * sizes.sum())
        broad = broad.with_links(ends, weights)
    return broad, sharp
