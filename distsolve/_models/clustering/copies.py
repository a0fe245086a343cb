"""Identical rows: finding them, and giving them edges that keep them in one cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from distsolve._models.clustering.joining import Components
from distsolve._runtime.editing import EdgeRun, assemble, own_runs
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.slabs import later_copies
from graphs.partition.blocks import Ints
from storage.arrays.runs import RUN_EDGES, edge_runs, runs
from storage.tables.points import Points

# A tie is this many times as heavy as it could ever need to be, so that it is plainly fused.
TIE_MARGIN = 2.0


@dataclass(frozen=True)
class Copies:
    """Each row's distinct point, numbered by first appearance, and each point's first row."""

    labels: Ints
    first_rows: Ints

    @classmethod
    def of(cls, points: Points, options: Options, repeated: Ints | None = None) -> "Copies":
        """`repeated` is the points' `later_copies`, if those are known."""
        repeated = later_copies(points, **options.resources) if repeated is None else repeated
        firsts, later = repeated.T
        is_first = np.ones(points.shape[0], bool)
        is_first[later] = False
        labels = np.cumsum(is_first) - 1
        labels[later] = labels[firsts]
        return cls(labels, np.flatnonzero(is_first))

    def adjacent_in(self, graph: Graph) -> "Copies":
        """Only those copies that the graph connects through other copies."""
        labels = Components.of(graph, within=self.labels).labels
        return Copies(labels, np.unique(labels, return_index=True)[1])

    @property
    def any(self) -> bool:
        return len(self.first_rows) < len(self.labels)

    def spread(self, graph: Graph, options: Options, masses: Any = None) -> Graph:
        """Carry a graph on the distinct points over to their first rows.

        Each copy brings its own pull, or a much repeated point would be the last to join anything.
        """
        counts = np.bincount(self.labels, masses)
        moved = (
            (self.first_rows[edges], weights * counts[edges].mean(axis=1))
            for edges, weights in own_runs(graph)
        )
        return assemble(moved, len(self.labels), graph.parameters, options)

    def tie(self, graph: Graph, options: Options, masses: Any = None) -> Graph:
        """Add an edge from each later copy to the first, too heavy to open at any γ.

        To stay with its group, a copy must withstand its own edges and its share of the group's.
        """
        if not self.any:
            return graph
        n = graph.n_nodes
        pulls = np.zeros(n)
        for run in edge_runs(graph):
            edges, weights = graph.edges[run], graph.weights[run]
            outward = weights * (self.labels[edges[:, 0]] != self.labels[edges[:, 1]])
            np.add.at(pulls, edges.ravel(), outward.repeat(2))
        masses = np.ones(n) if masses is None else np.asarray(masses)
        totals = np.bincount(self.labels, masses)
        shares = np.bincount(self.labels, pulls) / np.where(totals > 0, totals, 1.0)
        # A group with no edge to any other stays put, and its ties only need to connect it.
        shares[shares == 0] = shares.max() or 1.0
        firm = np.where(masses > 0, masses, masses.max())

        def ties() -> Iterator[EdgeRun]:
            for run in runs(n, RUN_EDGES):
                own, labels = np.arange(run.start, run.stop), self.labels[run]
                later = self.first_rows[labels] != own
                ends = np.column_stack([self.first_rows[labels], own])
                yield ends[later], TIE_MARGIN * (pulls[run] + shares[labels] * firm[run])[later]

        parameters = graph.parameters | {"ties": n - len(self.first_rows)}
        return assemble(chain(own_runs(graph), ties()), n, parameters, options)
