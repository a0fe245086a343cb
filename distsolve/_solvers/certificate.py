"""Snapping fused points together, and the duality gap that proves the result.

For any Z inside its balls, −loss*(−BᵀZ) bounds the optimum from below. That is problem (D) of
Sun, Toh and Yuan, "Convex clustering: model, theoretical guarantee and efficient
algorithm" (2021), section 5.1.

The gap is summed as terms that are each at least zero, so it suffers no cancellation:

    stationarity     ½ ‖∇loss(X) + BᵀZ‖² / mass, or a loss's own bound on that term
    complementarity  Σ (r ‖(BX)_e‖ − ⟨Z_e, (BX)_e⟩), with r = γ w
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels import edges
from distsolve._kernels.vectors import Doubles
from distsolve._parallel.objects import Distributed
from distsolve._solvers.block import Block
from distsolve._solvers.losses import SquaredDistance
from graphs.partition.components import component_labels, label_components

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Border:
    """A block's clusters that go on in other blocks.

    Each row of `links` is (own cluster, other block, its cluster). Clusters are named by their
    labels in their blocks, and the rest describes the sorted own `clusters`.
    """

    links: Ints
    clusters: Ints
    means: Doubles
    masses: Doubles


class Snapped:
    """A block's x with each component of the fused edges replaced by its mean."""

    def __init__(self, block: Block) -> None:
        self.block, graph = block, block.graph
        self.labels = block.subdomain.zeros(graph.n_rows, np.int32)
        own = self.labels[: graph.n_nodes]
        self.count = label_components(
            graph.tails, graph.heads, block.fused[: graph.n_interior], own
        )
        self.x = block.subdomain.zeros(block.x.shape)
        self._unsnapped = block.loss.conjugate_gap(block.gradient)
        block.subdomain.exchange(graph.halo, self.labels)

    def border(self) -> Border:
        block, graph, n = self.block, self.block.graph, self.block.graph.n_nodes
        means, masses = block.loss.cluster_means(block.x, self.labels, self.count)
        # Until `place`, the first rows of x hold the clusters' means, if those fit.
        fits = means.shape[1] == block.columns
        self._means = self.x[: self.count] if fits else block.subdomain.zeros(means.shape)
        self._means[:] = means
        cut = graph.n_interior + np.flatnonzero(block.fused[graph.n_interior :])
        owners = graph.halo.owners().astype(np.int64)
        own, theirs = self.labels[graph.tails[cut]], self.labels[graph.heads[cut]]
        links = np.column_stack([own, owners[graph.heads[cut] - n], theirs])
        links = links[np.lexsort(links.T)]
        links = links[np.diff(links, axis=0, prepend=-1).any(axis=1)]
        clusters = np.unique(links[:, 0])
        return Border(links, clusters, means[clusters], masses[clusters])

    def place(self, merged: tuple[Ints, Doubles]) -> None:
        block, n = self.block, self.block.graph.n_nodes
        centres = self._means.copy()
        del self._means
        centres[merged[0]] = merged[1]
        centres = block.loss.centres(centres)
        if block.origin.any():
            # The proof must be of the numbers the user gets, which have fewer digits out there.
            centres = (centres + block.origin) - block.origin
        centres.take(self.labels[:n], axis=0, out=self.x[:n], mode="clip")
        block.subdomain.exchange(block.graph.halo, self.x)

    def measure(self) -> tuple[float, ...]:
        block = self.block
        loss = block.loss.gradient(self.x, block.gradient)
        penalty, excess = edges.measure(block.edges, self.x, block.z, block.gradient)
        return loss, penalty, block.loss.conjugate_gap(block.gradient), excess, self._unsnapped

    def adopt(self) -> None:
        self.block.x[:] = self.x


@dataclass(frozen=True)
class Certificate:
    """The snapped point, its objective, and the two parts of its distance from the dual bound.

    `unsnapped_stationarity` is that of the solver's own x, at its last step of the dual.
    """

    snapped: Distributed[Snapped]
    loss: float
    penalty: float
    stationarity: float
    complementarity: float
    unsnapped_stationarity: float
    floor: float = 0.0

    @property
    def objective(self) -> float:
        return self.loss + self.penalty

    @property
    def gap(self) -> float:
        size = max(abs(self.objective), self.floor)
        gap = (self.stationarity + self.complementarity) / size if size else 0.0
        return math.inf if math.isnan(gap) else max(gap, 0.0)


def snap(blocks: Distributed[Block]) -> Distributed[Snapped]:
    snapped = blocks.derive(Snapped)
    snapped.executor.end_round()
    snapped.queue(Snapped.place, blocks.executor.scatter(_merge(snapped.run(Snapped.border))))
    snapped.executor.end_round()
    return snapped


def certify(blocks: Distributed[Block], offset: float, floor: float) -> Certificate:
    """Snap x by the fused edges and measure it against z, which must be inside its balls."""
    snapped = snap(blocks)
    loss, penalty, stationarity, excess, unsnapped = snapped.sum(Snapped.measure)
    return Certificate(snapped, loss + offset, penalty, stationarity, excess, unsnapped, floor)


def whole_clusters(borders: list[Border]) -> NDArray[np.integer]:
    """For the border clusters of each block in turn, the number of the cluster they are part of."""
    # A cluster's key is its block's number and then its label, so the keys come sorted.
    keys = np.concatenate([number << 32 | b.clusters for number, b in enumerate(borders)])
    ends = np.concatenate(
        [
            np.column_stack([number << 32 | b.links[:, 0], b.links[:, 1] << 32 | b.links[:, 2]])
            for number, b in enumerate(borders)
        ]
    )
    places = np.searchsorted(keys, ends).clip(max=len(keys) - 1)
    # Rounding could leave a cut edge fused on one side only. Then it is not fused.
    return component_labels(places[(keys[places] == ends).all(axis=1)], len(keys))


def _merge(borders: list[Border]) -> list[tuple[Ints, Doubles]]:
    """For each block, its border clusters and the means of the whole clusters they belong to."""
    if not any(len(border.links) for border in borders):
        return [(border.clusters, border.means) for border in borders]
    wholes = whole_clusters(borders)
    pieces = SquaredDistance(
        np.concatenate([b.means for b in borders]), np.concatenate([b.masses for b in borders])
    )
    means, _ = pieces.means(pieces.points, wholes.astype(np.int32), wholes.max() + 1)
    shares = np.split(means[wholes], np.cumsum([len(b.clusters) for b in borders[:-1]]))
    return [(border.clusters, share) for border, share in zip(borders, shares, strict=True)]
