"""Solving for a set of variables that is independent of the rest."""

from typing import NamedTuple

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.proximal_point import Schedule, proximal_point
from distsolve._models.graphical_lasso.admm import warm_start
from distsolve._models.graphical_lasso.dual import DualNewton
from distsolve._models.graphical_lasso.logdet import Cholesky
from distsolve._models.graphical_lasso.penalties import Coupling
from distsolve._models.graphical_lasso.problem import Problem
from storage.machine.capacity import need_memory

# A round cuts the error by about σ. A larger first one would make the support swing to and fro.
FIRST_SIGMA = 10.0
SCHEDULE = Schedule(growth=3.0, easy_growth=10.0, easy_steps=3, greatest_sigma=1e8, looseness=0.5)
# The gap goes with the square of the precisions' error. So once it is met, a few more rounds bring
# their own residual within this multiple of the tolerance.
RESIDUAL = 20.0
MOST_FINISHING_ROUNDS = 4


class Solution(NamedTuple):
    precisions: Doubles
    covariances: Doubles
    objective: float
    lower: float
    steps: int


def solve_block(covariances: Doubles, coupling: Coupling, tol: float, most_steps: int) -> Solution:
    """Go on until the gap is within `tol` for each variable of each class."""
    if coupling.vanishes(len(covariances)):
        return _unpenalised(covariances)
    check_precision_block(*covariances.shape[:2])
    problem = Problem(covariances, coupling)
    start = warm_start(problem, tol, most_steps)
    rounds = DualNewton(problem, start)
    left = most_steps - start.steps
    outcome = proximal_point(rounds, rounds.bounds, FIRST_SIGMA, SCHEDULE, tol, left)
    left -= outcome.steps
    for _ in range(MOST_FINISHING_ROUNDS):
        if left == 0 or outcome.bounds.gap > tol or rounds.error() <= RESIDUAL * tol:
            break
        outcome = proximal_point(rounds, outcome.bounds, outcome.sigma, SCHEDULE, tol, left, 1)
        left -= outcome.steps
    precisions, (objective, lower, _) = problem.precisions(rounds.best), outcome.bounds
    return Solution(
        precisions,
        Cholesky.of(precisions).inverse(),
        objective + problem.offset,
        lower + problem.offset,
        most_steps - left,
    )


def _unpenalised(covariances: Doubles) -> Solution:
    factors = Cholesky.of(covariances)
    precisions = factors.inverse()
    objective = float(np.vdot(covariances, precisions)) - Cholesky.of(precisions).log_det
    classes, d, _ = covariances.shape
    return Solution(precisions, covariances, objective, factors.log_det + classes * d, 0)


def check_precision_block(classes: int, d: int) -> None:
    """Newton's steps hold a dozen stacks of matrices, and two dozen of their triangles."""
    work = f"solving for {d:,} linked variables in {classes:,} classes"
    need_memory(192 * classes * d * d, work, "Raise l1, which splits them, or use fewer columns")
