"""Network lasso, for regression and for two classes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags

from distsolve._estimators.targets import PlacedScore, signs_of
from distsolve._kernels.vectors import Doubles
from distsolve._models.network_lasso.base import ConvexNodeModels
from distsolve._models.network_lasso.loss import Link
from distsolve._models.network_lasso.model import UserLink
from distsolve._runtime.options import Callback, Options
from storage.errors import InputError
from storage.staging import PathLike
from storage.tables.points import Points, open_points

if TYPE_CHECKING:
    from distributed import Client


class NetworkLasso(PlacedScore, RegressorMixin, ConvexNodeModels):
    """A ridge regression at each node of a graph, with neighbours drawn to share one model.

    Minimises Σ ½ (y − aᵀx_i − b_i)² + ½ ridge Σ ‖x_i‖² + γ Σ w_ij ‖(x_i, b_i) − (x_j, b_j)‖.

    Parameters
    ----------
    gamma : float, default 1
        The larger it is, the fewer the distinct models.
    ridge : float, default 0.01
        Counted once for each node. It may be 0 only if each node's samples determine its model.
    fit_intercept : bool, default True
        Whether each node has an intercept b_i.
    loss : "squared" or callable, default "squared"
        ``loss(prediction, y)`` takes two arrays, and returns a convex, smooth loss for each sample
        with its first and second derivatives in the prediction. The ridge then covers b_i too.
    n_neighbors, phi, norm, tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `ConvexClustering`.

    Attributes
    ----------
    coef_ : (n, d) array
    intercept_ : (n,) array
    labels_ : (n,) array
        Nodes with the same model share a label.
    n_clusters_, gamma_, objective_, gap_, converged_, graph_, result_, n_iter_
        As for `ConvexClustering`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X, place = np.random.default_rng(0).normal(size=(200, 1)), np.r_[0:100, 150:250]
    >>> y = np.where(place < 100, 2, -1) * X[:, 0]
    >>> model = distsolve.NetworkLasso(gamma=5, ridge=1e-3).fit(X, y, coordinates=place)
    >>> model.n_clusters_, model.predict([[1], [1]], coordinates=[40.5, 170.5]).round(1).tolist()
    (2, [2.0, -1.0])
    """

    def __init__(
        self,
        gamma: float = 1.0,
        ridge: float = 0.01,
        fit_intercept: bool = True,
        *,
        loss: str | Link = "squared",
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
        self.gamma, self.ridge, self.fit_intercept = gamma, ridge, fit_intercept
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every
        self.loss = loss

    def predict(
        self, X: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> Doubles:
        """Apply to each row its node's model, or the weighted median of its neighbours' models.

        Parameters
        ----------
        X : (m, d) NumPy, zarr or dask array, data frame, or path
        graph : (m, n) matrix, optional
            The weights from each row, a new node, to the fitted nodes.
        nodes : (m,) array of int, optional
            The fitted node that each row belongs to.
        coordinates : (m, k) array, optional
            Where the new nodes are, if `fit` had coordinates. Their nearest fitted nodes count by
            inverse distance. With none of these three, those are the nearest by their features.
        """
        return self._decide(X, graph, nodes, coordinates)

    def _link(self) -> str | UserLink:
        if callable(self.loss):
            return UserLink(self.loss)
        if self.loss != "squared":
            raise InputError(
                f"loss must be 'squared' or a function, not {self.loss!r}; for two classes, use "
                "NetworkLogisticRegression"
            )
        return self.loss


class NetworkLogisticRegression(PlacedScore, ClassifierMixin, ConvexNodeModels):
    """`NetworkLasso` with the log loss, for two classes.

    The ridge must be positive, and covers the intercepts: one sample could not bound them.

    Parameters
    ----------
    gamma, ridge, fit_intercept, n_neighbors, phi, norm
        As for `NetworkLasso`.
    tol, max_iter, client, memory_limit, scratch, out, resume, overwrite
        As for `solve`.

    Attributes
    ----------
    classes_ : (2,) array
        The models give the log odds of the second. The rest are as for `NetworkLasso`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X, place = np.random.default_rng(0).normal(size=(200, 1)), np.r_[0:100, 150:250]
    >>> y = np.where((X[:, 0] > 0) == (place < 100), "yes", "no")
    >>> model = distsolve.NetworkLogisticRegression(gamma=5).fit(X, y, coordinates=place)
    >>> model.predict([[1], [1]], coordinates=[40.5, 170.5]).tolist()
    ['yes', 'no']
    """

    def __init__(
        self,
        gamma: float = 1.0,
        ridge: float = 0.01,
        fit_intercept: bool = True,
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
        self.gamma, self.ridge, self.fit_intercept = gamma, ridge, fit_intercept
        self.n_neighbors, self.phi, self.norm = n_neighbors, phi, norm
        self.tol, self.max_iter, self.client = tol, max_iter, client
        self.memory_limit, self.scratch = memory_limit, scratch
        self.out, self.resume, self.overwrite = out, resume, overwrite
        self.callback, self.n_blocks, self.checkpoint_every = callback, n_blocks, checkpoint_every

    def decision_function(
        self, X: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> Doubles:
        """The log odds of the second class. The arguments are those of `NetworkLasso.predict`."""
        return self._decide(X, graph, nodes, coordinates)

    def predict_proba(
        self, X: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> Doubles:
        """The probability of each class."""
        odds = self._decide(X, graph, nodes, coordinates)
        return expit(np.column_stack([-odds, odds]))

    def predict(
        self, X: Any, graph: Any = None, *, nodes: Any = None, coordinates: Any = None
    ) -> np.ndarray:
        """The likelier class."""
        second = self._decide(X, graph, nodes, coordinates) > 0
        return self.classes_[second.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _link(self) -> str:
        return "logistic"

    def _targets(self, y: Any, options: Options) -> Points:
        self.classes_, signs = signs_of(y, type(self).__name__)
        return open_points(signs)
