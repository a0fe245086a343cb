"""Metrics for the neighbour search. Two are Euclidean distances between mapped points:

cosine      a ↦ a / ‖a‖, so that the squared distance is 2 (1 − cos)
haversine   latitude and longitude in degrees ↦ a place on the Earth, in km. The distance is
            the chord, which ranks as the great circle does and is 0.1 % shorter at 1,000 km.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from storage.arrays.runs import point_runs
from storage.errors import InputError, remedy
from storage.tables.points import Points, open_points

Floats = NDArray[np.float64]
Metric = str | Callable[[Any, Any], float]

EUCLIDEAN, PRECOMPUTED = "euclidean", "precomputed"
MAPPED = (EUCLIDEAN, "l2", "cosine", "haversine")
# SciPy's that need no more than the two rows.
PAIRWISE = (
    *("manhattan", "cityblock", "l1", "chebyshev", "correlation"),
    *("braycurtis", "canberra", "hamming", "jaccard"),
)
EARTH_KM = 6371.0088
# Sparse points are searched as dense ones if those take this many times the memory, or these bytes.
DENSE_FACTOR, DENSE_BYTES = 2, 2**23


def check_metric(metric: Any) -> None:
    known = (*MAPPED, *PAIRWISE, PRECOMPUTED)
    if not callable(metric) and not (isinstance(metric, str) and metric in known):
        raise InputError(f"metric must be one of {', '.join(known)}, or a function, not {metric!r}")


def check_missing(missing: Any) -> bool:
    """Whether NaN is masked."""
    if not isinstance(missing, str) or missing not in ("raise", "mask"):
        raise InputError(f"missing must be 'raise' or 'mask', not {missing!r}")
    return missing == "mask"


def has_holes(points: Points) -> bool:
    return bool(points.missing) and any(np.isnan(points[run]).any() for run in point_runs(points))


def mapped(points: Points, metric: Metric) -> Points:
    """The points whose Euclidean distances are the metric's, or else the points themselves."""
    if metric == "haversine":
        _check_degrees(points)
        return replace(points, missing=None).mapped(_on_earth, 3)
    if metric != "cosine":
        return points
    if (matrix := points.matrix) is None or points.missing:
        return points.mapped(_directions)
    sizes = _nonzero(abs(matrix).max(axis=1).toarray().ravel(), 0)
    matrix = sparse.diags_array(1 / sizes) @ matrix
    return open_points(sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix)


def stays_sparse(points: Points) -> bool:
    if (matrix := points.matrix) is None or np.isnan(matrix.data).any():
        return False
    return 8 * math.prod(points.shape) > max(DENSE_FACTOR * 12 * matrix.nnz, DENSE_BYTES)


def held_columns(points: Points, as_sparse: bool) -> int:
    """The numbers in float64 that take as much memory as a row, on average."""
    n, d = points.shape
    return math.ceil(1.5 * points.source.matrix.nnz / n) if as_sparse else d


def is_pairwise(points: Points, metric: Metric) -> bool:
    """Whether the search must measure every pair of these mapped points."""
    holes = has_holes(points)
    if holes and metric not in MAPPED:
        raise InputError(f"with missing values, metric must be euclidean or cosine, not {metric!r}")
    return holes or metric not in MAPPED or stays_sparse(points)


def _directions(rows: Floats, first: int) -> Floats:
    """A row with holes is as long as it would be if its other entries were like those it has."""
    rows /= _nonzero(np.fmax.reduce(np.abs(rows), axis=1), first)[:, None]
    shares = np.maximum((~np.isnan(rows)).mean(axis=1), 1 / rows.shape[1])
    return rows / np.sqrt(np.maximum(np.nansum(rows * rows, axis=1), 1) / shares)[:, None]


def _nonzero(sizes: Floats, first: int) -> Floats:
    if not sizes.all():
        raise InputError(
            f"row {first + sizes.argmin()} is all zero, so it has no direction for the cosine "
            "metric; leave it out"
        )
    return sizes


def _on_earth(rows: Floats, first: int) -> Floats:
    north, east = np.radians(rows).T
    ring = np.cos(north)
    return EARTH_KM * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def _check_degrees(points: Points) -> None:
    needs = f"{remedy('--metric haversine', 'the haversine metric')} needs latitude, then longitude"
    if points.shape[1] != 2:
        raise InputError(f"{needs}, not {points.shape[1]} column(s)")
    if points.columns and points.columns[0].lower().startswith(("lon", "lng")):
        raise InputError(f"{needs}, but the first column is {points.columns[0]!r}")
    greatest = np.zeros(2)
    for run in point_runs(points):
        sizes = np.abs(points[run])
        for row, column in np.argwhere(sizes > [90, 360])[:1]:
            value = points[run][row, column]
            raise InputError(f"{needs}, in degrees: row {run.start + row} has {value:g}")
        greatest = np.maximum(greatest, sizes.max(axis=0))
    if points.shape[0] > 1 and (greatest <= [np.pi / 2, np.pi]).all():
        message = "latitude and longitude are read as degrees, and these are as small as radians"
        warnings.warn(message, stacklevel=1)
