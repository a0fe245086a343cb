"""How well the graph supports each number of clusters.

For a group g of volume v in a graph of volume V, compare the normalised cut that parts it from the
rest with the one that splits it next in the tree:

    relief(g) = log(split(g) / ((cut(g) + prior) (1 / v + 1 / (V − v))))

On narrow data a count's score is its groups' mean relief. On wide data, groups nest at many scales,
and relief would choose the few coarsest. There the score is mostly

    − (share of the weight that is cut) − RESOLUTION × E − SCALE × log E,    E = Σ_g (v_g / V)²

which is modularity at a low resolution, as in Reichardt and Bornholdt, "Statistical mechanics of
community detection" (2006), with a term that lets many small groups count.

One cluster outscores the best other count by as much as the graph lacks a group in clear relief.
"""

import numpy as np
from scipy import sparse

from distsolve._results.tree import branches_at
from graphs.cuts.adjacency import Adjacency, Ints, contract
from graphs.cuts.consensus import MOST_GROUPS

RESOLUTION, SCALE = 0.15, 0.035
WIDE_RELIEF = 0.01  # Relief's weight in the score of wide data.
PRIOR = 0.1  # In points' volumes, as in `graphs.cuts.moves`.
LEAF_SPLIT = 0.25  # The normalised cut that is taken to split a leaf.
CHANCE = 3.0  # A group of v points may have a relief of this / √v by chance.
# Uniform populations have no group with more relief than that, and these. In few dimensions they
# have wider gaps by chance, so there the mean relief must reach the third too.
CLEAR_RELIEF, CLEAR_MEAN_RELIEF = (1.0, 0.55), 0.75


def scores_of(graph: Adjacency, merges: Ints, width: float, least: float) -> dict[int, float]:
    """For each count up to MOST_GROUPS at which no group is under the `least` size."""
    count = min(len(graph.sizes), 2 * MOST_GROUPS)
    groups = branches_at(merges, count)
    small = contract(graph, groups.astype(np.int32), count)
    links = sparse.csr_array((small.weights, small.neighbors, small.starts), (count,) * 2).toarray()
    volumes, sizes, cuts = small.volumes, small.sizes, links.sum(axis=1)
    total, splits, alive = volumes.sum(), np.full(count, LEAF_SPLIT), np.ones(count, bool)
    roots, scores, clearest, best_mean = np.arange(count), {}, -1.0, -1.0
    for left, pair in zip(range(count, 1, -1), groups[merges[1 - count :]], strict=True):
        if left <= MOST_GROUPS and sizes[alive].min() >= least:
            own, rest = volumes[alive], np.maximum(total - volumes[alive], 1e-30)
            relief = np.log(splits[alive] / ((cuts[alive] + PRIOR) * (1 / own + 1 / rest)))
            clearest = max(clearest, (relief - CHANCE / np.sqrt(np.minimum(own, rest))).max())
            mean, expected = relief @ own / total, ((own / total) ** 2).sum()
            wide = -cuts[alive].sum() / total - RESOLUTION * expected - SCALE * np.log(expected)
            scores[left] = width * (wide + WIDE_RELIEF * mean) + (1 - width) ** 3 * mean
            best_mean = max(best_mean, mean)
        a, b = roots[pair]
        splits[a] = (links[a, b] + PRIOR) * (1 / volumes[a] + 1 / volumes[b])
        volumes[a], sizes[a] = volumes[a] + volumes[b], sizes[a] + sizes[b]
        links[a] += links[b]
        links[a, [a, b]] = links[:, b] = 0.0
        links[:, a], cuts[a], alive[b], roots[roots == b] = links[a], links[a].sum(), False, a
    lack = float(np.interp(width, (0, 1), CLEAR_RELIEF)) - clearest
    if width < 0.5:
        lack = max(lack, CLEAR_MEAN_RELIEF - best_mean)
    best, spread = max(scores.values(), default=0.0), np.ptp([*scores.values()] or [0.0]) or 1.0
    scores[1] = best + spread * np.tanh(lack)
    return {count: float(scores[count]) for count in sorted(scores)}
