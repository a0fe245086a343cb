"""Convex clustering that also selects features."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distsolve._models.clustering.base import Clusterer
from distsolve._models.sparse_clustering.model import SparseClustering
from distsolve._runtime.arguments import check_gamma
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.options import Callback
from distsolve._runtime.solve import solve_inputs
from distsolve._solvers.model import Samples
from storage.arrays.runs import point_runs
from storage.errors import InputError
from storage.staging import PathLike
from storage.tables.points import open_points

if TYPE_CHECKING:
    from distributed import Client


class SparseConvexClustering(Clusterer):
    """Convex clustering with a penalty that sets entries of the centroids to exactly zero.

    The model is from Yuan, "Simultaneous model for clustering and intra-group feature selection".
    Zero is not moved with the data, so centre the columns first if their origin means nothing.

    Parameters
    ----------
    gamma : float, default 1
        The penalty on differences, as in `ConvexClustering`.
    sparsity : float, default 0.1
        The weight of the penalty on the centroids.
    penalty : {"exclusive", "group"}, default "exclusive"
        Σ_i ‖x_i‖₁² lets each cluster keep its own features. The sum of the columns' 2-norms drops
        a feature for all clusters or for none.
    n_neighbors, phi, norm, tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `ConvexClustering`.

    Attributes
    ----------
    cluster_features_ : list of arrays
        For each cluster, the columns in which its centre is not zero.
    labels_, centroids_, cluster_centers_, n_clusters_, gamma_, objective_, gap_, converged_
        As for `ConvexClustering`, and so are `graph_`, `result_` and `n_iter_`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> noise = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 4))
    >>> X = np.repeat([[5, 0, 0, 0], [0, 0, 5, 5]], 20, axis=0) + noise
    >>> model = distsolve.SparseConvexClustering(gamma=5, sparsity=0.1).fit(X)
    >>> [features.tolist() for features in model.cluster_features_]
    [[0], [2, 3]]
    """

    def __init__(
        self,
        gamma: float = 1.0,
        sparsity: float = 0.1,
        penalty: str = "exclusive",
        *,
        n_neighbors: int = 10,
        phi: float | None = None,
        norm: float = 2,
        tol: float = 1e-6,
        max_iter: int | None = None,
        client: "Client | None" = None,
        memory_limit: int | str | None = None,
        scratch: PathLike | None = None,
        out: PathLike | None = None,
        resume: bool = False,
        overwrite: bool = False,
        callback: Callback | None = None,
        n_blocks: int | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        self.gamma, self.sparsity, self.penalty = gamma, sparsity, penalty
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every

    def fit(self, X: Any, y: Any = None, graph: Any = None, *, weights: Any = None) -> Self:
        """Cluster the rows of X.

        Parameters
        ----------
        X, y, graph
            As for `ConvexClustering.fit`.
        weights : (d,) or (n, d) array, optional
            The h of Σ_i ‖h_i ∘ x_i‖₁², or under the group penalty one factor for each column. They
            are 0 or more, and 1 by default.
        """
        gamma, sparsity = check_gamma(self.gamma), check_gamma(self.sparsity, "sparsity")
        if self.penalty not in ("exclusive", "group"):
            raise InputError(f"penalty must be 'exclusive' or 'group', not {self.penalty!r}")
        options, points = self._options(), self._read(X, reset=True)
        by_column, by_entry = self._weights(weights, points.shape)
        graph = self._graph(points, y, graph, options)
        model = SparseClustering(sparsity, self.penalty, by_column)
        self._keep(
            points, solve_inputs(Inputs(points, graph, None, model, by_entry), options, gamma)
        )
        return self

    @property
    def cluster_features_(self) -> list[np.ndarray]:
        return [np.flatnonzero(centre) for centre in np.asarray(self.cluster_centers_)]

    def _weights(
        self, weights: Any, shape: tuple[int, int]
    ) -> tuple[tuple[float, ...] | None, Samples | None]:
        if weights is None:
            return None, None
        table = open_points(weights, memory_limit=self.memory_limit, scratch=self.scratch)
        by_column = table.shape == (shape[1], 1)
        if not by_column and (table.shape != shape or self.penalty == "group"):
            wanted = f"({shape[1]},)"
            if self.penalty == "exclusive":
                wanted += f" or {shape}"
            found = table.shape[:1] if table.shape[1] == 1 else table.shape
            raise InputError(f"weights must have shape {wanted}, to match X, not {found}")
        for run in point_runs(table):
            if (negative := table[run] < 0).any():
                row, column = np.argwhere(negative)[0]
                place = f"{run.start + row}" if by_column else f"{run.start + row}, {column}"
                raise InputError(f"weights must be 0 or more, but weights[{place}] is negative")
        if by_column:
            return tuple(table.read_all()[:, 0].tolist()), None
        return None, Samples((table,))
