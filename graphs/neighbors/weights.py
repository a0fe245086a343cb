"""Gaussian edge weights, with one given width or with widths that follow the points' spacing."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from graphs.neighbors.search.distances import Floats

# By default w = exp(−SHARPNESS d² / (r_i² + r_j²)), r being the distance to the furthest neighbour.
# An edge is no longer than the r of the end that chose it, so no weight is below exp(−SHARPNESS).
# The form and the value were chosen on the tuning sets of docs/performance.md.
SHARPNESS = 6.0

# The least weight in a graph that must hold together: far below the weights within a group, yet
# large enough for a gamma of moderate size to fuse across it.
CONNECTED_MIN_WEIGHT = 1e-4


@dataclass(frozen=True)
class Underflow:
    """Of `count` weights, `lost` are zero. `longest` is the greatest squared length."""

    count: int
    lost: int
    longest: float

    @classmethod
    def total(cls, parts: Sequence["Underflow"]) -> "Underflow":
        count, lost = sum(part.count for part in parts), sum(part.lost for part in parts)
        return cls(count, lost, max(part.longest for part in parts))

    def warn(self, phi: float | None) -> None:
        """Tell whoever called `knn_graph`, if any weight is lost."""
        if self.lost:
            # exp(−x) is an ordinary float64 up to x = 708; 400 leaves room to round the figure.
            warnings.warn(
                f"{self.lost:,} of {self.count:,} edge weights underflow to zero at phi={phi:.3g}, "
                f"so those edges join nothing. Use phi={400 / self.longest:.1g} or less, or leave "
                "phi unset, which keeps every weight positive.",
                RuntimeWarning,
                stacklevel=4,
            )


@dataclass(frozen=True)
class Weighing:
    """Weights are max(exp(−phi d²), least). With no `phi`, each edge has its own."""

    phi: float | None
    least: float

    def __call__(self, squared: Floats, widths: Floats) -> Underflow:
        """Overwrite each squared length with its weight. The `widths`, r_i² + r_j², go too."""
        with np.errstate(over="ignore", under="ignore"):
            if self.phi is None:
                squared /= np.maximum(widths, np.finfo(float).tiny, out=widths)
            longest = float(squared.max(initial=0.0))
            squared *= -SHARPNESS if self.phi is None else -self.phi
            np.exp(squared, out=squared)
        np.maximum(squared, self.least, out=squared)
        return Underflow(len(squared), len(squared) - int(np.count_nonzero(squared)), longest)
