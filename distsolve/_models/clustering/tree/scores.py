"""How well the graph supports each number of clusters.

For a group g of volume v in a graph of volume V, compare the normalised cut that parts it from the
rest with the one that splits it next in the tree:

    relief(g) = log(split(g) / ((cut(g) + prior) (1 / v + 1 / (V − v))))

On narrow data a count's score is its groups' mean relief. On wide data, groups nest at many scales,
and relief would choose the few coarsest. There the score is

    − cut − 3 sharp cut − RESOLUTION × E − SCALE × log E,    E = Σ_g (v_g / V)²

where the cuts are shares of the weight in each view of `top`. That is modularity at a low
resolution, as in Reichardt and Bornholdt, "Statistical mechanics of community detection" (2006),
with a term that lets many small groups count. Only groups that are all but apart add their relief.

One cluster outscores the best other count by as much as the graph lacks a group in clear relief.
"""

import numpy as np
from scipy import sparse

from distsolve._results.tree import branches_at
from graphs.cuts.adjacency import Adjacency, Ints, contract
from graphs.cuts.consensus import MOST_GROUPS
from graphs.partition.subgraph import Labels

SHARP_WEIGHT, RESOLUTION, SCALE = 3.0, 0.4, 0.035
APART, APART_WEIGHT = 3.0, 0.2  # On wide data, a mean relief over the first counts this much.
PRIOR, SPLIT_PRIOR = 0.1, 0.4  # Added to a cut and to a split, as in `graphs.cuts.moves`.
LEAF_SPLIT = 0.25  # The normalised cut that is taken to split a leaf.
CHANCE = 3.0  # A group of v points may have a relief of this / √v by chance.
# Uniform populations have no group with more relief than that, and these. In few dimensions they
# have wider gaps by chance, so there the mean relief must reach the third too.
CLEAR_RELIEF, CLEAR_MEAN_RELIEF = (1.0, 0.55), 0.7


class _Groups:
    """Groups that merge, each under the number of one of its first parts."""

    def __init__(self, graph: Adjacency, labels: Labels, count: int) -> None:
        starts, neighbors, weights, self.volumes, self.sizes = contract(graph, labels, count)
        self._links = sparse.csr_array((weights, neighbors, starts), (count, count)).toarray()
        self.cuts, self.splits = self._links.sum(axis=1), np.full(count, LEAF_SPLIT)
        self.roots, self._total = np.arange(count), self.volumes.sum()

    @property
    def cut_share(self) -> float:
        return float(self.cuts.sum() / self._total)

    def merge(self, pair: Labels) -> None:
        (a, b), links = self.roots[pair], self._links
        self.splits[a] = (links[a, b] + SPLIT_PRIOR) * (1 / self.volumes[a] + 1 / self.volumes[b])
        self.volumes[a] += self.volumes[b]
        self.sizes[a] += self.sizes[b]
        links[a] += links[b]
        links[a, a] = links[:, b] = 0.0
        links[:, a], self.cuts[a], self.cuts[b] = links[a], links[a].sum(), 0.0
        self.roots[self.roots == b] = a


def scores_of(
    graph: Adjacency, sharp: Adjacency, merges: Ints, width: float, least: float
) -> dict[int, float]:
    """For each count up to MOST_GROUPS at which no group is under the `least` size."""
    count = min(len(graph.sizes), 2 * MOST_GROUPS)
    labels = branches_at(merges, count).astype(np.int32)
    groups, sharp_groups = _Groups(graph, labels, count), _Groups(sharp, labels, count)
    total, scores, clearest, best_mean = groups.volumes.sum(), {}, -1.0, -1.0
    for left, pair in zip(range(count, 1, -1), labels[merges[1 - count :]], strict=False):
        alive = groups.roots == np.arange(count)
        if left <= MOST_GROUPS and groups.sizes[alive].min() >= least:
            own = groups.volumes[alive]
            rest = np.maximum(total - own, 1e-30)
            parting = (groups.cuts[alive] + PRIOR) * (1 / own + 1 / rest)
            relief = np.log(groups.splits[alive] / parting)
            chance = CHANCE / np.sqrt(np.minimum(own, rest))
            clearest, expected = max(clearest, (relief - chance).max()), ((own / total) ** 2).sum()
            mean = (relief - chance / 2) @ own / total
            wide = APART_WEIGHT * max(mean - APART, 0.0)
            wide -= groups.cut_share + SHARP_WEIGHT * sharp_groups.cut_share
            wide -= RESOLUTION * expected + SCALE * np.log(expected)
            scores[left], best_mean = width * wide + (1 - width) ** 3 * mean, max(best_mean, mean)
        groups.merge(pair)
        sharp_groups.merge(pair)
    lack = float(np.interp(width, (0, 1), CLEAR_RELIEF)) - clearest
    if width < 0.5:
        lack = max(lack, CLEAR_MEAN_RELIEF - best_mean)
    best, spread = max(scores.values(), default=0.0), np.ptp([*scores.values()] or [0.0]) or 1.0
    scores[1] = best + spread * np.tanh(lack)
    return {count: float(scores[count]) for count in sorted(scores)}
