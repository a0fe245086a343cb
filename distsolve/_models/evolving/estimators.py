"""Clustering and network lasso for data that changes."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from distsolve._estimators.base import chosen_graph, is_stored
from distsolve._estimators.targets import PlacedScore
from distsolve._kernels.vectors import Doubles
from distsolve._models.clustering.base import Clusterer
from distsolve._models.clustering.model import Clustering
from distsolve._models.evolving.base import Evolving, NodeData
from distsolve._models.network_lasso.base import NodeModels, Places
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.options import Callback, Options
from graphs.graph import Graph
from storage.errors import InputError
from storage.staging import PathLike
from storage.tables.points import Points, open_points

if TYPE_CHECKING:
    from distributed import Client


class EvolvingClustering(Evolving, Clusterer):
    """Convex clustering that follows changing data, and solves again only when that is called for.

    The model is from Zhao et al., "Simultaneous clustering and optimization for evolving datasets".
    It minimises ½ ‖X − E − A‖² + γ Σ w_ij ‖x_i − x_j‖ over X, and over shifts E whose entries
    together have a dual s-norm of at most β.

    Parameters
    ----------
    gamma : float, default 1
        The penalty on differences, as in `ConvexClustering`.
    beta : float, default 0
        How much of the residuals the loss ignores, in the data's units. With 0, this is
        `ConvexClustering`.
    threshold : float, default 0
        `update` solves again if `change_` is at least this. With 0 it always does, and with
        ``numpy.inf`` only for other rows, another graph or other parameters.
    s : {1, 2, numpy.inf}, default 1
        The norm that regularises the dual. β then bounds each entry of E, the root of their sum of
        squares, or the sum of their sizes.
    n_neighbors, phi, norm, tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `ConvexClustering`. An update that solves again replaces the result at `out`.

    Attributes
    ----------
    resolved_ : bool
        Whether the last call solved. If not, the solution is still that of the data last solved.
    change_ : float
        How far the old dual's lower bound has moved since that data, in the objective's units.
        It is infinite for other rows, another given graph or other parameters.
    stale_gap_ : float
        The relative duality gap of the old solution on the data of the last call. It is NaN if
        the solution could not be carried over to other rows or edges within `memory_limit`.
    labels_, centroids_, cluster_centers_, n_clusters_, gamma_, objective_, gap_, converged_
        As for `ConvexClustering`, and so are `graph_`, `result_` and `n_iter_`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X = np.array([[0.0, 0.0], [0.0, 1.0], [9.0, 0.0], [9.0, 1.0]])
    >>> model = distsolve.EvolvingClustering(gamma=1, beta=0.1, threshold=0.5)
    >>> model.fit(X, graph=[(0, 1), (2, 3)]).labels_.tolist()
    [0, 0, 1, 1]
    >>> X[3, 1] = 1.1
    >>> model.update(X).resolved_
    False
    >>> X[3, 1] = 5.0
    >>> model.update(X).resolved_, model.labels_.tolist()
    (True, [0, 0, 1, 2])
    """

    def __init__(
        self,
        gamma: float = 1.0,
        beta: float = 0.0,
        threshold: float = 0.0,
        *,
        s: float = 1,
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
        self.gamma, self.beta, self.threshold, self.s = gamma, beta, threshold, s
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every

    def fit(self, X: Any, y: Any = None, graph: Any = None) -> Self:
        """Cluster the rows of X. The arguments are those of `ConvexClustering.fit`."""
        with self._all_or_nothing():
            options, points = self._options(), self._read(X, reset=True)
            graph = chosen_graph(y, graph, points.shape[0])
            self._keep(points, self._begin(self._node_data(points, options), graph, options))
        return self

    def update(self, X: Any, graph: Any = None, *, previous: Any = None) -> Self:
        """Judge the solution on new data, and solve again from it if the change is large enough.

        If this fails, the model stays as it was.

        Parameters
        ----------
        X : (n, d) NumPy, zarr or dask array, data frame, or path
            All the data as it is now.
        graph : Graph, sparse matrix, (m, 2) array or path, optional
            By default a graph that was given is kept, and a neighbour graph is rebuilt to solve.
        previous : (n,) array of int, optional
            Each row's number in the last call, or −1 for a new row. By default rows correspond by
            position if they are as many as before, and otherwise by value.
        """
        with self._all_or_nothing():
            options, points = self._options(), self._read_again(X)
            data = self._node_data(points, options)
            self._keep(points, self._advance(data, graph, previous, options))
        return self

    def _node_data(self, points: Points, options: Options) -> NodeData:
        def on(graph: Graph | None) -> Inputs:
            return Inputs(points, self._graph(points, None, graph, options), None, Clustering())

        return NodeData(points, on)


class EvolvingNetworkLasso(PlacedScore, RegressorMixin, Evolving, NodeModels):
    """`NetworkLasso` with the squared loss, following changing data as `EvolvingClustering` does.

    The loss is taken at X − E, where the shifts E of all coefficients and intercepts together have
    a dual s-norm of at most β.

    Parameters
    ----------
    gamma, beta, threshold, s
        As for `EvolvingClustering`. β is in the coefficients' units.
    ridge, fit_intercept
        As for `NetworkLasso`.
    n_neighbors, phi, norm, tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `EvolvingClustering`.

    Attributes
    ----------
    resolved_, change_, stale_gap_
        As for `EvolvingClustering`. The rest are as for `NetworkLasso`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X, place = np.random.default_rng(0).normal(size=(200, 2)), np.r_[0:100, 150:250]
    >>> y = np.where(place < 100, 2, -1) * X[:, 0]
    >>> model = distsolve.EvolvingNetworkLasso(gamma=5, ridge=1e-3).fit(X, y, coordinates=place)
    >>> model.update(X, 2 * y).resolved_, model.coef_[[0, -1], 0].round(1).tolist()
    (True, [4.0, -2.0])
    """

    def __init__(
        self,
        gamma: float = 1.0,
        beta: float = 0.0,
        threshold: float = 0.0,
        ridge: float = 0.01,
        fit_intercept: bool = True,
        *,
        s: float = 1,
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
        self.gamma, self.beta, self.threshold, self.s = gamma, beta, threshold, s
        self.ridge, self.fit_intercept = ridge, fit_intercept
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every

    def fit(
        self, X: Any, y: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> Self:
        """Fit a model at each node. The arguments are those of `NetworkLasso.fit`."""
        with self._all_or_nothing():
            options, features = self._options(), self._read(X, reset=True)
            data, places = self._node_data(features, y, graph, nodes, coordinates, options)
            self._keep_models(self._begin(data, graph, options), places)
        return self

    def update(
        self,
        X: Any,
        y: Any = None,
        graph: Any = None,
        *,
        nodes: Any = None,
        coordinates: Any = None,
        previous: Any = None,
    ) -> Self:
        """Judge the models on new data, and solve again from them if the change is large enough.

        If this fails, the estimator stays as it was.

        Parameters
        ----------
        X
            All the features as they are now.
        y, nodes, coordinates
            As for `fit`. By default, those last given, unless `previous` moves any node.
        graph, previous
            As for `EvolvingClustering.update`, with nodes for rows. A node's value is its
            coordinates, or else its features, or with `nodes` its number.
        """
        with self._all_or_nothing():
            options, features = self._options(), self._read_again(X)
            placed = self._places.points if self._places and not self._places.features else None
            y = _given_or_kept("y", y, self._y, previous)
            nodes = _given_or_kept("nodes", nodes, self._nodes, previous)
            coordinates = _given_or_kept("coordinates", coordinates, placed, previous)
            # With nothing but their numbers, it is the graph that says how many nodes there are.
            counting = self.graph_ if graph is None and self._places is None else graph
            data, places = self._node_data(features, y, counting, nodes, coordinates, options)
            self._keep_models(self._advance(data, graph, previous, options), places)
        return self

    def predict(
        self, X: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> Doubles:
        """See `NetworkLasso.predict`."""
        return self._decide(X, graph, nodes, coordinates)

    def _node_data(
        self, features: Points, y: Any, graph: Any, nodes: Any, coordinates: Any, options: Options
    ) -> tuple[NodeData, Places | None]:
        self._nodes = None if nodes is None else np.array(nodes)
        targets, reader = self._targets(y, options), self.__sklearn_clone__()
        self._y = y = targets if is_stored(y) else open_points(np.array(targets.read_all()))

        def on(graph: Any) -> Inputs:
            return reader._inputs(features, y, graph, nodes, coordinates, options)[0]

        # No neighbours are searched for until they are needed.
        unjoined = np.empty((0, 2), int) if graph is None else graph
        inputs, places = reader._inputs(features, y, unjoined, nodes, coordinates, options)
        return NodeData(places.points if places else inputs.points, on), places


def _given_or_kept(name: str, given: Any, kept: Any, previous: Any) -> Any:
    """What was kept goes with the rows by position, so they must have stayed in place."""
    if given is not None or kept is None:
        return given
    if previous is not None and not np.array_equal(previous, np.arange(np.size(previous))):
        raise InputError(f"previous moves nodes, so give {name} too, to match the new order")
    return kept
