"""Losses h of the predictions z, summed over the samples with their positive weights.

`derivatives` gives each sample's loss and its first two derivatives. `smoothness` is the Lipschitz
constant of h′ at a weight of 1, and `conjugate` is the convex conjugate of h.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import entr, logit

from distsolve._kernels.vectors import Doubles
from distsolve._solvers.losses import log_loss

# Newton's method in one variable, safeguarded by a bracket, converges long before this.
MOST_ROOT_STEPS = 200


@dataclass(frozen=True)
class SquaredLoss:
    """½ Σ weight (z − target)²."""

    targets: Doubles
    weights: Doubles
    smoothness: ClassVar[float] = 1.0

    def derivatives(self, z: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        errors = z - self.targets
        slopes = self.weights * errors
        return slopes * errors / 2, slopes, self.weights

    def conjugate(self, u: Doubles) -> float:
        return float(u @ (u / (2 * self.weights) + self.targets))

    def inverse_gradient(self, u: Doubles, damping: float, centre: Doubles) -> Doubles:
        """The z at which h′(z) + damping weight (z − centre) = u."""
        return (self.targets + u / self.weights + damping * centre) / (1 + damping)

    def best_intercept(self, z: Doubles) -> float:
        """What to add to every prediction, so that the gradient sums to zero."""
        return float(np.average(self.targets - z, weights=self.weights))


@dataclass(frozen=True)
class LogLoss:
    """Σ weight log(1 + exp(−sign z)), with both signs among the targets."""

    targets: Doubles
    weights: Doubles
    smoothness: ClassVar[float] = 0.25

    def derivatives(self, z: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        values, slopes, curvatures = log_loss(z, self.targets)
        return self.weights * values, self.weights * slopes, self.weights * curvatures

    def conjugate(self, u: Doubles) -> float:
        probabilities = -self.targets * u / self.weights
        return -float(self.weights @ (entr(probabilities) + entr(1 - probabilities)))

    def inverse_gradient(self, u: Doubles, damping: float, centre: Doubles) -> Doubles:
        """As that of `SquaredLoss`. Undamped, it is NaN where no such z exists."""
        u = u / self.weights
        if not damping:
            return -self.targets * logit(-self.targets * u)
        # In terms of t = sign z, this is expit(−t) = damping (t − base). From the inflection at 0,
        # Newton's method converges monotonically to the root.
        base, t = self.targets * (centre + u / damping), np.zeros(len(u))
        for _ in range(MOST_ROOT_STEPS):
            _, slopes, curvatures = log_loss(t, np.ones(1))
            step = (slopes + damping * (t - base)) / (curvatures + damping)
            t -= step
            if (np.abs(step) <= 1e-9 * (1 + np.abs(t))).all():
                break
        return self.targets * t

    def best_intercept(self, z: Doubles) -> float:
        """What to add to every prediction, so that the gradient sums to zero."""
        bound = float(np.abs(z).max() + np.log(self.weights.sum() / self.weights.min()))
        low, shift, high = -bound, 0.0, bound
        for _ in range(MOST_ROOT_STEPS):
            _, slopes, curvatures = self.derivatives(z + shift)
            slope = float(slopes.sum())
            if abs(slope) <= 1e-14 * np.abs(slopes).sum():
                break
            low, high = (low, shift) if slope > 0 else (shift, high)
            guess = shift - slope / max(float(curvatures.sum()), 1e-300)
            shift, last = guess if low < guess < high else (low + high) / 2, shift
            if shift == last:
                break
        return shift


SampleLoss = SquaredLoss | LogLoss
