"""Points, coloured by cluster."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from distsolve._plots.axes import add_legend, axes_for
from distsolve._plots.palette import Palette
from distsolve._plots.sample import checked_points, choose_rows, take_rows
from distsolve._plots.view import View, scatter
from distsolve._results.path import ClusterPath, PathStep
from distsolve._results.result import Result
from storage.errors import InputError

# More dots than this only cover each other.
MOST_DOTS = 40_000


def plot_clusters(clustering: Any, points: Any, *, ax: Axes | None = None) -> Axes:
    """Draw points in the colours of their clusters.

    One column is drawn against the row number, and two or three as they are. More columns than
    the axes have are projected on their principal components. Above 40,000 points a sample is
    drawn, and the title says so.

    Parameters
    ----------
    clustering : Result, fitted estimator, or (n,) array of int
        Anything with ``labels`` or ``labels_``, or the labels. Stray points, labelled -1, are grey.
    points : (n, d) array, data frame or path
        Where to draw each row: the points that were clustered, or any embedding of them.
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure, which are 3-D for three columns.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import distsolve
    >>> points = [[0, 0], [1, 0], [9, 9]]
    >>> result = distsolve.solve(points, distsolve.Graph([(0, 1), (1, 2)]), 2.0)
    >>> distsolve.plot_clusters(result, points).get_title()
    '2 clusters at γ = 2'
    """
    labels = _labels(clustering)
    points = checked_points(points, len(labels))
    n, d = points.shape
    palette = Palette(labels)
    rows = choose_rows(palette, MOST_DOTS, d)
    # Stray points go underneath. The others stay shuffled, so that no cluster hides another.
    rows = rows[np.argsort(labels[rows] >= 0, kind="stable")]
    sample = take_rows(points, rows)

    ax = axes_for(ax, d)
    view = View(ax, sample, points.columns)
    places = view.project(sample)
    scatter(ax, np.column_stack([places, rows]) if d == 1 else places, palette.of(rows))
    view.label(places)
    if d == 1:
        ax.set_ylabel("row")
        ax.locator_params(axis="y", integer=True)
    # Another estimator's `gamma` means something else.
    solved = isinstance(clustering, Result | PathStep)
    title = palette.summary(getattr(clustering, "gamma" if solved else "gamma_", None))
    ax.set_title(title + (f"\n{len(rows):,} of {n:,} points drawn" if len(rows) < n else ""))
    add_legend(ax, palette.legend(), "label (points)")
    return ax


def _labels(clustering: Any) -> NDArray[np.integer]:
    if isinstance(clustering, ClusterPath):
        raise InputError("a path has many clusterings; give one step, such as path[3]")
    if hasattr(clustering, "fit") and not hasattr(clustering, "labels_"):
        raise InputError(f"this {type(clustering).__name__} has no labels_; fit it first")
    labels = np.asarray(getattr(clustering, "labels_", getattr(clustering, "labels", clustering)))
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise InputError(
            "clustering must be a Result, a fitted estimator or one whole number for each point, "
            f"but its labels have shape {labels.shape} and type {labels.dtype}"
        )
    return labels
