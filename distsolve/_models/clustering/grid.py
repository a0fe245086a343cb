"""The γ of a clustering path, from no fusion to the fusion of each connected component."""

import math

import numpy as np

from distsolve._kernels.penalties import NORMS
from distsolve._kernels.vectors import Doubles
from distsolve._solvers.block import Block
from distsolve._solvers.grid import MOST_SEARCHES, solve_at
from distsolve._solvers.monitor import Pause
from distsolve._solvers.problem import Problem

DUAL_ORDER = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}
# The ends of the grid keep this factor away from the first and the last fusion.
CLEARANCE = 1.1
# Well-joined data has fused by this multiple of the search's first guess. What happens later is
# outliers and weak bridges giving way, over any number of decades, and gets at most this share of
# the steps.
BULK, TAIL_SHARE = 30.0, 0.25


def clustering_grid(problem: Problem, n_steps: int, pause: Pause) -> Doubles:
    """The first γ fuses no distinct points, and the last all that edges connect.

    The closest pair fuses long before any other, so the rest start from the typical pair instead,
    and are evenly spaced in log γ.
    """
    loads = problem.blocks.derive(_weighted_loads)
    loads.executor.end_round()
    lowest, log_sums, counts = zip(*problem.blocks.run(_thresholds, loads), strict=True)
    guess, last = _last_fusion(problem, pause)
    if n_steps == 1:
        return np.array([last])
    first = min(*lowest, last) / CLEARANCE
    end = math.log(last)
    start = min(max(sum(log_sums) / sum(counts), math.log(first * CLEARANCE)), end - 1e-3)
    knee = min(max(math.log(BULK * guess), start + 1), end)
    share = min((end - knee) / (end - start), TAIL_SHARE)
    logs = np.interp(np.linspace(1, 0, n_steps - 1), [0, 1 - share, 1], [start, knee, end])
    return np.concatenate([[first], np.exp(logs[::-1])])


def _last_fusion(problem: Problem, pause: Pause) -> tuple[float, float]:
    """The first guess at the γ that fuses everything, and a γ that was seen to.

    With A and X centred on each component, that γ is the greatest ⟨A, X⟩ / Σ w ‖x_i − x_j‖. This is
    Dinkelbach's method: the ratio at the solution for one γ is the next, and never too large.
    """
    problem.blocks.queue(_fuse_all)
    fused = problem.executor.collective(problem.certify).objective
    gamma = guess = 2 * fused / (problem.mean_jump * problem.mean_weight * problem.n_edges)
    for _ in range(MOST_SEARCHES):
        gamma = min(gamma * CLEARANCE, problem.greatest_gamma / CLEARANCE**2)
        found = solve_at(problem, gamma, pause)
        if found.penalty == 0:
            break
        # At a solution ⟨A − X, X⟩ is the penalty, and ‖X‖² is twice the gain over full fusion.
        gamma *= 1 + 2 * max(fused - found.objective, 0.0) / found.penalty
    problem.blocks.run(Block.restart)
    return guess, min(gamma, problem.greatest_gamma / CLEARANCE**2) * CLEARANCE


def _fuse_all(block: Block) -> None:
    block.fused.fill(True)


def _weighted_loads(block: Block) -> Doubles:
    return block.loads(block.weights)


def _thresholds(block: Block, loads: Doubles) -> tuple[float, float, int]:
    """Of the γ below which each edge's ends cannot meet: the least, the sum of logs, the count.

    No centroid is further from its point than γ times its load, in the dual norm.
    """
    graph, lengths = block.graph, block.jump_lengths(NORMS[DUAL_ORDER[block.norm.order]])
    apart = lengths > 0
    logs = np.log(lengths[apart]) - np.log((loads[graph.tails] + loads[graph.heads])[apart])
    return math.exp(logs.min(initial=700)), float(logs.sum()), len(logs)
