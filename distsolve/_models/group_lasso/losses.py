"""Losses h of the predictions z, summed over the samples, as the dual method needs them.

`derivatives` gives each sample's loss and its first two derivatives. `smoothness` is the Lipschitz
constant of h′, and `conjugate` is the convex conjugate of h.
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
    """½ ‖z − targets‖²."""

    targets: Doubles
    smoothness: ClassVar[float] = 1.0

    def derivatives(self, z: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        errors = z - self.targets
        return errors * errors / 2, errors, np.ones(len(errors))

    def conjugate(self, u: Doubles) -> float:
        return float(u @ (u / 2 + self.targets))

    def inverse_gradient(self, u: Doubles, damping: float, centre: Doubles) -> Doubles:
        """The z at which h′(z) + damping (z − centre) = u."""
        return (self.targets + u + damping * centre) / (1 + damping)

    def best_intercept(self, z: Doubles) -> float:
        """What to add to every prediction, so that the gradient sums to zero."""
        return float((self.targets - z).mean())


@dataclass(frozen=True)
class LogLoss:
    """Σ log(1 + exp(−sign z)), with both signs among the targets."""

    targets: Doubles
    smoothness: ClassVar[float] = 0.25

    def derivatives(self, z: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        return log_loss(z, self.targets)

    def conjugate(self, u: Doubles) -> float:
        probabilities = -self.targets * u
        return -float((entr(probabilities) + entr(1 - probabilities)).sum())

    def inverse_gradient(self, u: Doubles, damping: float, centre: Doubles) -> Doubles:
        """The z at which h′(z) + damping (z − centre) = u. Undamped, NaN where none exists."""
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
        bound = float(np.abs(z).max() + np.log(len(z)))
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
