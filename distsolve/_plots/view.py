"""From the data's coordinates to the two or three of a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from distsolve._plots.axes import MOST_VECTOR_MARKS, literal

Array = NDArray[np.float64]

# The principal axes are found from this many values, which takes a fraction of a second.
FITTED_VALUES = 2**19


class View:
    """The columns themselves if the axes have room for them, or else their principal components."""

    def __init__(self, ax: Axes, sample: Array, columns: tuple[str, ...] | None) -> None:
        self.ax, self.basis, self.origin = ax, None, sample.mean(axis=0)
        (n, d), room = sample.shape, 3 if ax.name == "3d" else 2
        self.names = [*map(literal, columns or ())] or [f"column {k}" for k in range(d)]
        if d > room:
            centred = sample[: max(FITTED_VALUES // d, 100)] - self.origin
            centred = np.pad(centred, ((0, max(room - n, 0)), (0, 0)))
            _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
            # Each axis points the way of its largest entry, so that pictures do not flip.
            signs = np.sign(axes[np.arange(room), np.abs(axes[:room]).argmax(axis=1)])
            self.basis = axes[:room].T * signs
            squares = (spreads / (spreads[0] or 1.0)) ** 2
            self.names = [
                f"PC {k + 1} ({share:.0%} of variance)"
                for k, share in enumerate(squares[:room] / (squares.sum() or 1.0))
            ]

    def project(self, values: Array) -> Array:
        return values if self.basis is None else (values - self.origin) @ self.basis

    def label(self, shown: Array) -> None:
        """Name the axes, and give them one scale unless that would flatten the points to a line."""
        self.ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), self.names, strict=False)))
        spans = np.ptp(shown, axis=0)
        if self.ax.name == "3d":
            self.ax.locator_params(nbins=4)
            # In the order of zorder, since whole collections have no one depth.
            self.ax.computed_zorder = False  # type: ignore[attr-defined]
        if len(spans) > 1 and spans.max() < 5 * spans.min():
            self.ax.set_aspect("equal", "box" if self.ax.name == "3d" else "datalim")


def scatter(ax: Axes, places: Array, colours: Array, scale: Any = 1.0, **style: Any) -> None:
    """Dots that shrink as they grow in number."""
    area = scale * np.clip(400 / len(places) ** 0.52, 1.5, 36)
    if ax.name == "3d":
        style["depthshade"] = False
    many = len(places) > MOST_VECTOR_MARKS
    ax.scatter(*places.T, s=area, c=colours, linewidths=0, rasterized=many, **style)  # type: ignore[misc]
