"""Passes over the samples of a block's linear models. Sample s is row a[s], at node nodes[s]."""

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.lanes import across, columns, dot
from distsolve._kernels.vectors import Doubles, Singles, Width, loop, packed, vector
from graphs.partition.subgraph import Labels

# Rounding to float32 could make a nearly singular Hessian indefinite. Each column raises its own
# diagonal entry by this share to prevent that, whatever the columns' units.
MARGIN = 1.5e-7
# A dense one is also inverted in float32, so this share bounds its condition.
DENSE_MARGIN = 1e-5


@loop
def predict(width: Width, a: Doubles, nodes: Labels, x: NDArray, out: Doubles) -> None:
    """out[s] = ⟨a[s], x[nodes[s]]⟩."""
    row = vector(width, np.float64)
    for s in range(len(nodes)):
        total, node = 0.0, nodes[s]
        for k in columns(row):
            total += a[s, k] * x[node, k]
        out[s] = across(total)


@loop
def spread(width: Width, a: Doubles, nodes: Labels, factors: Doubles, out: NDArray) -> None:
    """out[nodes[s]] += factors[s] a[s]."""
    row = vector(width, np.float64)
    for s in range(len(nodes)):
        node = nodes[s]
        for k in columns(row):
            out[node, k] += factors[s] * a[s, k]


@loop
def shrink(width: Width, n: int, ridges: Doubles, x: Doubles, out: Doubles) -> float:
    """Write the gradient of ½ Σ ridge x² over the first n rows, and return its value."""
    row = vector(width, np.float64)
    total = 0.0
    for i in range(n):
        for k in columns(row):
            out[i, k] = ridges[k] * x[i, k]
            total += out[i, k] * x[i, k]
    return 0.5 * across(total)


@loop
def hessians(
    width: Width,
    entries: Width,
    a: Doubles,
    starts: Labels,
    curvatures: Doubles,
    ridges: Doubles,
    exact: Doubles,
    rounded: Singles,
) -> None:
    """Each node's diag(ridges) + Σ curvature a aᵀ, packed, over its run of samples."""
    row, total = vector(width, np.float64), vector(entries, np.float64)
    for i in range(len(exact)):
        for k in range(len(total)):
            total[k] = 0.0
        for s in range(starts[i], starts[i + 1]):
            for k in range(len(row)):
                for other in range(k + 1):
                    total[packed(k, other)] += curvatures[s] * a[s, k] * a[s, other]
        for k in range(len(row)):
            total[packed(k, k)] += ridges[k]
        for k in range(len(total)):
            exact[i, k] = rounded[i, k] = total[k]
        for k in range(len(row)):
            rounded[i, packed(k, k)] *= 1 + MARGIN * len(row)


@loop
def dense_hessians(
    a: Doubles, starts: Labels, curvatures: Doubles, ridges: Doubles, out: Singles
) -> None:
    """The same in full, and only rounded."""
    d = len(ridges)
    for i in range(len(out)):
        for k in range(d):
            for other in range(k + 1):
                total = ridges[k] if other == k else 0.0
                for s in range(starts[i], starts[i + 1]):
                    total += curvatures[s] * a[s, k] * a[s, other]
                out[i, k, other] = out[i, other, k] = total
            out[i, k, k] *= 1 + DENSE_MARGIN


@loop
def rank_one_squares(
    width: Width, rows: NDArray, a: Doubles, ridge: float, free_last: bool
) -> float:
    """Σ ⟨row, (R + a aᵀ)⁻¹ row⟩ over the rows of a, where R is `ridge` times the identity.

    If `free_last`, the last entry of R is 0. Both forms are sums of squares, which do not cancel.
    """
    r, own = vector(width, np.float64), vector(width, np.float64)
    total, last = 0.0, len(r) - 1
    for i in range(len(a)):
        for k in columns(r):
            r[k], own[k] = rows[i, k], a[i, k]
        along = r[last] / own[last] if free_last else dot(r, own) / (ridge + dot(own, own))
        for k in columns(r):
            r[k] -= along * own[k]
        total += dot(r, r) / ridge + along * along
    return total
