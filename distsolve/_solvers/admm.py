"""Inexact ADMM: Algorithm 3 of Sun, Toh and Yuan, with U eliminated and a σ for each edge."""

import math

import numpy as np

from distsolve._kernels.matrices import NEGLIGIBLE
from distsolve._kernels.penalties import L2, TINY
from distsolve._multigrid.hierarchy import Multigrid
from distsolve._multigrid.level import Level
from distsolve._solvers.linear import descend, finest_level, move
from distsolve._solvers.monitor import Monitor, Pause, Stage
from distsolve._solvers.problem import GREATEST_SIGMA, Block, Problem

# Just under the golden ratio, the longest dual step for which ADMM converges.
DUAL_STEP = 1.618
# Each step starts from the last, so one multigrid cycle solves its system well enough.
ONE_CYCLE = 1.0
# A certificate and new weights cost about as much as three steps.
CHECK_EVERY = 10
# ADMM converges once its weights stop changing, so from this many checks on they change only when
# the number of checks has doubled.
FREE_CHECKS = 64
# σ halves when the dual residual is this many times the primal one.
IMBALANCE = 10.0
# A fused edge wants a large σ. An unfused one has curvature r / ‖jump‖ across its jump and none
# along it, and this share of that takes a third of the steps of one σ for all. The other norms
# fuse column by column, and any share slows them down.
CURVATURE_SHARE = 0.1
# Progress is judged over this many checks, as the gap does not fall at every one.
WINDOW = 2


class Admm:
    """Alternates a step of x on a Laplacian system with a step of the dual."""

    def __init__(self, problem: Problem, sigma: float, warm: bool = False) -> None:
        self._problem = problem
        self._level = problem.blocks.derive(finest_level, 1)
        self._smooth = isinstance(problem.norm, L2)
        self._weigh(sigma, warm)

    def iterate(self, steps: int, pause: Pause) -> int:
        """Take steps, end with the dual inside its balls, and count conjugate gradient steps."""
        blocks, cg_steps = self._problem.blocks, 0
        for _ in range(steps):
            pause(Stage("admm", self._sigma))
            blocks.queue(_ascend, self._level, DUAL_STEP, 1.0)
            cg_steps += descend(blocks, self._multigrid, ONE_CYCLE)[0]
            blocks.queue(move, self._level, 1.0)
        blocks.queue(_ascend, self._level, 1.0, 0.0)
        return cg_steps

    def run(self, monitor: Monitor, patience: float = math.inf) -> None:
        """Go on until finished, or until a tenfold smaller gap takes more steps than `patience`."""
        gaps: list[float] = []
        while not monitor.finished:
            steps = min(CHECK_EVERY, monitor.steps_left)
            found = monitor.check("admm", steps, self.iterate(steps, monitor.pause))
            gaps.append(found.gap)
            slowest = 10 ** (WINDOW * CHECK_EVERY / patience)
            slow = len(gaps) > 2 * WINDOW and gaps[-1] * slowest > gaps[-1 - WINDOW]
            # Until the gap is below 0.5, snapping decides it, and it says little of progress.
            slow = slow and (found.gap < 0.5 or len(gaps) * CHECK_EVERY > patience)
            if monitor.finished or (slow and patience < math.inf):
                return
            if len(gaps) < FREE_CHECKS or len(gaps).bit_count() == 1:
                lean = 1.0 if self._smooth else IMBALANCE
                # The rest of the gap, and all that snapping added, is from BX being far from U.
                dual = found.unsnapped_stationarity
                primal = found.complementarity + max(found.stationarity - dual, 0.0)
                rise, fall = primal > lean * dual, dual > IMBALANCE * primal
                if rise or fall or self._smooth:
                    self._weigh(self._sigma * (2 if rise else 0.5 if fall else 1), True)

    def _weigh(self, sigma: float, by_jumps: bool) -> None:
        problem, self._sigma = self._problem, min(sigma, GREATEST_SIGMA)
        share = CURVATURE_SHARE if by_jumps and self._smooth else math.inf
        problem.blocks.queue(_set_sigmas, self._level, self._sigma, share)
        self._multigrid = Multigrid.of(self._level, problem.n_nodes, problem.n_edges)


def _ascend(block: Block, level: Level, relaxation: float, momentum: float) -> None:
    block.ascend(level.weights.reshape(-1), relaxation, momentum)


def _set_sigmas(block: Block, level: Level, sigma: float, share: float) -> None:
    if share == math.inf:
        level.weights.fill(sigma)
    else:
        radii = np.maximum(share * block.gamma * block.weights, TINY)
        level.weights[:, 0] = 1 / (1 / sigma + block.jump_lengths() / radii) + NEGLIGIBLE
