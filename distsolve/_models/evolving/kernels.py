"""Small quadratic programs, one for each row e: ½ ⟨e, (H + weight I) e⟩ − ⟨linear, e⟩ and a term.

The term keeps e in a `BOX` of radius t, or is ½ t ‖e‖² for a `SPHERE`, or t ‖e‖₁ for a `DIAMOND`.
"""

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles
from storage.machine.jit import kernel

BOX, SPHERE, DIAMOND = range(3)
# Changing every wrong entry at once is quick but may cycle. Changing only the first cannot.
BOLD_PIVOTS = 4
# Except by rounding, at an entry that is right on either side.
MOST_PIVOTS_AN_ENTRY = 20


@kernel
def solve_rows(
    shape: int,
    t: float,
    hessians: Doubles,
    weight: float,
    linear: Doubles,
    signs: NDArray[np.int8],
    e: Doubles,
    images: Doubles,
    complements: Doubles,
) -> tuple[float, float]:
    """Solve by principal pivoting from the last `signs`. One Hessian may serve all rows.

    With Q the program's matrix on the entries that are free to move, and n the term's gradient
    in e over t, returns Σ ⟨n, e⟩ and Σ ⟨n, Q⁻¹ n⟩. Unless they are empty, `images` gets H Q⁻¹ n,
    and `complements` gets H − H Q⁻¹ H.
    """
    b = e.shape[1]
    free, factor, v = np.empty(b, np.int64), np.empty((b, b)), np.empty(b)
    halves = np.empty((b, b))
    diagonal = weight + (t if shape == SPHERE else 0.0)
    size = slope = 0.0
    for i in range(len(e)):
        h, count = i if len(hessians) > 1 else 0, 0
        for turn in range(MOST_PIVOTS_AN_ENTRY * b):
            count = 0
            for k in range(b):
                if shape == SPHERE or (signs[i, k] == 0) == (shape == BOX):
                    free[count], e[i, k] = k, 0.0
                    count += 1
                else:
                    e[i, k] = t * signs[i, k]
            # Cholesky's factor of Q, with the forward substitution.
            for p in range(count):
                k = free[p]
                for q in range(p + 1):
                    total = hessians[h, k, free[q]] + (diagonal if p == q else 0.0)
                    for r in range(q):
                        total -= factor[p, r] * factor[q, r]
                    factor[p, q] = total / factor[q, q] if q < p else np.sqrt(max(total, 1e-300))
                total = linear[i, k] - (t * signs[i, k] if shape == DIAMOND else 0.0)
                for q in range(b):
                    total -= hessians[h, k, q] * e[i, q]
                for r in range(p):
                    total -= factor[p, r] * v[r]
                v[p] = total / factor[p, p]
            for p in range(count - 1, -1, -1):
                total = v[p]
                for r in range(p + 1, count):
                    total -= factor[r, p] * e[i, free[r]]
                e[i, free[p]] = total / factor[p, p]

            wrong = False
            for k in range(0 if shape == SPHERE else b):
                pull = linear[i, k] - weight * e[i, k]
                for q in range(b):
                    pull -= hessians[h, k, q] * e[i, q]
                tested = e[i, k] if (signs[i, k] == 0) == (shape == BOX) else pull
                if signs[i, k] == 0 and abs(tested) > t:
                    signs[i, k], wrong = 1 if tested > 0 else -1, True
                elif signs[i, k] * tested < 0:
                    signs[i, k], wrong = 0, True
                if wrong and turn >= BOLD_PIVOTS:
                    break
            if not wrong:
                break

        for p in range(count):
            k = free[p]
            total = e[i, k] if shape == SPHERE else float(signs[i, k])
            size += total * e[i, k]
            for r in range(p):
                total -= factor[p, r] * v[r]
            v[p] = total / factor[p, p]
            slope += v[p] * v[p]
        for k in range(b if len(images) else 0):
            images[i, k] = 0.0
            for p in range(count):
                total = hessians[h, k, free[p]]
                for r in range(p):
                    total -= factor[p, r] * halves[k, r]
                halves[k, p] = total / factor[p, p]
                images[i, k] += halves[k, p] * v[p]
            for q in range(k + 1):
                total = hessians[h, k, q]
                for p in range(count):
                    total -= halves[k, p] * halves[q, p]
                complements[i, k, q] = complements[i, q, k] = total
    return size, slope
