"""The columns that are held in memory, in the penalty's order of the features."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._models.group_lasso.designs import Design
from storage.machine.budget import refusal, spare_bytes

# Sparse columns are held dense if that takes at most this many numbers for each stored one.
DENSE_ENOUGH = 10
# The held columns, those on a Newton step's support, and two products with its Jacobian.
COPIES = 4
# Vectors with a number for each feature or each sample, counting the penalty's and NumPy's own.
VECTORS = 25


class ActiveColumns:
    """Feature k is the design's column ``order[k]``. With an intercept, dense ones are centred.

    `rows` has one row for each of `members`, and then a row of ones for any intercept.
    """

    def __init__(self, design: Design, order: Indices, intercept: bool, limit: int | None) -> None:
        self._design, self._order, self._intercept, self._limit = design, order, intercept, limit
        self.members: Indices = np.empty(0, np.int64)
        self.rows: Any = np.empty((0, design.shape[0]))
        self._means: Doubles = np.empty(0)
        self._spare = math.inf
        if limit:
            self._spare = (
                spare_bytes(limit) - design.reading_bytes - 8 * VECTORS * sum(design.shape)
            )
            self.check_room(1)

    @property
    def room(self) -> float:
        """The most columns that may be held."""
        return self._spare / (8 * COPIES * self._design.shape[0])

    @property
    def spare_bytes(self) -> float:
        """What is left for a factorisation."""
        return self._spare - 8 * 2 * self.rows.size

    def check_room(self, count: int) -> None:
        if self._limit and count > self.room:
            shortfall = 8 * COPIES * self._design.shape[0] * count - self._spare
            raise refusal(self._limit, shortfall, f"holding {count:,} active column(s)")

    def pull(self, dual: Doubles) -> Doubles:
        """Minus every feature's product with the dual, which takes a pass over the design."""
        if len(self.members) == len(self._order):
            return -(self.rows @ dual)[: len(self._order)]
        return -self._design.correlate(dual)[self._order]

    def hold(self, members: Indices) -> None:
        """Keep the rows that are still wanted, and read the rest. `members` must be sorted."""
        m, is_sparse = self._design.shape[0], self._design.is_sparse
        # Sparse columns are cheap to fetch again, and may be held in the other form this time.
        known = np.isin(members, self.members) & (not is_sparse)
        fresh: Any = self._design.gather(self._order[members[~known]])
        ones = np.ones((int(self._intercept), m))
        if is_sparse:
            if m * len(members) > DENSE_ENOUGH * fresh.nnz:
                self.rows = sparse.csr_array(sparse.vstack([fresh, sparse.csr_array(ones)]))
                self.members, self._means = members, np.zeros(len(members))
                return
            fresh = fresh.toarray()
        rows, means = np.empty((len(members) + len(ones), m)), np.empty(len(members))
        means[~known] = fresh.mean(axis=1) * self._intercept
        fresh -= means[~known, None]
        rows[np.flatnonzero(~known)], rows[len(members) :] = fresh, ones
        del fresh
        if known.any():
            places = self.members.searchsorted(members[known])
            rows[np.flatnonzero(known)], means[known] = self.rows[places], self._means[places]
        self.members, self.rows, self._means = members, rows, means

    def predict(self, w: Doubles) -> Doubles:
        """Xw, less `offset`. The members must include every feature in use."""
        return self.rows.T @ np.append(
            w[self.members], np.zeros(self.rows.shape[0] - len(self.members))
        )

    def offset(self, w: Doubles) -> float:
        return float(self._means @ w[self.members])
