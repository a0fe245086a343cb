"""The exclusive lasso, for regression and for two classes."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags

from distsolve._estimators.classes import signs_of
from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._models.group_lasso.base import SparseModel
from distsolve._models.group_lasso.dual import Objective
from distsolve._models.group_lasso.groups import sorted_groups
from distsolve._models.group_lasso.losses import LogLoss
from distsolve._models.group_lasso.penalties import ExclusiveGroups
from distsolve._runtime.options import Options
from storage.errors import InputError

# No alpha makes the coefficients zero. A path starts where they gain about this share of the loss.
FIRST_GAIN = 0.1


class ExclusiveModel(SparseModel):
    def __init__(
        self,
        groups: Any = None,
        alpha: float = 0.01,
        fit_intercept: bool = True,
        *,
        weights: Any = None,
        preconditioner: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        memory_limit: int | str | None = None,
    ) -> None:
        self.groups, self.alpha, self.fit_intercept = groups, alpha, fit_intercept
        self.tol, self.max_iter, self.warm_start = tol, max_iter, warm_start
        self.memory_limit = memory_limit
        self.weights, self.preconditioner = weights, preconditioner

    def _penalty(self, count: int) -> tuple[Indices, ExclusiveGroups]:
        if self.preconditioner not in ("auto", "identity", "gram"):
            raise InputError(
                f"preconditioner must be 'auto', 'identity' or 'gram', not {self.preconditioner!r}"
            )
        order, groups = sorted_groups([0] * count if self.groups is None else self.groups, count)
        try:
            weights = np.ones(count) if self.weights is None else np.asarray(self.weights, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"weights must be numbers: {error}") from None
        if weights.shape != (count,):
            raise InputError(
                f"weights must have shape ({count},), one for each feature, not {weights.shape}"
            )
        if (bad := ~(np.isfinite(weights) & (weights > 0))).any():
            raise InputError(
                f"weights[{bad.argmax()}] is {weights[bad.argmax()]}, not a positive number"
            )
        return order, ExclusiveGroups(groups, weights[order])

    def _first_alpha(self, objective: Objective, pull: Doubles, dual: Doubles) -> float:
        loss = -objective.loss.conjugate(dual)
        return objective.penalty.conjugate(pull)[1] / (FIRST_GAIN * loss * len(dual) or 1.0)


class ExclusiveLasso(RegressorMixin, ExclusiveModel):
    """A linear regression that picks a few features from every group.

    Minimises ‖y − Xw − b‖² / 2m + alpha Σ_G ‖weights_G ∘ w_G‖₁².

    Parameters
    ----------
    groups : (d,) sequence of labels, optional
        As for `SparseGroupLasso`, but by default all the features are one group.
    alpha : float, default 0.01
        Positive.
    fit_intercept : bool, default True
    weights : (d,) array, optional
        A positive weight for each feature, by default 1.
    preconditioner : {"auto", "identity", "gram"}, default "auto"
        The metric of the proximal steps: I, or I + τXᵀX. It changes only the speed. By default,
        the first for least squares and the second for the log loss.
    tol, max_iter, warm_start, memory_limit
        As for `SparseGroupLasso`.

    Attributes
    ----------
    coef_, intercept_, objective_, gap_, converged_, n_iter_
        As for `SparseGroupLasso`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X = np.random.default_rng(0).normal(size=(100, 6))
    >>> model = distsolve.ExclusiveLasso(list("aaabbb"), alpha=0.2).fit(X, X[:, 1] - X[:, 5])
    >>> np.flatnonzero(model.coef_).tolist(), model.converged_
    ([1, 5], True)
    """

    def predict(self, X: Any) -> Doubles:
        """Xw + b, for any X that `fit` takes."""
        return self._decide(X)

    def _damped(self) -> bool:
        return self.preconditioner == "gram"


class ExclusiveLogisticRegression(ClassifierMixin, ExclusiveModel):
    """`ExclusiveLasso` with the mean log loss, for two classes. It takes the same parameters.

    Attributes
    ----------
    classes_ : (2,) array
        The model gives the log odds of the second.
    coef_ : (1, d) array
    intercept_ : (1,) array
        Shaped as in scikit-learn's linear classifiers.
    objective_, gap_, converged_, n_iter_
        As for `SparseGroupLasso`.

    Examples
    --------
    >>> import numpy as np
    >>> import distsolve
    >>> X = np.random.default_rng(0).normal(size=(200, 6))
    >>> model = distsolve.ExclusiveLogisticRegression(list("aaabbb"), alpha=0.1)
    >>> np.flatnonzero(model.fit(X, X[:, 1] > X[:, 5]).coef_).tolist()
    [1, 5]
    """

    def decision_function(self, X: Any) -> Doubles:
        """The log odds of the second class."""
        return self._decide(X)

    def predict_proba(self, X: Any) -> Doubles:
        """The probability of each class."""
        odds = self._decide(X)
        return expit(np.column_stack([-odds, odds]))

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class."""
        second = self._decide(X) > 0
        return self.classes_[second.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _damped(self) -> bool:
        return self.preconditioner != "identity"

    def _loss(self, y: Any, options: Options) -> tuple[LogLoss, float]:
        self.classes_, signs = signs_of(y, type(self).__name__)
        return LogLoss(signs), 0.0

    def _keep(self, coefficients: Doubles, intercept: float) -> None:
        self.coef_, self.intercept_ = coefficients[None], np.array([intercept])
