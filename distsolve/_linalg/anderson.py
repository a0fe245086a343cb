"""Anderson's acceleration of a fixed-point iteration on a large array."""

import math

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles

# Past steps kept. Each costs as much memory as the point itself.
MEMORY = 10
# The ridge on the least squares, relative to their scale. It is above single precision's noise.
RIDGE = 1e-6
# An extrapolation is undone if it lengthens the step by more than this factor.
SAFEGUARD = 2.0


class Anderson:
    """The history holds only differences, so single precision serves, at half the traffic."""

    def __init__(self, size: int) -> None:
        self._steps, self._images = np.zeros((2, MEMORY, size), np.float32)
        self._gram = np.zeros((MEMORY, MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count, self._length = 0, math.inf
        self._last: tuple[Doubles, NDArray[np.float32]] | None = None

    def advance(self, point: Doubles, step: Doubles, length: float) -> Doubles:
        """The next point, where the plain iteration would take this step, of this length."""
        image, last = point + step, self._last
        if last is not None and self._count and length > SAFEGUARD * self._length:
            self.forget()
            return last[0]
        flat = step.ravel().astype(np.float32)
        self._last, self._length = (image, flat), length
        if last is None:
            return image
        slot, used = self._count % MEMORY, min(self._count + 1, MEMORY)
        self._count += 1
        np.subtract(flat, last[1], out=self._steps[slot])
        np.subtract(image.ravel(), last[0].ravel(), out=self._images[slot])
        steps, gram = self._steps[:used], self._gram[:used, :used]
        gram[slot] = gram[:, slot] = steps @ steps[slot]
        ridge = RIDGE * np.diag(gram.diagonal() + RIDGE * length**2 + np.finfo(np.float32).tiny)
        weights = np.linalg.solve(gram + ridge, steps @ flat).astype(np.float32)
        return image - (weights @ self._images[:used]).reshape(image.shape)
