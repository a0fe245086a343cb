"""A colour for each cluster, the same in every picture of one clustering."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import hsv_to_rgb
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from distsolve._plots.axes import counted

GREY = (0.62, 0.62, 0.62)
# For the largest clusters: matplotlib's usual ten, less the grey that marks stray points.
STRONG = np.delete(colormaps["tab10"](np.arange(10))[:, :3], 7, axis=0)
# Steps of this fraction of the colour wheel never repeat, and leave no large gap.
GOLDEN = (5**0.5 - 1) / 2


class Palette:
    """Colours by rank in size. Negative labels mark stray points, which are grey."""

    def __init__(self, labels: NDArray[np.integer]) -> None:
        names, inverse, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        by_size = np.lexsort((-sizes, names < 0))
        self.n_clusters, self.n_stray = int((names >= 0).sum()), int(sizes[names < 0].sum())
        self.n_listed = min(self.n_clusters, len(STRONG))
        self.names, self.sizes = names[by_size], sizes[by_size]
        #: For each point, its cluster's place in `names`, `sizes` and `colours`.
        self.ranks = np.argsort(by_size)[inverse]

        k = np.arange(len(names))
        hsv = k * GOLDEN % 1, 0.35 + 0.15 * (k % 3), 0.9 - 0.15 * (k % 2)
        self.colours = hsv_to_rgb(np.column_stack(hsv))
        self.colours[: len(STRONG)] = STRONG[: len(names)]
        self.colours[self.n_clusters :] = GREY

    def of(self, rows: NDArray[np.integer]) -> NDArray[np.float64]:
        return self.colours[self.ranks[rows]]

    def summary(self, gamma: float | None) -> str:
        text = counted(self.n_clusters, "cluster")
        return text if gamma is None else f"{text} at γ = {gamma:.4g}"

    def legend(self, title: Callable[[int], str] = str) -> list[Artist]:
        """The largest clusters, each with its label and size."""
        listed = self.n_listed
        handles = [
            _dot(f"{title(self.names[k])} ({self.sizes[k]:,})", self.colours[k])
            for k in range(listed)
        ]
        if rest := self.sizes[listed : self.n_clusters].tolist():
            colour = self.colours[listed] if len(rest) == 1 else "none"
            handles.append(_dot(f"{len(rest):,} more ({sum(rest):,})", colour))
        if self.n_stray:
            handles.append(_dot(f"stray ({self.n_stray:,})", GREY))
        return handles


def _dot(label: str, colour: Any) -> Artist:
    return Line2D([], [], linestyle="", marker="o", color=colour, label=label)
