"""Flexible conjugate gradients with one reduction a step, wherever the vectors live."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class System(Protocol):
    """A positive definite system, with its residual and its solution so far."""

    def probe(self) -> tuple[float, float, float]:
        """Precondition the residual, and apply the matrix to that vector v.

        Returns v's products with its image, with the last direction's image, and with the residual.
        """

    def advance(self, first: bool, beta: float, alpha: float) -> None:
        """Make v + β times the last direction the new one, and go α along it."""


def conjugate_gradients(system: System) -> Iterator[float]:
    """Take steps for as long as the caller asks, yielding what each gains in energy."""
    curvature, first = math.inf, True
    while True:
        energy, overlap, descent = system.probe()
        beta = 0.0 if first else -overlap / curvature
        curvature = energy + beta * overlap
        if not curvature > 0:
            curvature = math.inf
        system.advance(first, beta, descent / curvature)
        first = False
        yield descent**2 / curvature


def solve_roughly(
    system: System, residual: Callable[[], float], size: float, forcing: float, most_steps: int
) -> tuple[int, float]:
    """Returns the steps and the solution's energy. `size` is the first squared `residual`.

    It stops when the residual has shrunk by `forcing`, and the last step added less than its square
    to the energy. The residual is mostly stiff, and may vanish while the soft error stays.
    """
    energy = 0.0
    for steps, gain in enumerate(conjugate_gradients(system), 1):
        energy += gain
        settled = gain <= forcing**2 * energy and residual() <= forcing**2 * size
        if settled or gain == 0 or steps == most_steps:
            break
    return steps, energy


class ArraySystem:
    """A system on one array in this process, given its product and its preconditioner."""

    def __init__(
        self,
        multiply: Callable[[NDArray], NDArray],
        precondition: Callable[[NDArray], NDArray],
        rhs: NDArray,
    ) -> None:
        self._multiply, self._precondition, self._residual = multiply, precondition, rhs.copy()
        self.solution, self._direction, self._image = (np.zeros_like(rhs) for _ in range(3))

    def solve(self, forcing: float, most_steps: int) -> tuple[int, float]:
        """Fill `solution`, and return the steps and its energy."""
        return solve_roughly(self, self._size, self._size(), forcing, most_steps)

    def probe(self) -> tuple[float, float, float]:
        v = self._probe = self._precondition(self._residual)
        self._product = self._multiply(v)
        return _inner(v, self._product), _inner(v, self._image), _inner(v, self._residual)

    def advance(self, first: bool, beta: float, alpha: float) -> None:
        self._direction = self._probe + beta * self._direction
        self._image = self._product + beta * self._image
        self.solution += alpha * self._direction
        self._residual -= alpha * self._image

    def _size(self) -> float:
        return _inner(self._residual, self._residual)


def _inner(a: NDArray, b: NDArray) -> float:
    return float(np.vdot(a, b))
