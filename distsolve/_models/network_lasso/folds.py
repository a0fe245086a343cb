"""A graph's matrix in cross-validation, where scikit-learn takes a fold's rows and all columns."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from graphs.partition.blocks import Ints
from storage.errors import InputError


@dataclass(frozen=True)
class Fold:
    """`through` has a row for each node of the whole graph, which leads to the fitted nodes."""

    through: sparse.csr_array

    @classmethod
    def of(cls, graph: Any, count: int, nodes: Ints | None) -> "Fold | None":
        """None unless the graph has a row for each of the samples, and more columns."""
        if not (sparse.issparse(graph) and graph.shape[0] == count < graph.shape[1]):
            return None
        shape = graph.shape[1], count
        if nodes is not None:
            if nodes.max() >= shape[0] or len(np.unique(nodes)) < count:
                raise InputError(
                    f"graph has {count:,} of its {shape[0]:,} rows, so nodes must say which"
                )
            return cls(sparse.csr_array((np.ones(count), (nodes, np.arange(count))), shape))
        warnings.warn(
            f"graph has {count:,} of its {shape[0]:,} rows, as in a fold, and nothing says which. "
            "So rows are joined by the neighbours that they share. To use the edges themselves, "
            f"also pass nodes=numpy.arange({shape[0]}) to fit",
            stacklevel=5,
        )
        columns = sparse.csr_array(graph.T, dtype=np.float64)
        totals = columns.sum(axis=1)
        return cls(sparse.diags_array(1 / np.where(totals > 0, totals, 1.0)) @ columns)

    def covers(self, graph: Any) -> bool:
        return sparse.issparse(graph) and graph.shape[1] == self.through.shape[0]

    def edges(self, graph: Any) -> sparse.csr_array:
        """From these rows of the graph to the fitted nodes."""
        return sparse.csr_array(graph, dtype=np.float64) @ self.through

    def links(self, graph: Any, labels: Ints) -> sparse.csr_array:
        """The same, where a row with no such edge takes the model of the largest cluster."""
        edges, usual = self.edges(graph), np.argmax(labels == np.bincount(labels).argmax())
        alone = np.flatnonzero(edges.sum(axis=1) == 0)
        added = np.ones(len(alone)), (alone, np.full(len(alone), usual))
        return edges + sparse.csr_array(added, edges.shape)
