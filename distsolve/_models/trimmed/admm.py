"""ADMM and proximal ADMM for the trimmed lasso. A step is

    leave out the K edges whose rows of Z + ρBX are longest
    Z ← the projection of Z + ρBX on the balls, of radius 0 on those edges and γ on the rest
    X ← the minimiser of the augmented Lagrangian, or of its quadratic bound

These are Algorithms 1 and 2, equations (18) to (25), of Yagishita and Gotoh, "Pursuit of the
cluster structure of network lasso: recovery condition and non-convex extension" (2024).
"""

from collections.abc import Callable

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._models.trimmed.selection import Trimming
from distsolve._solvers.admm import AdmmSteps
from distsolve._solvers.block import Block
from distsolve._solvers.problem import Problem
from graphs.partition.subgraph import Nodes
from storage.machine.jit import kernel

# A cut holds once ρ times its jump exceeds the duals elsewhere, so a slow rise lets the cuts that
# explain most settle first.
GROWTH, STEPS_AT_EACH = 2.0, 8
# The cuts have settled when the other edges' jumps, in root mean square, are this share of theirs,
# and their own change by no more. The set itself never settles if there are cuts to spare.
SETTLED = 1e-3
# Once ρ times the degree is this many times the mass of all the nodes, the loss moves no cut.
# Regressions on dense graphs go on improving for longer.
STIFFEST, STIFFEST_REGRESSION = 10.0, 1e4
# Beside masses of 1, float32 resolves no stiffer system.
GREATEST_RHO = 1e7
# At a fixed ρ the cuts may never settle. This is the limit in the paper's experiments.
STEPS_AT_FIXED = 1000


def trimmed_admm(
    problem: Problem,
    trimming: Trimming,
    n_cuts: int,
    rho: float,
    rising: bool,
    lipschitz: float | None,
    most_steps: int,
    pause: Callable[[float], None],
) -> tuple[int, int]:
    """Iterate until the cuts settle. Returns the steps and the conjugate gradient steps."""
    admm, steps, cg_steps, cut = AdmmSteps(problem, lipschitz), 0, 0, np.inf
    stiffest = STIFFEST if problem.curvature.isotropic else STIFFEST_REGRESSION
    last_rho = min(stiffest * problem.n_nodes / mean_degree(problem), GREATEST_RHO)
    most_steps = most_steps if rising else min(most_steps, STEPS_AT_FIXED)
    while steps < most_steps:
        pause(rho)
        admm.set_penalty(rho)
        count = min(STEPS_AT_EACH, most_steps - steps)
        cg_steps += problem.executor.collective(_trimmed_admm, admm, trimming, n_cuts, rho, count)
        steps += count
        before, (cut, kept) = cut, problem.blocks.sum(_squared_jumps)
        closed = kept * n_cuts <= SETTLED**2 * cut * problem.n_edges
        if (closed and abs(cut - before) <= SETTLED * cut) or (rising and rho >= last_rho):
            break
        rho *= GROWTH if rising else 1.0
    return steps, cg_steps


def _trimmed_admm(admm: AdmmSteps, trimming: Trimming, n_cuts: int, rho: float, steps: int) -> int:
    cg_steps = 0
    for _ in range(steps):
        trimming.cut(n_cuts, _prox_sizes, rho)
        admm.update_dual(1.0, 1.0)
        cg_steps += admm.update_primal()
    return cg_steps


def mean_degree(problem: Problem) -> float:
    return max(2 * problem.n_edges / problem.n_nodes, 1.0)


def _prox_sizes(block: Block, rho: float) -> Doubles:
    return _squared_arguments(block.graph.tails, block.graph.heads, block.x, block.z, rho)


def _squared_jumps(block: Block) -> tuple[float, float]:
    squares = block.jump_lengths() ** 2
    squares[block.graph.n_interior :] /= 2
    return float(squares[block.weights == 0].sum()), float(squares[block.weights > 0].sum())


@kernel
def _squared_arguments(tails: Nodes, heads: Nodes, x: Doubles, z: Doubles, rho: float) -> Doubles:
    """‖Z + ρBX‖² for each edge."""
    out = np.empty(len(tails))
    for e in range(len(tails)):
        total = 0.0
        for k in range(x.shape[1]):
            total += (z[e, k] + rho * (x[tails[e], k] - x[heads[e], k])) ** 2
        out[e] = total
    return out
