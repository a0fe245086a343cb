"""Targets of two classes."""

import os
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from distsolve._kernels.vectors import Doubles
from storage.errors import InputError
from storage.tables.points import Points, open_points


def signs_of(y: Any, estimator: str) -> tuple[np.ndarray, Doubles]:
    """The two classes in order, and for each sample −1 if it is of the first, or else 1."""
    if y is None:
        raise InputError(f"{estimator} requires y to be passed, but the target y is None")
    if isinstance(y, str | os.PathLike | Points):
        y = open_points(y).read_all().squeeze(axis=1)
    y = column_or_1d(np.asarray(y), warn=True)
    assert_all_finite(y, input_name="y")
    check_classification_targets(y)
    classes, numbers = np.unique(y, return_inverse=True)
    if len(classes) != 2:
        raise InputError(
            f"Only binary classification is supported. y has {len(classes)} class(es), not two."
        )
    return classes, 2.0 * numbers - 1
