"""How far the approximate search must probe, judged by the exact neighbours of a sample.

A true neighbour is found if its region is in the query's shortlist, and its cell among those
probed. Its two ranks can be computed, so the least probing that finds enough is a pair of
quantiles, and needs no trial searches.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from graphs.neighbors.search.cells import CellIndex, RunIndex
from graphs.neighbors.search.distances import Floats, Ints
from graphs.neighbors.search.probes import Probing
from graphs.neighbors.team import Team

# The share of the true neighbours that a search must be measured to find.
LEAST_RECALL = 0.98
# It is planned to miss only this share, which leaves room for the sample's error of about 0.002.
PLANNED_MISSES = 0.015
# The part of those misses that the shortlists may cause. A longer one costs less than a probe.
SHORTLIST_MISSES = 0.25
# A smaller sample says too little. It is that small only if there are few distinct points.
LEAST_SAMPLE = 200
# The search is exact if it would measure more than this share of all pairs: when approximation
# was asked for, and when it was left open.
ASKED_SHARE, OPEN_SHARE = 1 / 3, 1 / 8
# Left open, it is also exact if pairs times columns are fewer than this, about half a second.
LEAST_WORK = 4e10


@dataclass(frozen=True)
class Truth:
    """For each of some `points`, the names of its nearest neighbours, and their cells.

    `own` names the points, if they are among those searched.
    """

    points: Floats
    names: Ints
    cells: Ints
    own: Ints | None

    @classmethod
    def of(cls, points: Floats, members: bool, k: int, index: CellIndex, team: Team) -> "Truth":
        blocks = range(len(index.blocks))
        found = team.searcher.run(
            (partial(search_sample, points, k + members, b) for b in blocks), index
        )
        names, squared, cells = (np.hstack(arrays) for arrays in zip(*found, strict=True))
        best = np.lexsort((names, squared))[:, : k + members]
        names, cells = (np.take_along_axis(array, best, axis=1) for array in (names, cells))
        return cls(points, names[:, members:], cells[:, members:], names[:, 0] if members else None)

    def keys(self, n: int) -> Ints:
        """``i * n + j``, with i < j, for the rows of each point and each of its neighbours."""
        assert self.own is not None
        own, others = self.own[:, None] % n, self.names % n
        return (np.minimum(own, others) * n + np.maximum(own, others)).ravel()


def worth_trying(approximate: bool | None, queries: int, shape: tuple[int, int]) -> bool:
    return queries * shape[0] * shape[1] >= LEAST_WORK if approximate is None else approximate


def planned(
    truth: Truth, misses: float, approximate: bool | None, index: CellIndex, team: Team
) -> Probing | None:
    """The least probing that misses this share of the truth, or None if it gains too little."""
    [(probing, share)] = team.searcher.run([partial(plan_probes, truth, misses)], index)
    return probing if share <= (ASKED_SHARE if approximate else OPEN_SHARE) else None


def search_sample(points: Floats, k: int, number: int, index: CellIndex) -> tuple[Any, ...]:
    """The names, squared distances and cells of the points' nearest in one block."""
    alone = RunIndex(index.blocks[number : number + 1], index.n)
    names = alone.blocks[0].names[:]
    found, squared = alone.nearest(alone.strangers(points), min(k, len(names)))
    order = np.argsort(names)
    places = order[names[order].searchsorted(found)]
    return found, squared, index.homes_in(number)[places]


def plan_probes(truth: Truth, misses: float, index: CellIndex) -> tuple[Probing, float]:
    """The probing, and the share of all pairs that it measures."""
    centres, firsts, sizes = index.cells.centres, index.firsts, np.diff(index.cells.starts)
    homes, regions = (
        index.locate(truth.points),
        np.repeat(np.arange(len(firsts) - 1), np.diff(firsts)),
    )
    near = np.argsort(cdist(centres[homes], index.regions[:], "sqeuclidean"), axis=1, kind="stable")
    at_home = truth.cells == homes[:, None]
    ranks = np.take_along_axis(np.argsort(near, axis=1), regions[truth.cells], axis=1)
    listed = _covering(np.where(at_home, 0, ranks), SHORTLIST_MISSES * misses)

    ranks, orders = np.zeros(truth.cells.shape, np.int64), []
    for i, home in enumerate(homes):
        chosen = np.zeros(len(firsts) - 1, bool)
        chosen[near[i, :listed]] = True
        cells = np.flatnonzero(chosen[regions])
        cells = cells[cells != home]
        squared = cdist(truth.points[i : i + 1], centres[cells], "sqeuclidean")[0]
        orders.append(cells[np.argsort(squared, kind="stable")].astype(np.int32))
        matches = np.append(orders[-1], -1) == truth.cells[i, :, None]
        ranks[i] = np.where(matches.any(axis=1), matches.argmax(axis=1), len(sizes))
    probed = _covering(np.where(at_home, 0, ranks), misses)
    pairs = sizes[homes].mean() + np.mean([len(o) + sizes[o[:probed]].sum() for o in orders])
    return Probing(listed, probed), float(pairs / sizes.sum())


def _covering(ranks: Ints, misses: float) -> int:
    """How many must be taken, for all but this share of the ranks to be among them."""
    return int(np.quantile(ranks, 1 - misses, method="higher")) + 1
