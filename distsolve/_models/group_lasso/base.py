"""What the sparse regressions share as estimators: reading their data, fitting, and paths."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from distsolve._estimators.base import TableReader, is_stored, read_target
from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._models.group_lasso.columns import ActiveColumns
from distsolve._models.group_lasso.designs import Design, HeldDesign, StoredDesign
from distsolve._models.group_lasso.dual import Objective
from distsolve._models.group_lasso.losses import SampleLoss, Squares
from distsolve._models.group_lasso.penalties import Penalty
from distsolve._models.group_lasso.working_set import Solution, solve
from distsolve._results.result import ConvergenceWarning
from distsolve._runtime.arguments import check_count, check_gamma
from distsolve._runtime.options import Options
from storage.errors import InputError

MOST_STEPS = 5000
# An automatic path ends at this share of its first alpha.
PATH_SPAN = 1e-3


@dataclass(frozen=True, eq=False)
class RegressionPath:
    """A sparse regression at a sequence of penalties.

    Attributes
    ----------
    alphas, intercepts, objectives, gaps : (steps,) array
    coefs : (steps, d) array
    converged : bool
        Whether every gap is within the tolerance.
    """

    alphas: Doubles
    coefs: Doubles = field(repr=False)
    intercepts: Doubles = field(repr=False)
    objectives: Doubles = field(repr=False)
    gaps: Doubles = field(repr=False)
    converged: bool


@dataclass(frozen=True)
class Setting:
    """The objective for alpha = 1 with the loss summed, and the mean taken from the targets."""

    objective: Objective
    active: ActiveColumns
    order: Indices
    level: float

    def at(self, alpha: float) -> Objective:
        scaled = self.objective.penalty.scaled(alpha * len(self.objective.loss.targets))
        return replace(self.objective, penalty=scaled)


class SparseModel(TableReader):
    alpha: float
    fit_intercept: bool
    warm_start: bool

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : (m, d) NumPy, SciPy sparse, zarr or dask array, data frame, or path
            One that is not in memory is read in tiles, and only its active columns are held.
        y : (m,) array or path
        """
        alpha, setting = _checked_alpha(self.alpha, "alpha"), self._setting(X, y)
        start = np.zeros(len(setting.order))
        if self.warm_start and np.size(getattr(self, "coef_", ())) == len(start):
            start = np.ravel(self.coef_)[setting.order]
        path, steps = self._sweep(setting, [alpha], start)
        self._keep(path.coefs[0], float(path.intercepts[0]))
        self.objective_, self.gap_ = float(path.objectives[0]), float(path.gaps[0])
        self.converged_, self.n_iter_ = path.converged, max(steps, 1)
        return self

    def path(
        self, X: Any, y: Any, alphas: Iterable[float] | None = None, *, n_steps: int = 20
    ) -> RegressionPath:
        """Fit each alpha in turn from the one before, and leave this estimator as it was.

        Parameters
        ----------
        X, y
            As for `fit`.
        alphas : sequence of float, optional
            Falling order is the fastest. By default `n_steps` of them span a factor of 1,000,
            down from one that leaves the coefficients at or near zero.
        """
        count, twin = check_count("n_steps", n_steps), clone(self)
        if alphas is not None:
            if not isinstance(alphas, Iterable) or not (alphas := list(alphas)):
                raise InputError(f"alphas must be a sequence of numbers, or None, not {alphas!r}")
            alphas = [_checked_alpha(alpha, f"alphas[{k}]") for k, alpha in enumerate(alphas)]
        setting = twin._setting(X, y)
        start = np.zeros(len(setting.order))
        if alphas is None:
            null = setting.objective.fit(start, setting.active.predict(start))
            first = twin._first_alpha(setting.objective, setting.active.pull(null.dual), null.dual)
            alphas = ((first or 1.0) * np.geomspace(1, PATH_SPAN, count)).tolist()
        return twin._sweep(setting, list(alphas), start)[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _penalty(self, count: int) -> tuple[Indices, Penalty]:
        """An order of the features that makes groups consecutive, and the penalty for alpha = 1."""
        raise NotImplementedError

    def _first_alpha(self, objective: Objective, pull: Doubles, dual: Doubles) -> float:
        """Where a path starts, given the pull and the dual with no coefficients."""
        raise NotImplementedError

    def _damped(self) -> bool:
        return False

    def _loss(self, y: Any, options: Options) -> tuple[SampleLoss, float]:
        targets = read_target(y, type(self).__name__, options).read_all()[:, 0]
        level = float(targets.mean()) if self.fit_intercept else 0.0
        return Squares(targets - level), level

    def _keep(self, coefficients: Doubles, intercept: float) -> None:
        self.coef_: Doubles = coefficients
        self.intercept_: Any = intercept

    def _decide(self, X: Any) -> Doubles:
        check_is_fitted(self)
        return self._design(X, reset=False).predict(np.ravel(self.coef_)) + self.intercept_

    def _design(self, X: Any, reset: bool) -> Design:
        if is_stored(X):
            return StoredDesign(self._read(X, reset))
        checks = {"dtype": np.float64, "ensure_all_finite": False, "accept_sparse": True}
        # Every column of a frame is a feature, since `groups` has a label for each.
        matrix = validate_data(self, X, reset=reset, **checks)
        return HeldDesign(self._read(X, reset).read_all() if np.ma.is_masked(X) else matrix)

    def _setting(self, X: Any, y: Any) -> Setting:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        options, intercept = self._options(), bool(self.fit_intercept)
        design, (loss, level) = self._design(X, reset=True), self._loss(y, options)
        if len(loss.targets) != design.shape[0]:
            raise InputError(f"X has {design.shape[0]:,} rows, but y has {len(loss.targets):,}")
        order, penalty = self._penalty(design.shape[1])
        active = ActiveColumns(design, order, intercept, options.limit)
        return Setting(Objective(loss, penalty, intercept), active, order, level)

    def _sweep(
        self, setting: Setting, alphas: list[float], w: Doubles
    ) -> tuple[RegressionPath, int]:
        options, damped, m = self._options(), self._damped(), len(setting.objective.loss.targets)
        coefs = np.empty((len(alphas), len(w)))
        solutions: list[Solution] = []
        for row, alpha in zip(coefs, alphas, strict=True):
            limits = options.tol, options.max_iter or MOST_STEPS
            solution = solve(setting.at(alpha), setting.active, w, damped, *limits)
            row[setting.order] = w = solution.coefficients
            solutions.append(replace(solution, coefficients=row))
        gaps = np.array([solution.bounds.gap for solution in solutions])
        if missed := [
            f"{alpha:g}" for alpha, gap in zip(alphas, gaps, strict=True) if gap > options.tol
        ]:
            warnings.warn(
                f"stopped at a duality gap of {gaps.max():.2e}, above tol = {options.tol:g}, for "
                f"alpha = {', '.join(missed)}",
                ConvergenceWarning,
                stacklevel=3,
            )
        intercepts = np.array([solution.intercept + setting.level for solution in solutions])
        objectives = np.array([solution.bounds.objective / m for solution in solutions])
        path = RegressionPath(np.array(alphas), coefs, intercepts, objectives, gaps, not missed)
        return path, sum(solution.steps for solution in solutions)


def _checked_alpha(value: Any, name: str) -> float:
    if not 0 < (alpha := check_gamma(value, name)) < math.inf:
        raise InputError(f"{name} must be positive: with no penalty, use a plain linear model")
    return alpha
