"""Solving the relaxation: try to prove a partition optimal, and otherwise start ADMM from it."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.kmeans_sdp.admm import Admm
from distsolve._models.kmeans_sdp.relaxation import EPSILON, Relaxation
from distsolve._models.kmeans_sdp.rounding import Partition, first_partition, partition, rounded

# With no limit from the user: the steps that small sets get, and about a minute of work.
MOST_STEPS, MOST_WORK = 10_000, 2e12
# The bounds need all the eigenvalues, which take longer beside a step as n grows.
CHECK_STEPS, CHECK_STEPS_PER_POINT = 50, 0.025


class Solution(NamedTuple):
    partition: Partition
    bounds: Bounds
    steps: int


def solve(points: Doubles, k: int, tol: float, max_iter: int | None) -> Solution:
    distinct, copies = np.unique(points, axis=0, return_inverse=True)
    best = partition(points, copies.ravel()) if len(distinct) <= k else first_partition(points, k)
    # With k = 1, the partition is the only feasible matrix.
    if best.inertia == 0 or k == 1:
        lower = best.inertia * (1 - (points.size + 4) * EPSILON)
        return Solution(best, Bounds(best.inertia, lower, best.inertia), 0)
    problem = Relaxation(points, k, best.inertia)
    multiplier = problem.partition_multiplier(best.labels)
    bounds = Bounds(best.inertia, problem.lower_bound(multiplier), best.inertia)
    if bounds.gap <= tol:
        return Solution(best, bounds, 0)

    admm = Admm(problem, best, multiplier)
    most_steps, most_work = (max_iter, math.inf) if max_iter else (MOST_STEPS, MOST_WORK)
    interval = max(CHECK_STEPS, int(CHECK_STEPS_PER_POINT * len(points)))
    for check in count(1):
        matrix, multiplier = admm.run(min(check * interval, most_steps), most_work)
        upper, lower = problem.upper_bound(matrix), problem.lower_bound(multiplier)
        bounds = _tightened(bounds, upper, lower)
        spent = admm.steps >= most_steps or admm.work >= most_work
        # Z changes ever more slowly, so it is rounded at checks 1, 2, 4, ... and at the end.
        if check.bit_count() == 1 or spent or bounds.gap <= tol:
            before, best = best, rounded(points, k, best, matrix)
            if best is not before:
                proof = problem.lower_bound(problem.partition_multiplier(best.labels))
                bounds = _tightened(bounds, best.inertia, proof)
        if spent or bounds.gap <= tol:
            break
        value = float(np.vdot(problem.costs, matrix))
        admm.balance(abs(upper - value), abs(value - lower))
    return Solution(best, bounds, admm.steps)


def _tightened(bounds: Bounds, upper: float, lower: float) -> Bounds:
    objective = min(bounds.objective, upper)
    return Bounds(objective, max(bounds.lower, lower), objective)
