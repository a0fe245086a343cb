"""What every clustering estimator shares: its graph, its fitted attributes, and `predict`."""

from typing import Any

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from distsolve._estimators.base import GraphEstimator, given_graph, is_graph
from distsolve._estimators.nearby import nearest_rows
from distsolve._layout.division import runs
from distsolve._options import Options
from distsolve._result import Result
from distsolve._selection.clustering import STRAY, neighbor_graph
from graphs.graph import Graph
from graphs.partition import Ints
from storage.points import Points

# Centroids are read this many numbers at a time.
RUN_VALUES = 2**20


class Clusterer(ClusterMixin, GraphEstimator):
    n_neighbors: int
    phi: float | None

    def predict(self, X: Any) -> Ints:
        """Give each new point the label of the nearest fitted point that is not a stray.

        Parameters
        ----------
        X : (m, d) NumPy, zarr or dask array, data frame, or path

        Returns
        -------
        (m,) array of int
        """
        check_is_fitted(self)
        queries, usable = self._read(X, reset=False), self.labels_ != STRAY
        labels = np.full(queries.shape[0], STRAY)
        if usable.any():
            for run, rows, _ in nearest_rows(queries, self._points, 1, usable):
                labels[run] = self.labels_[rows[:, 0]]
        return labels

    def _graph(self, points: Points, y: Any, graph: Any, options: Options) -> Graph:
        """scikit-learn keeps the second place of `fit` for y, and a graph is welcome there too."""
        graph = y if graph is None and is_graph(y) else graph
        if graph is None:
            return neighbor_graph(points, options, n_neighbors=self.n_neighbors, phi=self.phi)
        return given_graph(graph, points.shape[0], options)

    def _keep(self, points: Points, result: Result) -> None:
        self._points, self.result_, self.graph_ = points, result, result.graph
        self.labels_, self.n_clusters_ = np.asarray(result.labels), result.n_clusters
        self.centroids_ = result.centroids
        self.cluster_centers_ = centres(result.centroids, self.labels_, result.n_clusters)
        self.gamma_, self.objective_, self.gap_ = result.gamma, result.objective, result.gap
        self.converged_ = result.converged
        self.n_iter_ = max(sum(line.steps for line in result.history), 1)


def centres(centroids: Any, labels: Ints, count: int) -> np.ndarray:
    """One row for each label, from rows that may be on disk."""
    n, d = centroids.shape
    found = np.empty((count + 1, d))  # Strays land in the last row.
    for run in runs(n, RUN_VALUES // d):
        found[labels[run]] = centroids[run]
    return found[:count]
