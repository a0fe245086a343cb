"""Symmetric matrices, one for each class, as one vector with the same inner product.

The vector holds √2 times the entries below the diagonal, and then the diagonal. The classes of an
entry are side by side, so that they form a group.
"""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsolve._kernels.vectors import Doubles
from storage.machine.jit import kernel

ROOT_TWO = math.sqrt(2)


def pack(matrices: NDArray) -> Doubles:
    classes, d, _ = matrices.shape
    entries = np.empty((d * (d + 1) // 2, classes))
    _pack(np.ascontiguousarray(matrices), entries)
    return entries.ravel()


def unpack(vector: Doubles, d: int, dtype: DTypeLike = np.float64) -> NDArray:
    entries = vector.reshape(d * (d + 1) // 2, -1)
    matrices = np.empty((entries.shape[1], d, d), dtype)
    _unpack(entries, matrices)
    return matrices


def products(values: Doubles) -> Doubles:
    """values[i] values[j] for each entry (i, j), in the vector's order."""
    below = np.tri(len(values), k=-1, dtype=bool)
    return np.concatenate([np.outer(values, values)[below], values * values])


def diagonals(matrices: NDArray) -> NDArray:
    return np.diagonal(matrices, axis1=1, axis2=2)


@kernel
def _pack(matrices: NDArray, entries: Doubles) -> None:
    classes, d, _ = matrices.shape
    for i in range(d):
        first = i * (i - 1) // 2
        for k in range(classes):
            for j in range(i):
                entries[first + j, k] = ROOT_TWO * matrices[k, i, j]
            entries[len(entries) - d + i, k] = matrices[k, i, i]


@kernel
def _unpack(entries: Doubles, matrices: NDArray) -> None:
    classes, d, _ = matrices.shape
    for k in range(classes):
        for i in range(d):
            first = i * (i - 1) // 2
            for j in range(i):
                matrices[k, i, j] = matrices[k, j, i] = entries[first + j, k] * (1 / ROOT_TWO)
            matrices[k, i, i] = entries[len(entries) - d + i, k]
