"""A graph's components, and the bridges that let a large enough γ fuse them."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from distsolve._runtime.editing import assemble, own_runs, rows_at
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.queries import bridges
from graphs.partition.blocks import Ints
from graphs.partition.components import component_labels
from storage.arrays.runs import edge_runs
from storage.tables.points import Points

# An edge this much lighter than the mean would fuse only at a γ where rounding swamps the rest.
NEGLIGIBLE = 1e-12
# Below this mean, all the weights are as good as underflowed: their γ might not fit float64.
LEAST_MEAN = 1e-100
# A bridge has this share of the mean weight. Lighter or by length, a small group of outliers
# outlasts the real clusters. Heavier, bridges fuse before the components themselves have.
BRIDGE = 0.1
# Bridges are sought among rows that hold about this many numbers, and one row of each component.
SAMPLE_VALUES = 2**19


@dataclass(frozen=True)
class Components:
    """Each row's component, by the edges that are heavy enough to count."""

    labels: Ints
    mean_weight: float

    @classmethod
    def of(cls, graph: Graph, within: Ints | None = None) -> "Components":
        """With labels to stay `within`, only the edges between equal ones count."""
        total = sum(float(graph.weights[run].sum()) for run in edge_runs(graph))
        mean, labels = total / max(len(graph.edges), 1), np.arange(graph.n_nodes)
        mean = mean if mean > LEAST_MEAN else 1.0
        for edges, weights in own_runs(graph):
            firm = edges[weights > NEGLIGIBLE * mean]
            if within is not None:
                firm = firm[within[firm[:, 0]] == within[firm[:, 1]]]
            labels = component_labels(labels[firm], labels.max() + 1)[labels]
        return cls(labels, mean)

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.labels)

    def join(self, points: Points, graph: Graph, options: Options, share: float = BRIDGE) -> Graph:
        """Add a minimum spanning tree between the components, at a share of the mean weight."""
        n, d = points.shape
        one_of_each = np.unique(self.labels, return_index=True)[1]
        chosen = np.union1d(one_of_each, np.arange(0, n, n * d // SAMPLE_VALUES + 1))
        sample = np.asarray(rows_at(points, chosen, options))
        ends = bridges(sample, self.labels[chosen])
        weights = np.full(len(ends), share * self.mean_weight)
        added = chain(own_runs(graph), [(chosen[ends], weights)])
        return assemble(added, n, graph.parameters | {"bridges": len(ends)}, options)
