"""Convex clustering as a scikit-learn estimator."""

from typing import TYPE_CHECKING, Any, Self

from distsolve._models.clustering.base import Clusterer
from distsolve._models.clustering.fit import cluster
from distsolve._models.clustering.search import Request
from distsolve._runtime.options import Callback
from storage.staging import PathLike

if TYPE_CHECKING:
    from distributed import Client


class ConvexClustering(Clusterer):
    """Minimise ½ Σ ‖x_i − a_i‖² + γ Σ w_ij ‖x_i − x_j‖, and cluster the points whose x_i meet.

    Give `gamma`, `n_clusters` or neither. With neither, the number of clusters is the one that
    lasts over the widest ratio of γ.

    Parameters
    ----------
    gamma : float, optional
        The penalty. The larger it is, the fewer the clusters.
    n_clusters : int, optional
        Search for a γ that gives this many, joining the graph's components if they are more.
    n_neighbors : int, default 10
        Neighbours of each point in the graph.
    phi : float, optional
        Weights are ``exp(-phi * distance**2)``. By default they follow each point's own spacing.
    norm : {1, 2, numpy.inf}, default 2
        The norm of the differences x_i − x_j.
    min_cluster_size : int, default 1
        Smaller clusters do not count. Their points are strays, with the label −1.
    tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `solve`. A pickle leaves the client behind.

    Attributes
    ----------
    labels_ : (n,) array
        From 0, in order of first appearance. Identical rows share one, unless both `gamma` and
        a graph were given.
    centroids_ : (n, d) array
        The x_i. Under a memory limit or with a client, a large one stays on disk.
    cluster_centers_ : (n_clusters_, d) array
        The x that each cluster shares. The penalty draws them together, so they are not means.
    n_clusters_, gamma_
        What was given or found.
    objective_, gap_, converged_
        The objective, its relative duality gap, and whether that is within `tol`.
    graph_ : Graph
        The graph that was solved on, with any edges added between copies or components.
    result_ : Result
        All of the last solve, with its dual and history.
    n_iter_, n_features_in_, feature_names_in_

    Warns
    -----
    ClusterCountWarning
        If `n_clusters` cannot be had, and the nearest number was returned.
    ConvergenceWarning
        If the gap is still above `tol` at the end.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> import distsolve
    >>> X, moon = make_moons(400, noise=0.05, shuffle=False, random_state=0)
    >>> model = distsolve.ConvexClustering(n_clusters=2).fit(X)
    >>> bool((model.labels_ == moon).all()), model.predict([[-1.0, 0.0], [2.0, 0.5]]).tolist()
    (True, [0, 1])
    """

    def __init__(
        self,
        gamma: float | None = None,
        n_clusters: int | None = None,
        n_neighbors: int = 10,
        phi: float | None = None,
        norm: float = 2,
        *,
        min_cluster_size: int = 1,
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
        self.gamma, self.n_clusters, self.min_cluster_size = gamma, n_clusters, min_cluster_size
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every

    def fit(self, X: Any, y: Any = None, graph: Any = None) -> Self:
        """Cluster the rows of X.

        Parameters
        ----------
        X : (n, d) NumPy, zarr or dask array, data frame, or path
        y
            Ignored, unless it is the graph.
        graph : Graph, sparse matrix, (m, 2) array or path, optional
            In place of the neighbour graph. A matrix holds weights, not distances.
        """
        request = Request(self.gamma, self.n_clusters, self.min_cluster_size)
        options, points = self._options(), self._read(X, reset=True)
        self._keep(
            points, cluster(points, self._graph(points, y, graph, options), request, options)
        )
        return self
