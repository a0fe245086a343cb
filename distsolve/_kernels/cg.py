"""The arithmetic of a conjugate gradient step. `_linalg/cg.py` states the iteration."""

import numpy as np

from distsolve._kernels.vectors import Singles, loop

# The rows of a level's `vectors`. X is the preconditioned residual z, and WORK is then Az.
RHS, X, WORK, P, AP, SOLUTION = range(6)


@loop
def step_lengths(zAz: float, zAp: float, rz: float, pAp: float) -> tuple[float, float, float]:
    """β, α and the new ⟨p, Ap⟩. Before the first step, ⟨p, Ap⟩ is infinite."""
    beta = -zAp / pAp if pAp < np.inf else 0.0
    pAp = zAz + beta * zAp
    if not pAp > 0:
        pAp = np.inf
    return beta, rz / pAp, pAp


@loop
def inner_products(vectors: Singles, own: int) -> tuple[float, float, float]:
    """⟨z, Az⟩, ⟨z, Ap⟩ and ⟨r, z⟩, over the first `own` numbers of each vector."""
    z, Az, Ap, r = vectors[X], vectors[WORK], vectors[AP], vectors[RHS]
    zAz = zAp = rz = 0.0
    for i in range(own):
        entry = np.float64(z[i])
        zAz += entry * Az[i]
        zAp += entry * Ap[i]
        rz += entry * r[i]
    return zAz, zAp, rz


@loop
def update(vectors: Singles, own: int, first: bool, beta: float, alpha: float) -> None:
    """Update p and the solution, ghosts included, and Ap and r on the first `own` numbers."""
    old, length = np.float32(beta), np.float32(alpha)
    z, p, solution = vectors[X], vectors[P], vectors[SOLUTION]
    for i in range(len(z)):
        p[i] = z[i] if first else z[i] + old * p[i]
        solution[i] = length * p[i] if first else solution[i] + length * p[i]
    Az, Ap, r = vectors[WORK], vectors[AP], vectors[RHS]
    for i in range(own):
        Ap[i] = Az[i] if first else Az[i] + old * Ap[i]
        r[i] -= length * Ap[i]
