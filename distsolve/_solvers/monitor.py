"""Deciding when a solver has finished."""

import math
from collections.abc import Callable
from typing import NamedTuple

from distsolve._solvers.certificate import Certificate, Snapped
from distsolve._solvers.problem import Problem

# The default limit on each method's steps for one γ. SSNAL's include those of its ADMM warm start.
MAX_ITER = {"ssnal": 20_000, "admm": 20_000, "ama": 200_000}
# Clusters are settled when complementarity is this small beside the rest of the gap.
SETTLED = 1e-3

# Told the stage, its certificate, and the steps and conjugate gradient steps since the last.
Report = Callable[[str, Certificate, int, int], None]


class Stage(NamedTuple):
    """With x and z, all that a solver needs to go on from where it was."""

    name: str
    sigma: float


# Called between steps, where the job may save x and z or stop. None if they are not worth saving.
Pause = Callable[[Stage | None], None]


class Monitor:
    """Certifies a solver's iterates, reports them, and counts its steps against their limit."""

    def __init__(
        self, problem: Problem, tol: float, max_steps: int, report: Report, pause: Pause
    ) -> None:
        self.problem, self.tol, self.steps_left, self.report = problem, tol, max_steps, report
        self.pause = pause
        self.certificate: Certificate | None = None

    def check(self, stage: str, steps: int, cg_steps: int) -> Certificate:
        self.certificate = None  # Frees the last snapped point before the next is made.
        self.certificate = self.problem.executor.collective(self.problem.certify, self.tol)
        self.steps_left -= steps
        self.report(stage, self.certificate, steps, cg_steps)
        return self.certificate

    @property
    def gap(self) -> float:
        return self.certificate.gap if self.certificate else math.inf

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol

    @property
    def settled(self) -> bool:
        """Whether the clusters look right, and only the dual inside them is still to be found."""
        found = self.certificate
        return found is not None and found.complementarity < SETTLED * found.stationarity

    def adopt_snapped(self) -> None:
        """Go on from the snapped point, whose gradient has no stiff part for σ to magnify."""
        assert self.certificate is not None
        self.certificate.snapped.queue(Snapped.adopt)

    @property
    def finished(self) -> bool:
        return self.converged or self.steps_left <= 0
