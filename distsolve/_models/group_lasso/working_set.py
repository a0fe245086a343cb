"""Solving on a few features, checking all the others, and taking in those that want to move."""

from dataclasses import dataclass, replace

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._linalg.proximal_point import Bounds, Schedule, proximal_point
from distsolve._models.group_lasso.columns import ActiveColumns
from distsolve._models.group_lasso.dual import DualNewton, Objective

# With about as many features in use as samples, Newton crosses kinks a few at a time, so σ must
# rise slowly. Before that, rounds take a step or two. Letting φ rise only costs steps here.
SCHEDULE = Schedule(
    growth=2.0, easy_growth=10.0, easy_steps=3, greatest_sigma=1e11, looseness=1.0, monotone=True
)
FIRST_SIGMA = 1.0
# The features held are this many, or this multiple of those in use.
FEWEST, AMPLE = 800, 2.0
# A feature that comes in late meets a σ that is too large for it. So all are checked after every
# round that took some in, and otherwise after this many.
QUIET_ROUNDS = 3
# The held features are solved to this share of the tolerance.
FINELY = 0.3
# Only rounding keeps the gap from improving for this many checks that find no new feature.
MOST_IDLE_CHECKS = 8


@dataclass(frozen=True)
class Solution:
    """Coefficients in the penalty's order. The bounds are for the summed loss."""

    coefficients: Doubles
    intercept: float
    bounds: Bounds
    steps: int


def solve(
    objective: Objective,
    active: ActiveColumns,
    w: Doubles,
    damped: bool,
    tol: float,
    most_steps: int,
) -> Solution:
    """Start from w, and go on until the gap on all the features is within `tol`."""
    if not np.isin(used := np.flatnonzero(w), active.members).all():
        active.check_room(len(used))
        active.hold(used)
    fit = objective.fit(w, active.predict(w))
    sigma, steps, best, idle, exhausted = FIRST_SIGMA, 0, np.inf, 0, False
    while True:
        pull = active.pull(fit.dual)
        bounds = objective.bounds(fit, pull)
        if bounds.gap <= tol or steps >= most_steps or idle == MOST_IDLE_CHECKS:
            break
        claims, used = objective.penalty.claims(pull, w), np.flatnonzero(w)
        quiet = bool(np.isin(np.flatnonzero(claims > 1), active.members).all())
        best, idle = (bounds.gap, 0) if bounds.gap < best else (best, idle + quiet)
        if not (quiet and len(active.members)):
            # Early rounds use more features than the solution does, so only a late one can say.
            active.check_room(min(len(used) + len(used) // 10 + 1, len(w)) * exhausted)
            active.hold(_strongest(claims, used, active.room))

        members = active.members
        part = replace(objective, penalty=objective.penalty.select(members))
        start = replace(fit, coefficients=w[members])
        inner = DualNewton(part, active.rows, start, damped, active.spare_bytes)
        rounds = np.inf if len(members) == len(w) else QUIET_ROUNDS if quiet else 1
        limits = FINELY * tol, most_steps - steps, rounds
        outcome = proximal_point(inner, bounds, sigma, SCHEDULE, *limits)
        sigma, steps, exhausted = outcome.sigma, steps + outcome.steps, outcome.bounds.gap <= tol
        w = np.zeros(len(w))
        w[members] = inner.fit.coefficients
        fit = replace(inner.fit, coefficients=w)
        del inner
    shift = float((fit.predictions - active.predict(w)).mean()) - active.offset(w)
    return Solution(w, shift if objective.intercept else 0.0, bounds, steps)


def _strongest(claims: Doubles, used: Indices, room: float) -> Indices:
    """The features in use and those with the strongest claims, with all that tie if they fit."""
    ranks = claims.copy()
    ranks[used] = np.inf
    count = int(min(max(FEWEST, AMPLE * len(used)), len(ranks), room))
    chosen = np.argpartition(-ranks, count - 1)[:count]
    cutoff = ranks[chosen].min()
    tied = np.flatnonzero(ranks >= cutoff)
    return tied if cutoff > 1 and len(tied) <= room else np.sort(chosen)
