"""How a graph ties the clusters of a partition, within and between. No loss enters here.

In the letters of Sun, Toh and Yuan, cluster α has n_α points, w_i^(β) is the weight from point i
to cluster β, and μ_ij is the sum over the other clusters β of |w_i^(β) − w_j^(β)|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from graphs.graph import Graph
from graphs.neighbors.search.distances import Floats, Ints
from storage.arrays.runs import RUN_VALUES, runs
from storage.errors import InputError


@dataclass(frozen=True)
class Pairs:
    """Some joined pairs i < j within clusters, each with its n_α w_ij and its μ_ij."""

    tails: Ints
    heads: Ints
    attraction: Floats
    imbalance: Floats


@dataclass(frozen=True)
class Coupling:
    """A graph's weights, split by a partition into K clusters.

    Attributes
    ----------
    names : (K,) array
        The user's label for each cluster.
    clusters : (n,) array
        Each row's cluster, from 0.
    sizes : (K,) array
    within : (n, n) sparse array
        The positive w_ij, i < j, inside clusters, with repeated edges added up.
    outward : (n, K) sparse array
        The w_i^(β), for the clusters β other than i's own.
    """

    names: NDArray
    clusters: Ints
    sizes: Ints
    within: sparse.coo_array
    outward: sparse.csr_array

    @classmethod
    def of(cls, graph: Graph, labels: ArrayLike) -> "Coupling":
        n = graph.n_nodes
        names, clusters, sizes = _numbered(labels, n)
        edges, weights = np.asarray(graph.edges), np.asarray(graph.weights)
        low, high = np.minimum(*edges.T), np.maximum(*edges.T)
        cut = clusters[low] != clusters[high]
        inside = ~cut & (low != high) & (weights > 0)
        within = sparse.csr_array((weights[inside], (low[inside], high[inside])), shape=(n, n))
        near, far = np.concatenate([low[cut], high[cut]]), np.concatenate([high[cut], low[cut]])
        outward = sparse.csr_array(
            (np.tile(weights[cut], 2), (near, clusters[far])), shape=(n, len(names))
        )
        return cls(names, clusters, sizes, within.tocoo(), outward)

    def name(self, cluster: int) -> str:
        return repr(self.names[cluster : cluster + 1].tolist()[0])

    def outflow(self) -> Floats:
        """The total weight of the edges between each cluster and the others."""
        return self.outward.sum(axis=0)

    def unjoined_pair(self) -> tuple[int, int] | None:
        """The first two rows of one cluster with no weight between them. Degrees find it."""
        tails, heads = self.within.coords
        n = len(self.clusters)
        degrees = np.bincount(tails, minlength=n) + np.bincount(heads, minlength=n)
        lacking = degrees < self.sizes[self.clusters] - 1
        if not lacking.any():
            return None
        row = int(lacking.argmax())
        strangers = self.clusters == self.clusters[row]
        strangers[np.concatenate([[row], heads[tails == row], tails[heads == row]])] = False
        return row, int(strangers.argmax())

    def pairs(self, columns: int) -> Iterator[Pairs]:
        """The pairs of `within`, so few at a time that each can have a row of `columns` numbers."""
        widest = int(np.diff(self.outward.indptr).max())
        for run in runs(self.within.nnz, RUN_VALUES // max(columns, widest)):
            tails, heads = (ends[run] for ends in self.within.coords)
            attraction = self.sizes[self.clusters[tails]] * self.within.data[run]
            imbalance = abs(self.outward[tails] - self.outward[heads]).sum(axis=1)
            yield Pairs(tails, heads, attraction, imbalance)


def _numbered(labels: Any, n: int) -> tuple[NDArray, Ints, Ints]:
    try:
        values = np.asarray(labels)
        missing = values != values
        numbered = np.unique(values, return_inverse=True, return_counts=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"labels must be all numbers or all text, none missing: {error}") from None
    if values.shape != (n,):
        raise InputError(f"labels must have shape ({n},), one for each point, not {values.shape}")
    if missing.any():
        raise InputError(f"labels has a missing value at row {missing.argmax()}")
    return numbered
