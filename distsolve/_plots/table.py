"""A table of a tree's clusters, as a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distsolve._plots.axes import MOST_ROWS, counted, row_axes
from distsolve._plots.cut import Cut, Names, checked_tree, cut_of
from distsolve._plots.palette import Palette

TEXT_COLUMNS = ("cluster", "commonest type")


def plot_table(
    clustering: Any,
    *,
    n_clusters: int | None = None,
    names: Names = None,
    types: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a table of the clusters, largest first, or of the largest 100.

    It has each one's size and share of the points. For a fit's own clusters it also has the mean
    of their probabilities, and the rows nearest to their centres.

    Parameters
    ----------
    clustering : fitted ConvexClustering, Result or ClusterTree
        A fit that has a tree, or the tree.
    n_clusters : int, optional
        Where to cut the tree. By default as the fit did, or at a bare tree's best score.
    names : list or dict, optional
        A name for each cluster, or for some by their labels.
    types : (n,) array or pandas column, optional
        Each point's known type, or a missing value. Each cluster's commonest is listed, with its
        share of the points whose type is known.
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> import distsolve
    >>> X, blob = make_blobs([300, 200, 100], 8, random_state=0)
    >>> ax = distsolve.plot_table(distsolve.ConvexClustering(n_clusters=3).fit(X), types=blob)
    >>> [ax.tables[0][row, 2].get_text().get_text() for row in range(4)]
    ['size', '300', '200', '100']
    """
    checked_tree(clustering)
    cut = cut_of(clustering, n_clusters, names, types)
    palette = Palette(cut.labels)
    listed = palette.names[:MOST_ROWS].tolist()
    columns = _columns(cut, listed, names is not None)
    ax, font = row_axes(ax, len(listed) + 1)
    cells = [["", *columns], *(["●", *row] for row in zip(*columns.values(), strict=True))]
    letters = [max(map(len, column)) + 3 for column in zip(*cells, strict=True)]
    table = ax.table(cells, colWidths=letters, bbox=(0, 0, 1, 1))  # type: ignore[arg-type]
    table.auto_set_font_size(False)
    table.set_fontsize(min(font, ax.bbox.width * 72 / ax.figure.dpi / (0.55 * sum(letters))))
    for (row, column), cell in table.get_celld().items():
        cell.set(linewidth=0, facecolor="0.95" if row % 2 else "white")
        cell.set_text_props(weight="normal" if row else "bold")
        if cells[0][column] in TEXT_COLUMNS:
            cell.set_text_props(ha="left")
        elif row and not column:
            cell.set_text_props(color=palette.colours[row - 1])
    ax.set_axis_off()
    part = f"The largest {MOST_ROWS} of " if palette.n_clusters > MOST_ROWS else ""
    ax.set_title(f"{part}{palette.summary(None)} of {counted(len(cut.labels), 'point')}")
    return ax


def _columns(cut: Cut, listed: list[int], named: bool) -> dict[str, list[str]]:
    """Strays, with the label −1, have only a size."""
    sizes = np.bincount(cut.labels + 1)
    columns = {
        "cluster": ["strays" if k < 0 else cut.title(k) if named else f"#{k}" for k in listed],
        "size": [f"{sizes[k + 1]:,}" for k in listed],
        "share": [f"{sizes[k + 1] / len(cut.labels):.1%}" for k in listed],
    }
    more: dict[str, list[str]] = {}
    if (result := cut.result) and result.probabilities is not None and result._typical is not None:
        means = np.bincount(cut.labels + 1, np.asarray(result.probabilities))[1:] / sizes[1:]
        more["probability"] = [f"{mean:.2f}" for mean in means]
        more["typical rows"] = [", ".join(map(str, rows[rows >= 0])) for rows in result._typical]
    if cut.types:
        more["commonest type"] = [
            f"{cut.types[row.argmax()]} ({row.max():.0%})" if row.any() else ""
            for row in cut.shares
        ]
    return columns | {
        name: [texts[k] if k >= 0 else "" for k in listed] for name, texts in more.items()
    }
