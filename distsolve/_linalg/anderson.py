"""Anderson acceleration (type II) of a fixed-point iteration x ← g(x) on a large array.

Let f = g(x) − x be the residual, and let the columns of ΔF and ΔG be the last few differences of
successive values of f and of g(x). An iteration is

    γ = argmin ‖f − ΔF γ‖² + a small ridge,    x ← g(x) − ΔG γ.

If the residual then grows too much, the method restarts from the last g(x).

References
----------
Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
"""

import math

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles

# The number of past differences kept. Each costs as much memory as the point itself.
MEMORY = 10
# The ridge on the least squares, relative to their scale. It is above single precision's noise.
RIDGE = 1e-6
# An extrapolation is undone if it increases the residual's norm by more than this factor.
SAFEGUARD = 2.0


class Anderson:
    """The history holds only differences, so float32 is enough, and halves memory traffic."""

    def __init__(self, size: int) -> None:
        self._residuals, self._images = np.zeros((2, MEMORY, size), np.float32)
        self._gram = np.zeros((MEMORY, MEMORY))
        self.restart()

    def restart(self) -> None:
        """Discard the history, as is needed whenever g changes."""
        self._count, self._norm = 0, math.inf
        self._last: tuple[Doubles, NDArray[np.float32]] | None = None

    def extrapolate(self, point: Doubles, residual: Doubles, norm: float) -> Doubles:
        """The next iterate, given the current one, its residual g(x) − x, and the norm of that."""
        image, last = point + residual, self._last
        if last is not None and self._count and norm > SAFEGUARD * self._norm:
            self.restart()
            return last[0]
        flat = residual.ravel().astype(np.float32)
        self._last, self._norm = (image, flat), norm
        if last is None:
            return image
        slot, used = self._count % MEMORY, min(self._count + 1, MEMORY)
        self._count += 1
        np.subtract(flat, last[1], out=self._residuals[slot])
        np.subtract(image.ravel(), last[0].ravel(), out=self._images[slot])
        differences, gram = self._residuals[:used], self._gram[:used, :used]
        gram[slot] = gram[:, slot] = differences @ differences[slot]
        ridge = RIDGE * np.diag(gram.diagonal() + RIDGE * norm**2 + np.finfo(np.float32).tiny)
        weights = np.linalg.solve(gram + ridge, differences @ flat).astype(np.float32)
        return image - (weights @ self._images[:used]).reshape(image.shape)
