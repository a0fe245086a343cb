"""Projection onto {Z ⪰ 0, Zu = u, trace Z = k}, from a few eigenpairs orthogonal to u.

If the matrix has the eigenpairs (λ, v) orthogonal to the unit vector u, its projection is

    uuᵀ + Σ max(λ − θ, 0) vvᵀ,    where θ makes the trace k.

Only the leading pairs count, so LOBPCG refines those of the previous projection: each iteration is
a Rayleigh–Ritz step on the current vectors, their images and the previous vectors.

References
----------
Knyazev, "Toward the optimal preconditioned eigensolver: locally optimal block preconditioned
conjugate gradient method", 2001.
"""

import numpy as np

from distsolve._kernels.vectors import Doubles

# Eigenvectors tracked beyond the rank, so that one that is about to enter is seen.
SPARE = 4
# LOBPCG is faster than a full decomposition only for up to this share of the eigenvectors.
LOBPCG_SHARE = 1 / 8
# The next projection continues from the same vectors, so LOBPCG need not converge in one.
MOST_REFINEMENTS = 8
# A full decomposition takes as long as about this many products of such matrices.
DENSE_WORK = 4


def deflated(matrix: Doubles, unit: Doubles) -> Doubles:
    """The matrix as it acts orthogonally to u, with u given an eigenvalue above all the others."""
    image = matrix @ unit
    image -= (image @ unit + 2 * np.linalg.norm(matrix)) / 2 * unit
    return matrix - np.column_stack([image, unit]) @ np.stack([unit, image])


class Projector:
    """Projects a sequence of close matrices, each from the eigenvectors of the last.

    `start` has k columns that span u and the first guess. `work` counts multiplications, roughly.
    """

    def __init__(self, start: Doubles, unit: Doubles) -> None:
        n, k = start.shape
        self._trace, self._unit, self.work = k - 1, unit[:, None], 0.0
        spare = np.random.default_rng(0).normal(size=(n, SPARE))
        self._vectors = np.linalg.qr(np.hstack([self._unit, start[:, 1:], spare]))[0][:, 1:]

    def factor(self, matrix: Doubles, accuracy: float) -> Doubles:
        """F such that FFᵀ meets the constraints, and is the projection to about this accuracy."""
        n, width = self._vectors.shape
        if width <= LOBPCG_SHARE * n:
            weights = self._refine(matrix, accuracy)
        else:
            values, vectors = np.linalg.eigh(deflated(-matrix, self._unit[:, 0]))
            weights = self._weights(-values[:-1])
            self._vectors = vectors[:, : min(len(weights) + SPARE, n - 1)]
            self.work += DENSE_WORK * n**3
        return np.hstack([self._unit, self._vectors[:, : len(weights)] * np.sqrt(weights)])

    def _refine(self, matrix: Doubles, accuracy: float) -> Doubles:
        """Steps of LOBPCG. Unlike SciPy's, they adapt to the rank and test only its pairs."""
        n, vectors = len(matrix), self._vectors
        images, previous = matrix @ vectors, vectors[:, :0]
        for _ in range(MOST_REFINEMENTS):
            width = vectors.shape[1]
            spanning = np.hstack([self._unit, vectors, images, previous])
            # NumPy's, since SciPy's BLAS has threads of its own that would compete with NumPy's.
            fresh = np.linalg.qr(spanning)[0][:, 1 + width :]
            basis, products = np.hstack([vectors, fresh]), np.hstack([images, matrix @ fresh])
            values, mix = np.linalg.eigh(-basis.T @ products)
            weights = self._weights(-values)
            rank, previous = len(weights), vectors
            vectors, images = basis @ mix[:, : rank + SPARE], products @ mix[:, : rank + SPARE]
            self.work += n * len(values) * (n + DENSE_WORK**2 * len(values))
            residuals = (
                images - self._unit @ (self._unit.T @ images) + vectors * values[: rank + SPARE]
            )
            if np.linalg.norm(residuals[:, :rank]) <= accuracy or rank > LOBPCG_SHARE * n:
                break
        self._vectors = vectors
        return weights

    def _weights(self, values: Doubles) -> Doubles:
        """The positive entries of descending eigenvalues, once projected onto the simplex."""
        values = values - values[0]
        shift = ((np.cumsum(values) - self._trace) / np.arange(1, len(values) + 1)).max()
        return values[values > shift] - shift
