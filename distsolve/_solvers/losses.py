"""The term of the objective that ties each node to its data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels import rows
from distsolve._kernels.vectors import Doubles, Singles, width_of
from graphs.subgraph import Labels


@dataclass(frozen=True)
class SquaredDistance:
    """½ Σ mass ‖x − point‖² over a block's own nodes."""

    points: Doubles
    masses: Doubles

    def gradient(self, x: Doubles, out: Doubles) -> float:
        """Write the gradient, and return the value."""
        return rows.pull(width_of(x.shape[1]), self.points, self.masses, x, out)

    def conjugate_gap(self, residual: NDArray) -> float:
        """The loss's share of the duality gap, given its gradient plus BᵀZ."""
        return 0.5 * rows.scaled_squares(width_of(residual.shape[1]), residual, self.masses)

    def hessian(self, order: int, out: Singles) -> None:
        """Write each node's Hessian to zeroed, packed rows."""
        for k in range(order):
            out[:, k * (k + 3) // 2] = self.masses

    def means(self, x: Doubles, labels: Labels, count: int) -> tuple[Doubles, Doubles]:
        """The weighted mean of x in each group of nodes, and each group's mass."""
        means, totals = np.zeros((count, x.shape[1])), np.zeros(count)
        rows.group_means(width_of(x.shape[1]), x, self.masses, labels, totals, means)
        return means, totals

    def moments(self) -> tuple[Doubles, Doubles, Doubles]:
        """The mean point, the total mass and the loss at that mean, each with one row."""
        mean, mass = self.means(self.points, np.zeros(len(self.masses), np.int32), 1)
        offsets = self.points - mean
        return mean, mass, np.einsum("i,ij,ij->", self.masses, offsets, offsets).reshape(1) / 2
