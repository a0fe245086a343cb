"""−log det on a stack of symmetric matrices: its value, derivatives and prox."""

import math
from dataclasses import dataclass

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._models.graphical_lasso.packing import diagonals, pack, products, unpack

# Down to this size, inverting a triangle by halves is faster than NumPy's general inverse.
SMALLEST_HALVED = 32
# Products in single precision are twice as fast. They lose the square of the condition number, so
# up to this one they keep the two digits that a Newton step needs.
SINGLE_CONDITION = 300.0


@dataclass(frozen=True)
class Cholesky:
    """Lower factors. Unless all the matrices are positive definite, `log_det` is −∞."""

    factors: Doubles
    log_det: float

    @classmethod
    def of(cls, matrices: Doubles) -> "Cholesky":
        try:
            # The transpose is the same matrix, laid out as LAPACK wants it.
            factors = np.linalg.cholesky(matrices.swapaxes(1, 2)).astype(float, copy=False)
        except np.linalg.LinAlgError:
            return cls(matrices, -math.inf)
        log_det = 2 * float(np.log(diagonals(factors)).sum())
        return cls(factors, log_det if math.isfinite(log_det) else -math.inf)

    def inverse(self) -> Doubles:
        # SciPy has a routine for this, but its BLAS threads would compete with NumPy's.
        roots = np.zeros_like(self.factors)
        _invert_triangles(self.factors, roots)
        return roots.swapaxes(1, 2) @ roots


class LogDetHessian:
    """The Hessian of −log det at X, on packed vectors: D ↦ Ω D Ω, where Ω is X's inverse."""

    def __init__(self, matrices: Doubles, inverses: Doubles) -> None:
        # Rounding does not depend on the variables' units, so neither does this estimate.
        roots = np.sqrt(diagonals(matrices))[:, :, None]
        largest = (np.abs(matrices) @ (1 / roots) / roots).max()
        condition = largest * (np.abs(inverses) @ roots * roots).max()
        self._inverses = inverses.astype(np.float32) if condition <= SINGLE_CONDITION else inverses
        self.approximate_diagonal = np.column_stack(
            [products(own) for own in diagonals(inverses)]
        ).ravel()

    def __matmul__(self, vector: Doubles) -> Doubles:
        omega = self._inverses
        return pack(omega @ unpack(vector, omega.shape[1], omega.dtype) @ omega)


class LogDetProx:
    """The prox of −step log det at `target`. Its `value` is the Ω with Ω − step Ω⁻¹ = target."""

    def __init__(self, target: Doubles, d: int, step: float) -> None:
        self.target, self.step, self._d = target, step, d
        values, vectors = np.linalg.eigh(unpack(target, d))
        radii = np.sqrt(values * values + 4 * step)
        larger = (radii + np.abs(values)) / 2
        images = np.where(values > 0, larger, step / larger)
        roots = vectors * np.sqrt(images)[:, None, :]
        self.value = pack(roots @ roots.swapaxes(1, 2))
        # The Jacobian only gives corrections, so single precision is enough.
        self._vectors = vectors.astype(np.float32)
        images, radii = images.astype(np.float32), radii.astype(np.float32)
        self._slopes = (images[:, :, None] + images[:, None]) / (radii[:, :, None] + radii[:, None])

    def derivative(self, change: Doubles) -> Doubles:
        """The Jacobian's product, which costs a fraction of a new prox."""
        q, transposed = self._vectors, self._vectors.swapaxes(1, 2)
        rotated = transposed @ unpack(change, self._d, np.float32) @ q
        return pack(q @ (self._slopes * rotated) @ transposed)


def _invert_triangles(lower: Doubles, out: Doubles) -> None:
    if lower.shape[1] <= SMALLEST_HALVED:
        out[:] = np.tril(np.linalg.inv(lower))
        return
    h = lower.shape[1] // 2
    _invert_triangles(lower[:, :h, :h], out[:, :h, :h])
    _invert_triangles(lower[:, h:, h:], out[:, h:, h:])
    out[:, h:, :h] = -(out[:, h:, h:] @ lower[:, h:, :h] @ out[:, :h, :h])
