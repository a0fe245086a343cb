"""The classes' covariances, from samples or as given, and whether they allow an optimum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import assert_all_finite, column_or_1d

from distsolve._estimators.base import is_stored
from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._models.graphical_lasso.logdet import Cholesky
from distsolve._models.graphical_lasso.packing import diagonals
from distsolve._models.graphical_lasso.penalties import JointPenalty
from storage.arrays.runs import point_runs
from storage.errors import InputError
from storage.machine.capacity import need_memory
from storage.tables.points import Points, open_points

# Correlations that were once in single precision may be this far from symmetric, and their
# eigenvalues below zero by this times the root of their size. Printed with two decimals, they may
# be the second. A penalty makes up for that if it is larger than the rounding.
ROUNDING, PRINTING = 1e-6, 1e-2
# Correlations with an eigenvalue below this cannot be told from singular ones.
SINGULAR = 1e-12
# Precisions are the reciprocals of variances, and products of two must not overflow.
LEAST_VARIANCE, GREATEST_VARIANCE = 1e-150, 1e150


def read_labels(y: Any, count: int) -> NDArray:
    """Each row's class. With no y, all are of class 0."""
    if y is None:
        return np.zeros(count, np.int64)
    if is_stored(y) and not hasattr(y, "dtype"):
        y = open_points(y).read_all().squeeze()
    labels = column_or_1d(np.asarray(y), warn=True)
    assert_all_finite(labels, input_name="y")
    if len(labels) != count:
        raise InputError(f"y has {len(labels):,} labels, but X has {count:,} rows")
    if (kind := type_of_target(labels)) not in ("binary", "multiclass"):
        raise InputError(f"Unknown label type: {kind}. y must name each row's class")
    return labels


def class_runs(
    points: Points, numbers: Indices, weights: Doubles | None = None
) -> Iterator[tuple[int, Doubles, Doubles]]:
    """A class's number, some of its rows and their weights, until all but class −1's are given."""
    for run in point_runs(points):
        rows, own = points[run], numbers[run]
        masses = np.ones(len(own)) if weights is None else weights[run]
        for k in np.unique(own[own >= 0]):
            yield k, rows[own == k], masses[own == k]


def class_moments(
    points: Points, classes: NDArray, numbers: Indices, weights: Doubles | None = None
) -> tuple[Doubles, Doubles]:
    """Each class's mean, and its covariance about that, in one pass over the rows."""
    sizes, d = np.bincount(numbers[numbers >= 0]), points.shape[1]
    if sizes.min() == 1:
        raise InputError(
            f"class {classes[sizes.argmin()]} has only 1 sample, and a covariance needs 2 or more"
        )
    _check_memory(len(classes), d)
    origins, means = np.zeros((2, len(classes), d))
    scatters, seen = np.zeros((len(classes), d, d)), np.zeros(len(classes))
    # Overflow is reported by `check_variances`, with its column.
    with np.errstate(over="ignore", invalid="ignore"):
        for k, rows, masses in class_runs(points, numbers, weights):
            # Measured from a row of its own class, a constant column is exactly zero.
            if not seen[k]:
                origins[k] = rows[0]
            rows -= origins[k]
            mean, share = masses @ rows / masses.sum(), masses.sum() / (seen[k] + masses.sum())
            rows -= mean
            rows *= np.sqrt(masses)[:, None]
            shift = mean - means[k]
            scatters[k] += rows.T @ rows + seen[k] * share * np.outer(shift, shift)
            means[k] += share * shift
            seen[k] += masses.sum()
    covariances = scatters / seen[:, None, None]
    check_variances(covariances, classes, points.columns)
    return origins + means, covariances


def checked_covariances(given: Any) -> Doubles:
    """A stack of symmetric matrices, from one or several, semidefinite but for rounding."""
    try:
        given = given if hasattr(given, "shape") else np.asarray(given)
    except ValueError:
        raise InputError("the covariances must all have one shape") from None
    shape = tuple(given.shape)
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise InputError(f"covariances must have shape (classes, d, d) or (d, d), not {shape}")
    _check_memory(shape[0] if len(shape) == 3 else 1, shape[-1])
    stack = np.asarray(given)
    if stack.dtype.kind not in "fiu" or np.ma.is_masked(given):
        raise InputError("covariances must be a dense array of real numbers, with none missing")
    stack = stack.astype(np.float64, copy=False).reshape(-1, *shape[-2:])
    if not np.isfinite(stack).all():
        k, i, j = np.argwhere(~np.isfinite(stack))[0]
        raise InputError(f"covariance {k} has NaN or infinity at row {i}, column {j}")
    check_variances(stack, np.arange(len(stack)), None)
    for k, matrix in enumerate(_correlations(stack)):
        if (skew := np.abs(matrix - matrix.T)).max() > ROUNDING:
            i, j = np.unravel_index(skew.argmax(), skew.shape)
            raise InputError(f"covariance {k} is not symmetric at row {i}, column {j}")
        if not _eigenvalues_above(matrix, -PRINTING * np.sqrt(len(matrix))):
            raise InputError(f"covariance {k} is not positive semidefinite")
    return (stack + stack.swapaxes(1, 2)) / 2


def first_indefinite(covariances: Doubles) -> int | None:
    level = -ROUNDING * np.sqrt(covariances.shape[1])
    matrices = enumerate(_correlations(covariances))
    return next((k for k, matrix in matrices if not _eigenvalues_above(matrix, level)), None)


def check_variances(covariances: Doubles, classes: NDArray, names: tuple[str, ...] | None) -> None:
    variances = diagonals(covariances)
    for k, j in np.argwhere(~((variances >= LEAST_VARIANCE) & (variances <= GREATEST_VARIANCE))):
        column, variance = f"column {repr(names[j]) if names else j}", variances[k, j]
        if variance == 0:
            raise InputError(
                f"{column} is constant in class {classes[k]}, so its precision would be infinite. "
                "Leave it out"
            )
        remedy = "A covariance must be positive semidefinite" if variance < 0 else "Rescale it"
        raise InputError(f"{column} has a variance of {variance:g} in class {classes[k]}. {remedy}")


def check_bounded(covariances: Doubles, classes: NDArray, penalty: JointPenalty) -> bool:
    """Refuse an objective that is known to have no minimum, and say if it is known to have one."""
    if penalty.is_coercive:
        return True
    regular = [_eigenvalues_above(matrix, SINGULAR) for matrix in _correlations(covariances)]
    if penalty.vanishes(len(covariances)) and not all(regular):
        raise InputError(
            f"the covariance of class {classes[regular.index(False)]} is singular, so with no "
            "penalty the objective is unbounded. Make l1 positive"
        )
    pooled = _correlations(covariances.sum(axis=0, keepdims=True))[0]
    if not any(regular) and not _eigenvalues_above(pooled, SINGULAR):
        raise InputError(
            "the classes' covariances are singular in a shared direction, so with l1 = 0 the fused "
            "objective is unbounded. Make l1 positive"
        )
    return any(regular)


def _correlations(covariances: Doubles) -> Doubles:
    roots = np.sqrt(diagonals(covariances))
    return covariances / (roots[:, :, None] * roots[:, None, :])


def _eigenvalues_above(matrix: Doubles, level: float) -> bool:
    return Cholesky.of((matrix - level * np.eye(len(matrix)))[None]).log_det > -np.inf


def _check_memory(classes: int, d: int) -> None:
    """The covariances, their checks and the two fitted stacks, however well the variables split."""
    work = f"fitting {classes:,} precision matrices of {d:,} variables"
    need_memory(32 * classes * d * d, work, "Use fewer columns or classes")
