"""The axes that pictures are drawn on, and their titles and legends."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from storage.errors import InputError

FIGURE: dict[str, Any] = {"figsize": (7.2, 4.8), "layout": "constrained"}
# Above this many marks, a PDF or an SVG holds them as one image, and so stays small.
MOST_VECTOR_MARKS = 5000


def axes_for(ax: Axes | Figure | None, *, may_be_3d: bool = False) -> Axes:
    """The axes given, or new ones. The command line gives a figure, to do without pyplot."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(**FIGURE)
    if isinstance(ax, Figure):
        return ax.add_subplot(projection="3d" if may_be_3d else None)
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    if ax.name == "3d" and not may_be_3d:
        raise InputError("ax is 3-D, but this picture is flat; give it ordinary axes")
    return ax


def add_legend(ax: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """Beside the axes if the figure will make room there, and otherwise inside them."""
    figure = ax.get_figure(root=True)
    place: dict[str, Any] = {"loc": "best"}
    if figure is not None and figure.get_layout_engine() is not None:
        left = 1.15 if ax.name == "3d" else 1.0
        place = {"loc": "upper left", "bbox_to_anchor": (left, 1.0), "frameon": False}
    ax.legend(handles=handles, title=title, fontsize="small", title_fontsize="small", **place)


def on_log_scale(gammas: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Places for gammas on a log axis, and the place where that axis starts, which stands for 0."""
    positive = gammas[gammas > 0]
    if not len(positive):
        return np.ones(len(gammas)), 1.0
    margin = max(2.0, (positive.max() ** 0.04) / (positive.min() ** 0.04))
    start = float(positive.min() / margin)
    return np.maximum(gammas, start), start


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
