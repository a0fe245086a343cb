"""The origin and the units that solvers work in."""

import math
from dataclasses import dataclass

import numpy as np

from distsolve._kernels.vectors import Doubles
from graphs.neighbors.search.distances import check_range


@dataclass(frozen=True)
class Units:
    """A point a becomes (a − origin) / length, and a sample weight s becomes s / mass.

    Both maps are exact, so that a point which nothing moves comes back bit for bit: the units are
    powers of two, and a column is shifted only if all of it is within a factor of two of the shift.
    Any other column spans half its magnitude, and centring it would gain no digit.
    """

    origin: Doubles
    length: float
    mass: float
    # The least and the greatest of each column of the points, in these units.
    box: Doubles | None = None

    @classmethod
    def of(cls, low: Doubles, high: Doubles, mean_mass: float) -> "Units":
        check_range(np.stack([low, high]))
        extents = high - low
        far = extents <= np.minimum(np.abs(low), np.abs(high))
        origin = np.where(far & (np.sign(low) == np.sign(high)), low, 0.0)
        length = power_of_two(extents.max())
        return cls(
            origin, length, power_of_two(mean_mass), (np.stack([low, high]) - origin) / length
        )

    @property
    def gamma(self) -> float:
        """The unit of γ, and of the dual."""
        return self.mass * self.length

    @property
    def objective(self) -> float:
        return self.mass * self.length**2


def power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0
