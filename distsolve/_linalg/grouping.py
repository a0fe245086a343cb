"""A vector cut into consecutive groups, and the Jacobians of proxes that act group by group."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from distsolve._kernels.vectors import Doubles

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Grouping:
    """Group g is ``starts[g]:starts[g + 1]``, and none is empty."""

    starts: Indices

    @classmethod
    def of(cls, sizes: Indices) -> "Grouping":
        return cls(np.concatenate([[0], np.cumsum(sizes)]))

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.starts)

    def sums(self, values: Doubles) -> Doubles:
        return np.add.reduceat(values, self.starts[:-1])

    def maxima(self, values: Doubles) -> Doubles:
        return np.maximum.reduceat(values, self.starts[:-1])

    def repeat(self, values: NDArray) -> NDArray:
        """Repeat each group's value for each of its entries."""
        return np.repeat(values, self.sizes)

    def select(self, entries: Indices) -> tuple["Grouping", Indices]:
        """The grouping of these sorted entries alone, and the groups that have any."""
        counts = np.diff(entries.searchsorted(self.starts))
        kept = np.flatnonzero(counts)
        return Grouping.of(counts[kept]), kept


@dataclass(frozen=True)
class Jacobian:
    """A symmetric matrix that is zero outside `support`, and has no entries between groups.

    On group g it is ``across[g] (I − uuᵀ) + along[g] uuᵀ``, where u is the group's part of
    `directions` and has length 1.
    """

    support: Indices
    groups: Grouping
    directions: Doubles
    along: Doubles
    across: Doubles

    @classmethod
    def of(
        cls, groups: Grouping, directions: Doubles, along: Doubles, across: Doubles
    ) -> "Jacobian":
        """From values for all entries and groups. The support is where `directions` is not 0."""
        support = np.flatnonzero(directions)
        groups, kept = groups.select(support)
        units = directions[support] / groups.repeat(groups.maxima(np.abs(directions[support])))
        units /= groups.repeat(np.sqrt(groups.sums(units**2)))
        return cls(support, groups, units, along[kept], across[kept])

    @cached_property
    def axes(self) -> sparse.csr_array:
        """The directions, one group in each row."""
        count = len(self.support)
        entries = self.directions, np.arange(count), self.groups.starts
        return sparse.csr_array(entries, (len(self.along), count))

    @property
    def diagonal(self) -> Doubles:
        repeat = self.groups.repeat
        return repeat(self.across) + repeat(self.along - self.across) * self.directions**2

    def root(self) -> "Jacobian":
        return replace(self, along=np.sqrt(self.along), across=np.sqrt(self.across))

    def with_unpenalised(self, entry: int, value: float) -> "Jacobian":
        """Append an unpenalised entry, as a group of its own with this eigenvalue."""
        return Jacobian(
            np.append(self.support, entry),
            Grouping.of(np.append(self.groups.sizes, 1)),
            np.append(self.directions, 1.0),
            np.append(self.along, value),
            np.append(self.across, value),
        )

    def __matmul__(self, x: Any) -> Doubles:
        """The product with a vector or a matrix that has one row for each entry of the support."""
        shape = (-1,) + (1,) * (x.ndim - 1)
        extra = (self.along - self.across).reshape(shape) * (self.axes @ x)
        return self.groups.repeat(self.across).reshape(shape) * x + self.axes.T @ extra
