"""The prox of ρ ‖h ∘ x‖₁², which shrinks each entry by one level times its weight."""

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.vectors import Doubles, loop


@loop
def exclusive_levels(
    values: Doubles, weights: Doubles, starts: NDArray[np.int64], rho: float, levels: Doubles
) -> None:
    """For each group ``starts[g]:starts[g + 1]``, the t with t = 2ρ Σ h max(|v| − t h, 0).

    `weights` may be shorter than `values`, and then repeats. The level that is right for the
    entries above the last one is never too high, so it rises until no entry drops out.
    """
    for g in range(len(levels)):
        first, size = starts[g], starts[g + 1] - starts[g]
        v, h = values[first : first + size], weights[first % len(weights) :]
        level = 0.0
        while True:
            total = squares = 0.0
            for k in range(size):
                held = h[k] if abs(v[k]) > level * h[k] else 0.0
                total += held * abs(v[k])
                squares += held * held
            higher = 2 * rho * total / (1 + 2 * rho * squares)
            if not higher > level:
                break
            level = higher
        levels[g] = level


def soft_threshold(values: Doubles, thresholds: Doubles) -> Doubles:
    # Unlike the product of a sign and a size, this never gives −0.0.
    return values - np.clip(values, -thresholds, thresholds)
