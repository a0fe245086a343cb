"""Inexact ADMM, with a penalty σ_e for each edge.

With S = diag(σ_e), U eliminated, and P the projection of Z + SBX on the balls, a step is

    Z ← Z + τ (P − Z)
    X ← X − (H + BᵀSB)⁻¹ (∇loss(X) + Bᵀ(Z + P − Z_old))

where H is the loss's Hessian, or a bound on it. One multigrid cycle solves the system. This is
Algorithm 3 of Sun, Toh and Yuan, "Convex clustering: model, theoretical guarantee and efficient
algorithm" (2021), which has one σ.
"""

import math
from functools import partial

import numpy as np

from distsolve._kernels.matrices import NEGLIGIBLE
from distsolve._kernels.penalties import L2, TINY
from distsolve._linalg.level import Level
from distsolve._linalg.multigrid import Multigrid
from distsolve._parallel.objects import Steps
from distsolve._solvers.block import Block
from distsolve._solvers.linear import FORCING, move, solve_system
from distsolve._solvers.monitor import Monitor, Pause, Stage
from distsolve._solvers.problem import GREATEST_SIGMA, Problem

# Just under the golden ratio, the longest dual step for which ADMM converges.
DUAL_STEP = 1.618
# Each step starts from the last, so one multigrid cycle solves its system well enough.
ONE_CYCLE = 1.0
# A certificate and new penalties cost about as much as three steps.
CHECK_EVERY = 10
# ADMM converges once its penalties stop changing, so from this many checks on they change only
# when the number of checks has doubled.
FREE_CHECKS = 64
# σ halves when the dual residual is this many times the primal one.
IMBALANCE = 10.0
# A fused edge wants a large σ. An unfused one has curvature r / ‖jump‖ across its jump and none
# along it, and this share of that takes a third of the steps of one σ for all. The other norms
# fuse column by column, and any share slows them down.
CURVATURE_SHARE = 0.1
# Progress is judged over this many checks, as the gap does not fall at every one.
WINDOW = 2
# The penalty for a loss's own multipliers, beside masses of 1.
NODE_SIGMA = 1.0


class AdmmSteps:
    """The two half steps of ADMM. `set_penalty` must come before either.

    Unless the loss is quadratic, x minimises its quadratic bound, which makes this proximal ADMM.
    So does a `lipschitz` constant of the loss's gradient, which then stands in for the Hessian.
    """

    def __init__(self, problem: Problem, lipschitz: float | None = None) -> None:
        self._problem, isotropic = problem, problem.curvature.isotropic or lipschitz is not None
        order = 1 if isotropic or problem.wide else problem.columns
        self._parts = problem.blocks.derive(_System, order, not isotropic, lipschitz)
        self.level = self._parts.derive(getattr, "level")
        # The cycle knows only the diagonal of a wide Hessian.
        self._forcing = FORCING if problem.wide and not isotropic else ONE_CYCLE

    def set_penalty(self, sigma: float, share: float = math.inf) -> None:
        """Give each edge this σ or, if that is less, a share of its curvature."""
        self._parts.queue(_System.set_penalty, sigma, share)
        sizes = self._problem.n_nodes, self._problem.n_edges
        self._multigrid = self._problem.executor.replicate(Multigrid, self.level, *sizes)

    def update_dual(self, relaxation: float, momentum: float) -> None:
        self._parts.queue(_System.update_dual, relaxation, momentum)
        self._problem.update_node_duals(NODE_SIGMA, relaxation, momentum)

    def update_primal(self, forcing: float | None = None) -> int:
        """Move x, and count the conjugate gradient steps. Only a collective can call this."""
        blocks = self._problem.blocks
        steps, _ = solve_system(blocks, self._multigrid.value, forcing or self._forcing)
        blocks.queue(move, self.level, 1.0)
        return steps

    def admm(self, steps: int) -> Steps[int]:
        cg_steps = 0
        for step in range(steps):
            if step:
                yield
            self.update_dual(DUAL_STEP, 1.0)
            cg_steps += self.update_primal()
        return cg_steps


class Admm:
    """Alternates a step of x on a Laplacian system with a step of the dual."""

    def __init__(self, problem: Problem, sigma: float, warm: bool = False) -> None:
        self._problem = problem
        self._steps = AdmmSteps(problem)
        self._smooth = isinstance(problem.norm, L2)
        self._set_penalty(sigma, warm)

    def iterate(self, steps: int, pause: Pause) -> int:
        """Take steps, end with the dual inside its balls, and count conjugate gradient steps."""
        between = partial(pause, Stage("admm", self._sigma))
        cg_steps = self._problem.executor.iterate(between, self._steps.admm, steps)
        self._steps.update_dual(1.0, 0.0)
        return cg_steps

    def run(self, monitor: Monitor, patience: float = math.inf) -> None:
        """Iterate to the tolerance, or until a tenfold smaller gap takes over `patience` steps."""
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
                margin = 1.0 if self._smooth else IMBALANCE
                # The rest of the gap, and all that snapping added, is from BX being far from U.
                dual = found.unsnapped_stationarity
                primal = found.complementarity + max(found.stationarity - dual, 0.0)
                rise, fall = primal > margin * dual, dual > IMBALANCE * primal
                if rise or fall or self._smooth:
                    self._set_penalty(self._sigma * (2 if rise else 0.5 if fall else 1), True)

    def _set_penalty(self, sigma: float, by_jumps: bool) -> None:
        self._sigma = min(sigma, GREATEST_SIGMA)
        self._steps.set_penalty(
            self._sigma, CURVATURE_SHARE if by_jumps and self._smooth else math.inf
        )


class _System:
    """A block's part of the matrix for the step of x, and its edges' σ."""

    def __init__(self, block: Block, order: int, uneven: bool, lipschitz: float | None) -> None:
        self._block = block
        self.level = Level(block.subdomain, block.graph, block.columns, order, uneven)
        if lipschitz is None:
            block.loss.hessian(self.level, None)
        else:
            self.level.masses.fill(lipschitz)
        self._sigmas = self.level.weights.reshape(-1)
        if order > 1:
            self._sigmas = block.subdomain.zeros(block.graph.n_edges, np.float32)

    def set_penalty(self, sigma: float, share: float) -> None:
        block, order = self._block, self.level.order
        if share == math.inf:
            self._sigmas.fill(sigma)
        else:
            radii = np.maximum(share * block.gamma * block.weights, TINY)
            self._sigmas[:] = 1 / (1 / sigma + block.jump_lengths() / radii) + NEGLIGIBLE
        if order > 1:
            identity = np.eye(order, dtype=np.float32)[np.tril_indices(order)]
            np.multiply(self._sigmas[:, None], identity, out=self.level.weights)

    def update_dual(self, relaxation: float, momentum: float) -> None:
        self._block.update_dual(self._sigmas, relaxation, momentum)
