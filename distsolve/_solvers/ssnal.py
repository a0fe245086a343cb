"""The semismooth Newton augmented Lagrangian method (SSNAL). An outer iteration is

    X ← an approximate minimiser of the augmented Lagrangian φ, by semismooth Newton-CG
    Z ← the projection of Z + σBX on the balls
    σ ← a multiple of σ

This is Algorithm 1 of Sun, Toh and Yuan, "Convex clustering: model, theoretical guarantee
and efficient algorithm" (2021), with subproblem (18). It stops on the duality gap.
"""

from functools import partial

from distsolve._linalg.newton import Point
from distsolve._solvers.block import Block
from distsolve._solvers.lagrangian import Lagrangian
from distsolve._solvers.monitor import Monitor, Stage
from distsolve._solvers.problem import GREATEST_SIGMA, Problem

# σ's growth at each outer iteration. Faster growth spends in Newton steps what it saves,
# unless the last subproblem took a single step or left the clusters settled.
GROWTH, EASY_GROWTH, SETTLED_GROWTH = 3.0, 9.0, 30.0
# Newton stops once the gradient's share of the gap is below this multiple of ‖P − Z‖² / σ. That
# share overstates φ's distance from its minimum a hundredfold, being mostly in stiff directions.
LOOSENESS = 12.0
# Or once it is this small a part of the tolerance.
NEGLIGIBLE = 0.1
# A subproblem that needs more steps than this had too large a σ for where it started.
MOST_STEPS = 30
# Newton is stuck after this many of those, unless the gap is so small that rounding is to blame.
MOST_FAILURES = 2
ROUNDING_GAP = 1e-11
# It also stops after this many outer iterations without a better gap.
MOST_IDLE = 8
# The dual of a fused edge may end on its ball's surface, and then v stays just outside for ever. So
# an edge counts as fused up to this multiple of its radius: a jump well below what σ resolves.
FUSED_WITHIN = 1.05


def ssnal(problem: Problem, sigma: float, monitor: Monitor, resumed: bool = False) -> bool:
    """Run outer iterations until the gap meets the tolerance. Returns whether Newton stalled.

    If `resumed`, the first subproblem was begun earlier, so its few steps say nothing.
    """
    executor, best, idle, failures = problem.executor, float("inf"), 0, 0
    lagrangian = executor.replicate(Lagrangian, problem)
    enough = partial(_is_solved, monitor.tol, problem.offset)
    while not monitor.finished and idle < MOST_IDLE:
        if monitor.settled:
            monitor.adopt_snapped()
        pause, most = (
            partial(monitor.pause, Stage("ssnal", sigma)),
            min(MOST_STEPS, monitor.steps_left),
        )
        steps, cg_steps, solved = executor.iterate(
            pause, Lagrangian.newton, lagrangian, sigma, enough, most
        )
        problem.blocks.queue(_update_multiplier, sigma)
        problem.update_node_duals(sigma)
        gap = monitor.check("ssnal", steps, cg_steps).gap
        best, idle = (gap, 0) if gap < best else (best, idle + 1)
        easy, resumed = steps == 1 and not resumed, False
        growth = SETTLED_GROWTH if monitor.settled else EASY_GROWTH if easy else GROWTH
        growth = growth if solved else 1 / GROWTH
        failures += not solved
        if failures == MOST_FAILURES and best > ROUNDING_GAP:
            return not monitor.finished
        sigma = min(sigma * growth, GREATEST_SIGMA)
    return not monitor.finished and best > ROUNDING_GAP


def _is_solved(tol: float, offset: float, point: Point) -> bool:
    floor = NEGLIGIBLE * tol * abs(point.value + offset)
    return point.stationarity <= max(LOOSENESS * point.movement, floor)


def _update_multiplier(block: Block, sigma: float) -> None:
    block.update_dual(sigma, fused_within=FUSED_WITHIN)
