"""The solver of the joint graphical lasso.

1. Screening splits the variables into the connected components of the optimal precisions, which
   the covariances determine exactly. Each component is an independent scaled.
2. On each component, ADMM gives a starting point (see `admm.py`).
3. Proximal point iterations, Θ ← argmin F(Θ′) + ‖Θ′ − Θ‖² / 2σ for the objective F, run until the
   duality gap meets the tolerance. Newton's method on its dual finds each step (see `dual.py`).

References
----------
Danaher, Wang and Witten, "The joint graphical lasso for inverse covariance estimation across
multiple classes", 2014, for the screening rule.

Zhang, "Efficient Hessian based algorithms for solving sparse group Lasso and multiple graphical
Lasso problems", PhD thesis, 2019, scaled (4.1) and Algorithm 4.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._linalg.proximal_point import Bounds, Schedule, proximal_point
from distsolve._models.graphical_lasso.admm import warm_start
from distsolve._models.graphical_lasso.dual import DualNewton
from distsolve._models.graphical_lasso.logdet import Cholesky
from distsolve._models.graphical_lasso.objective import ScaledObjective
from distsolve._models.graphical_lasso.packing import diagonals
from distsolve._models.graphical_lasso.penalties import JointPenalty
from storage.machine.capacity import need_memory
from storage.machine.tasks import holding, run_tasks

if TYPE_CHECKING:
    from distributed import Client

# Up to this many variables, a solve's time is mostly Python's, so small components are batched.
BATCH_SIZE = 48
# An outer iteration divides the error by about σ. A larger first σ makes the support oscillate.
FIRST_SIGMA = 10.0
SCHEDULE = Schedule(growth=3.0, easy_growth=10.0, easy_steps=3, greatest_sigma=1e8, inexactness=0.5)
# The gap goes with the square of the precisions' error. So once it is met, a few more outer
# iterations bring the KKT residual within this multiple of the tolerance.
RESIDUAL = 20.0
MOST_REFINEMENTS = 4


class Solution(NamedTuple):
    precisions: Doubles
    covariances: Doubles
    objective: float
    lower: float
    steps: int


def components(covariances: Doubles, penalty: JointPenalty) -> Indices:
    """Each variable's connected component in the optimal precisions.

    Two sets of variables are unlinked at the optimum exactly when each entry of S between them is
    a subgradient of the penalty at zero, which is when the prox takes it to zero.
    """
    classes, d, _ = covariances.shape
    rows, columns = np.nonzero(np.tril((np.abs(covariances) > penalty.l1).any(axis=0), -1))
    if len(rows):
        entries = covariances[:, rows, columns].T.ravel()
        shrunk = penalty.for_entries(len(rows), classes).prox(entries, np.ones(len(rows)))
        linked = shrunk.reshape(-1, classes).any(axis=1)
        rows, columns = rows[linked], columns[linked]
    links = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(d, d))
    return connected_components(links, directed=False)[1]


def batch_components(labels: Indices) -> list[Indices]:
    """The components, largest first, with small ones merged and single variables steps_left out."""
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    batches: list[Indices] = []
    for variables in sorted(
        (variables for variables in members if len(variables) > 1), key=len, reverse=True
    ):
        if batches and len(batches[-1]) + len(variables) <= BATCH_SIZE:
            variables = np.concatenate([batches.pop(), variables])
        batches.append(variables)
    return batches


def relative_gap(solution: Solution) -> float:
    """The objective may have either sign, and its size counts as at least 1."""
    return Bounds(solution.objective, solution.lower, max(abs(solution.objective), 1.0)).gap


def solve_screened(
    covariances: Doubles,
    penalty: JointPenalty,
    tol: float,
    most_steps: int,
    client: "Client | None",
) -> Solution:
    """Solve each batch of components, on the client's workers if there is one."""
    batches = batch_components(components(covariances, penalty))

    def solve(batch_tol: float) -> Solution:
        work = partial(solve_component, penalty=penalty, tol=batch_tol, most_steps=most_steps)
        parts = (
            covariances.take(variables, axis=1).take(variables, axis=2) for variables in batches
        )
        if client is None:
            return _assembled(covariances, batches, [work(part) for part in parts])
        with holding(client):
            solved = run_tasks(client, "graphical-lasso", (partial(work, part) for part in parts))
        return _assembled(covariances, batches, solved)

    solution = solve(tol)
    # If the components' objectives nearly cancel, their sum needs a tighter tolerance on each.
    size = diagonals(covariances).size
    if relative_gap(solution) > tol and solution.objective - solution.lower <= tol * size:
        finer = solve(tol * max(abs(solution.objective), 1.0) / (2 * size))
        return min(solution, finer, key=relative_gap)
    return solution


def _assembled(covariances: Doubles, batches: list[Indices], parts: list[Solution]) -> Solution:
    variances, each = diagonals(covariances), np.arange(covariances.shape[1])
    precisions, fitted = np.zeros(covariances.shape), np.zeros(covariances.shape)
    precisions[:, each, each], fitted[:, each, each] = 1 / variances, variances
    isolated = np.ones(len(each), bool)
    for variables, part in zip(batches, parts, strict=True):
        place = slice(None), variables[:, None], variables
        precisions[place], fitted[place], isolated[variables] = (
            part.precisions,
            part.covariances,
            False,
        )
    exact = float((1 + np.log(variances[:, isolated])).sum())
    return Solution(
        precisions,
        fitted,
        exact + sum(part.objective for part in parts),
        exact + sum(part.lower for part in parts),
        max((part.steps for part in parts), default=0),
    )


def solve_component(
    covariances: Doubles, penalty: JointPenalty, tol: float, most_steps: int
) -> Solution:
    """Solve with no screening, until the absolute gap is at most `tol` × classes × variables."""
    if penalty.vanishes(len(covariances)):
        return _unpenalised(covariances)
    _check_memory(*covariances.shape[:2])
    scaled = ScaledObjective(covariances, penalty)
    start = warm_start(scaled, tol, most_steps)
    subproblem = DualNewton(scaled, start)
    steps_left = most_steps - start.steps
    outcome = proximal_point(subproblem, subproblem.bounds, FIRST_SIGMA, SCHEDULE, tol, steps_left)
    steps_left -= outcome.steps
    for _ in range(MOST_REFINEMENTS):
        if (
            steps_left == 0
            or outcome.bounds.gap > tol
            or subproblem.kkt_residual() <= RESIDUAL * tol
        ):
            break
        outcome = proximal_point(
            subproblem, outcome.bounds, outcome.sigma, SCHEDULE, tol, steps_left, 1
        )
        steps_left -= outcome.steps
    precisions, (objective, lower, _) = scaled.precisions(subproblem.best), outcome.bounds
    return Solution(
        precisions,
        Cholesky.of(precisions).inverse(),
        objective + scaled.offset,
        lower + scaled.offset,
        most_steps - steps_left,
    )


def _unpenalised(covariances: Doubles) -> Solution:
    factors = Cholesky.of(covariances)
    precisions = factors.inverse()
    objective = float(np.vdot(covariances, precisions)) - Cholesky.of(precisions).log_det
    classes, d, _ = covariances.shape
    return Solution(precisions, covariances, objective, factors.log_det + classes * d, 0)


def _check_memory(classes: int, d: int) -> None:
    """Newton's steps hold a dozen stacks of matrices, and two dozen of their triangles."""
    work = f"solving for {d:,} linked variables in {classes:,} classes"
    need_memory(192 * classes * d * d, work, "Raise l1, which splits them, or use fewer columns")
