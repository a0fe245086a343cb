"""The inexact proximal point method, with each step found by Newton's method on its dual.

To minimise F, an outer iteration from the centre x is

    u ≈ argmin φ,  where −φ is the dual of  min F(x′) + ‖x′ − x‖² / 2σ,
    x ← the x′ that u determines.

Newton's method stops once the subproblem's duality gap is at most a multiple of ‖x′ − x‖² / σ, as
in Zhang's criterion (B2). σ then grows, or shrinks if the subproblem was not solved.

References
----------
Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex
programming", 1976.

Zhang, "Efficient Hessian based algorithms for solving sparse group Lasso and multiple graphical
Lasso problems", PhD thesis, 2019, Algorithm 4.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from distsolve._linalg.newton import Point, Subproblem, newton

# A subproblem that needs more Newton steps than this is abandoned, and σ is reduced.
MOST_STEPS = 60
# Only rounding keeps the gap from improving for this many outer iterations.
MOST_STALLED_ITERATIONS = 10
# A subproblem also counts as solved once its gap is this fraction of the outer tolerance.
NEGLIGIBLE = 1e-3


class Bounds(NamedTuple):
    """An objective, a lower bound on the optimum, and the denominator of their relative gap."""

    objective: float
    lower: float
    scale: float

    @property
    def gap(self) -> float:
        gap = (self.objective - self.lower) / self.scale if self.scale else 0.0
        return math.inf if math.isnan(gap) else max(gap, 0.0)


class ProximalSubproblem(Subproblem, Protocol):
    """The dual φ of a proximal step, whose centre and σ change between outer iterations."""

    def set_sigma(self, sigma: float) -> None:
        """Make φ the dual of a proximal step of this length from the current centre."""

    def update_centre(self, solved: bool) -> Bounds:
        """Move the centre to the primal point, if that is accepted, and bound the optimum."""


@dataclass(frozen=True)
class Schedule:
    """How σ changes between outer iterations, and how accurately each subproblem is solved.

    σ is multiplied by `growth`, or by `easy_growth` if Newton's method took at most `easy_steps`,
    up to `greatest_sigma`. A subproblem is solved when its gap is at most `inexactness` times
    ‖x′ − x‖² / σ. If `monotone`, the line search requires φ to fall at every step.
    """

    growth: float
    easy_growth: float
    easy_steps: int
    greatest_sigma: float
    inexactness: float
    monotone: bool = False


class Outcome(NamedTuple):
    bounds: Bounds
    sigma: float
    steps: int
    cg_steps: int


def proximal_point(
    subproblem: ProximalSubproblem,
    start: Bounds,
    sigma: float,
    schedule: Schedule,
    tol: float,
    most_steps: int,
    most_iterations: float = math.inf,
) -> Outcome:
    """Run outer iterations until the gap meets `tol`, a limit is reached, or the gap stalls.

    `most_steps` counts Newton steps. The outcome's σ is that of the next outer iteration.
    """
    bounds, best, stalled, steps, cg_steps = start, math.inf, 0, 0, 0

    def solved(point: Point) -> bool:
        floor = NEGLIGIBLE * tol * bounds.scale
        return point.stationarity <= max(schedule.inexactness * point.movement, floor)

    while steps < most_steps and stalled < MOST_STALLED_ITERATIONS and most_iterations > 0:
        most_iterations -= 1
        subproblem.set_sigma(sigma)
        effort = newton(
            subproblem, solved, min(MOST_STEPS, most_steps - steps), monotone=schedule.monotone
        )
        bounds = subproblem.update_centre(effort.solved)
        steps, cg_steps = steps + effort.steps, cg_steps + effort.cg_steps
        best, stalled = (bounds.gap, 0) if bounds.gap < best else (best, stalled + 1)
        growth = schedule.easy_growth if effort.steps <= schedule.easy_steps else schedule.growth
        sigma = min(
            sigma * (growth if effort.solved else 1 / schedule.growth**2), schedule.greatest_sigma
        )
        if bounds.gap <= tol:
            break
    return Outcome(bounds, sigma, steps, cg_steps)
