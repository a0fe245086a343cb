"""The proximal point method: rounds of Newton steps on a dual subproblem, with σ rising."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from distsolve._linalg.newton import Point, Subproblem, newton

# A round that needs more steps than this had too large a σ for where it started.
MOST_STEPS = 60
# Only rounding keeps the gap from improving for this many rounds.
MOST_IDLE_ROUNDS = 10
# A round is solved in any case once its own gap is this small a part of the one that is sought.
NEGLIGIBLE = 1e-3


class Bounds(NamedTuple):
    """An objective, a lower bound on the optimum, and the size that their difference is over."""

    objective: float
    lower: float
    size: float

    @property
    def gap(self) -> float:
        gap = (self.objective - self.lower) / self.size if self.size else 0.0
        return math.inf if math.isnan(gap) else max(gap, 0.0)


class Rounds(Subproblem, Protocol):
    def begin(self, sigma: float) -> None:
        """Make φ the dual of a proximal step of this length from the current centre."""

    def commit(self, solved: bool) -> Bounds:
        """Move the centre to where the round ended, if that is sound, and bound the optimum."""


@dataclass(frozen=True)
class Schedule:
    """σ's factor after a round, or after one of at most `easy_steps`, and its greatest value.

    A round ends when its own gap is below `looseness` times its squared step over σ.
    """

    growth: float
    easy_growth: float
    easy_steps: int
    greatest_sigma: float
    looseness: float
    monotone: bool = False


class Outcome(NamedTuple):
    bounds: Bounds
    sigma: float
    steps: int
    cg_steps: int


def proximal_point(
    problem: Rounds,
    start: Bounds,
    sigma: float,
    schedule: Schedule,
    tol: float,
    most_steps: int,
    most_rounds: float = math.inf,
) -> Outcome:
    """Go on until the gap is within `tol`, the steps are used up, or nothing helps.

    The outcome's σ is that of the next round.
    """
    bounds, best, idle, steps, cg_steps = start, math.inf, 0, 0, 0

    def solved(point: Point) -> bool:
        floor = NEGLIGIBLE * tol * bounds.size
        return point.stationarity <= max(schedule.looseness * point.movement, floor)

    while steps < most_steps and idle < MOST_IDLE_ROUNDS and most_rounds > 0:
        most_rounds -= 1
        problem.begin(sigma)
        effort = newton(
            problem, solved, min(MOST_STEPS, most_steps - steps), monotone=schedule.monotone
        )
        bounds = problem.commit(effort.solved)
        steps, cg_steps = steps + effort.steps, cg_steps + effort.cg_steps
        best, idle = (bounds.gap, 0) if bounds.gap < best else (best, idle + 1)
        growth = schedule.easy_growth if effort.steps <= schedule.easy_steps else schedule.growth
        sigma = min(
            sigma * (growth if effort.solved else 1 / schedule.growth**2), schedule.greatest_sigma
        )
        if bounds.gap <= tol:
            break
    return Outcome(bounds, sigma, steps, cg_steps)
