"""The dendrogram of a cluster tree, or of a path, where every point has the same width."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from numpy.typing import NDArray

from distsolve._plots.axes import add_legend, axes_for, counted, on_log_scale
from distsolve._plots.branches import TRUNK, draw_branches
from distsolve._plots.cut import Names, checked_tree, cut_of
from distsolve._plots.palette import Palette
from distsolve._plots.steps import checked_path, in_order, step_number
from distsolve._results.linkage import Tree, build_tree
from distsolve._results.path import ClusterPath
from storage.errors import InputError

Array = NDArray[np.float64]

# So many branches fit side by side. A narrower cluster is not drawn as a branch.
MOST_BRANCHES = 200
MOST_NAMED_LEAVES = 40
# The shading has about one column for each pixel.
SHADED_COLUMNS = 1000
SHADE = "0.85"


def plot_dendrogram(
    path: Any,
    *,
    step: int | None = None,
    n_clusters: int | None = None,
    names: Names = None,
    types: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the top of a fit's `ClusterTree`, or the tree of `ClusterPath.linkage`.

    A cluster tree has a row for each cluster, with its label, name and size if there are at most
    100, and a bar of its known types.

    A path has gamma on a log scale. A cluster's width is its number of points. Those with under
    1/200 of the points are not branches: they are shaded, up to the gamma at which they join one.
    Clusters that the path leaves apart stay apart.

    Parameters
    ----------
    path : fitted ConvexClustering, Result, ClusterTree or ClusterPath
        A fit that has a tree, the tree, or a path.
    step : int, optional
        A path's step that is marked, and whose clusters give the colours. By default, one whose
        large clusters last long.
    n_clusters : int, optional
        Where to cut a cluster tree. By default as the fit did, or at a bare tree's best score.
    names : list or dict, optional
        A name for each of those clusters, or for some by their labels. By default the commonest
        of its `types`.
    types : (n,) array or pandas column, optional
        Each point's known type, or a missing value.
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import distsolve
    >>> graph = distsolve.Graph([(0, 1), (1, 2)])
    >>> path = distsolve.solve_path([10.0, 1.0, 0.0], graph, [0.1, 2.0, 20.0])
    >>> [label.get_text() for label in distsolve.plot_dendrogram(path).get_xticklabels()]
    ['2', '1', '0']
    """
    if not isinstance(path, ClusterPath):
        if step is not None:
            raise InputError("step is for a ClusterPath; cut a cluster tree with n_clusters")
        return draw_branches(checked_tree(path), cut_of(path, n_clusters, names, types), ax)
    if any(option is not None for option in (n_clusters, names, types)):
        raise InputError("n_clusters, names and types are for a cluster tree, not a ClusterPath")
    return _draw_path(path, step_number(checked_path(path), step), ax)


def _draw_path(path: ClusterPath, step: int, ax: Axes | None) -> Axes:
    n, chosen = path.graph.n_nodes, path._steps[step]
    palette, tree = Palette(np.asarray(chosen.labels)), build_tree(path._steps, n)
    heights, bottom = on_log_scale(tree.heights)
    # The top is only room for the last stems.
    heights[-1] = heights[-2] * max((heights[-2] / bottom) ** 0.05, 2)
    cut, least = heights[in_order(path).index(chosen)], -(-n // MOST_BRANCHES)

    ax = axes_for(ax)
    ax.set(yscale="log", xlim=(0, n), ylabel="γ")
    floors = np.r_[bottom, heights]
    handles = palette.legend()
    if least > 1:
        _shade_small(ax, tree, floors, least)
        name = "single points" if least == 2 else f"under {least:,} points"
        handles.append(Patch(color=SHADE, label=name))
    lowest = _draw_branches(ax, tree, floors, least, palette)
    # Further down there is nothing but shade.
    ax.set_ylim(floors[floors < min(lowest, cut)].max(initial=bottom), heights[-1])
    ax.axhline(cut, color="0.4", linestyle="--", linewidth=0.8, zorder=1)
    if n <= MOST_NAMED_LEAVES:
        ax.set_xticks(np.arange(n) + 0.5, [str(row) for row in tree.leaves], fontsize="x-small")
        ax.set_xlabel("row")
    else:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params(axis="x", nbins=5, integer=True)
        ax.set_xlabel("points")
    ax.set_title(f"Tree of {counted(n, 'point')}\nstep {step}: {palette.summary(chosen.gamma)}")
    add_legend(ax, handles, "label (points)")
    return ax


def _bounds(tree: Tree, level: int) -> NDArray[np.int64]:
    """Where clusters start, and the last one ends, before the seams of this level close."""
    return np.r_[0, np.flatnonzero(tree.levels >= level) + 1, len(tree.leaves)]


def _draw_branches(ax: Axes, tree: Tree, floors: Array, least: int, palette: Palette) -> float:
    """Draw each large cluster as a stem on a bar that spans its children; return the lowest foot.

    It has a colour if it lies within one cluster of the palette.
    """
    ranks = palette.ranks[tree.leaves]
    changes = np.r_[0, np.cumsum(ranks[1:] != ranks[:-1])]
    segments, colours = [], []
    below = _bounds(tree, 0)
    for level, (low, high) in enumerate(pairwise(floors)):
        bounds = _bounds(tree, level)
        for k in np.flatnonzero(np.diff(bounds) >= least):
            start, end = bounds[k : k + 2]
            first, last = np.searchsorted(below, (start, end))
            left, right = (start + below[first + 1]) / 2, (below[last - 1] + end) / 2
            middle = (start + end) / 2
            segments += [[(left, low), (right, low)], [(middle, low), (middle, high)]]
            within = changes[start] == changes[end - 1]
            colours += 2 * [palette.colours[ranks[start]] if within else TRUNK]
        below = bounds
    lines = LineCollection(segments, colors=colours, linewidths=1.1, capstyle="projecting")
    ax.add_collection(lines, autolim=False)
    return segments[0][0][1] if segments else floors[0]


def _shade_small(ax: Axes, tree: Tree, floors: Array, least: int) -> None:
    n = len(tree.leaves)
    edges = np.linspace(0, n, min(n, SHADED_COLUMNS) + 1)
    leaves = (edges[:-1] + edges[1:]) / 2
    small_levels = np.zeros(len(leaves), np.int64)
    for level in range(len(tree.heights)):
        bounds = _bounds(tree, level)
        small_levels += np.diff(bounds)[np.searchsorted(bounds, leaves, side="right") - 1] < least
    ax.stairs(floors[small_levels], edges, baseline=floors[0], fill=True, color=SHADE, zorder=0)
