"""Semismooth Newton steps on a convex function φ, with a non-monotone Armijo line search.

    solve V d = −∇φ(x) inexactly, for a V in the generalised Hessian of φ
    x ← x + t d, for the first t of 1, 1/4, 1/16, ... with φ(x + t d) ≤ bar + μ t ⟨∇φ(x), d⟩

With bar = φ(x), this is Algorithm 2 of Sun, Toh and Yuan, "Convex clustering: model, theoretical
guarantee and efficient algorithm" (2021). Here bar is usually φ's value at the first point.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from distsolve._parallel.objects import Steps, finish

# A full step often overshoots at a few kinks, which the next step mends. So φ need only stay below
# where it started, until this many steps in a row have set no new low. Then it must fall.
RELAXED_STEPS = 3
SUFFICIENT_DECREASE = 1e-4
# A new low must gain this share of what the slope promised, or steps could go round in circles.
NEW_LOW = 0.01
BACKTRACK = 0.25
SHORTEST_STEP = 1e-6
# Values of φ closer than this, relatively, differ only by rounding.
ROUNDING = 1e-13


class Point(NamedTuple):
    """φ, its gradient's share of the duality gap, and the outer step's squared length over σ."""

    value: float
    stationarity: float
    movement: float


class Subproblem(Protocol):
    """The φ of one outer iteration of a proximal or augmented Lagrangian method, with a point."""

    def evaluate(self, stepped: bool) -> Point:
        """`stepped` says that the point has just moved by a whole new step."""

    def direction(self) -> tuple[int, float]:
        """Find the Newton step from the point last evaluated. Returns its CG steps and slope."""

    def move(self, length: float) -> None:
        """Add this multiple of the step to the point."""


class Effort(NamedTuple):
    steps: int
    cg_steps: int
    solved: bool


def newton(
    subproblem: Subproblem, solved: Callable[[Point], bool], most_steps: int, monotone: bool = False
) -> Effort:
    return finish(newton_steps(subproblem, solved, most_steps, monotone))


def newton_steps(
    subproblem: Subproblem, solved: Callable[[Point], bool], most_steps: int, monotone: bool = False
) -> Steps[Effort]:
    """Take at least one step, and go on until one ends at a point that is `solved`.

    If `monotone`, φ must fall at every step.
    """
    first = last = lowest = subproblem.evaluate(False).value
    relaxed = cg_steps = 0
    for steps in range(1, most_steps + 1):
        if steps > 1:
            yield
        count, slope = subproblem.direction()
        bar = last if monotone or relaxed >= RELAXED_STEPS else first
        point, length = _line_search(subproblem, bar, slope)
        relaxed = 0 if point.value < lowest + NEW_LOW * length * slope else relaxed + 1
        last, lowest, cg_steps = point.value, min(lowest, point.value), cg_steps + count
        if solved(point):
            return Effort(steps, cg_steps, True)
    return Effort(max(most_steps, 0), cg_steps, False)


def _line_search(subproblem: Subproblem, bar: float, slope: float) -> tuple[Point, float]:
    bar, length = bar + ROUNDING * abs(bar), 1.0
    subproblem.move(length)
    point = subproblem.evaluate(True)
    while not point.value <= bar + SUFFICIENT_DECREASE * length * slope:
        # However short the step, it must not end outside φ's domain.
        if length <= SHORTEST_STEP and (point.value < float("inf") or length <= SHORTEST_STEP**3):
            break
        subproblem.move((BACKTRACK - 1) * length)
        length *= BACKTRACK
        point = subproblem.evaluate(False)
    return point, length
