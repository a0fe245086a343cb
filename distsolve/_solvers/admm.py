"""Inexact ADMM, with a penalty σ_e for each edge.

With S = diag(σ_e), V = Z + SU, and H the loss's Hessian or a bound on it, a step is

    V ← V + ρ S (BX − U),    Z ← the projection of V on the balls,    U ← S⁻¹ (V − Z)
    X ← X − (H + BᵀSB)⁻¹ (∇loss(X) + Bᵀ(Z + S (BX − U)))

One multigrid cycle solves the system. ρ is the over-relaxation of Eckstein and Bertsekas, "On the
Douglas-Rachford splitting method and the proximal point algorithm for maximal monotone operators"
(1992). It needs only V and a factor for each edge if the projection is a scaling, as for the
2-norm. Otherwise ρ = 1, and Z goes τ times as far. With one σ, that is Algorithm 3 of Sun, Toh and
Yuan, "Convex clustering: model, theoretical guarantee and efficient algorithm" (2021).

With the 2-norm, each σ_e follows its edge: small where the jump is long, and large where the dual
is deep inside its ball, much as an interior point method would scale them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from distsolve._kernels import edges, rows
from distsolve._kernels.penalties import L2
from distsolve._linalg.level import Level
from distsolve._linalg.multigrid import Multigrid
from distsolve._parallel.objects import Replicated, Steps
from distsolve._parallel.rank import rank_of
from distsolve._solvers.block import Block
from distsolve._solvers.linear import FORCING, move, solve_system
from distsolve._solvers.monitor import Monitor, Pause, Stage
from distsolve._solvers.problem import GREATEST_SIGMA, Problem

# ADMM converges for ρ up to 2, and for τ up to the golden ratio. ρ takes a fifth fewer steps.
RELAXATION, DUAL_STEP = 1.8, 1.618
# Each step starts from the last, so one multigrid cycle solves its system well enough.
ONE_CYCLE = 1.0
# A certificate and new penalties cost about as much as four steps. Penalties that change much more
# often can keep ADMM from converging. The first steps only find the scale of the jumps.
CHECK_EVERY, FIRST_CHECK = 8, 5
# ADMM converges once its penalties stop changing, so from this many checks on they change only
# when the number of checks has doubled.
FREE_CHECKS = 64
# Once the first σ_e are set, they change so little that aggregates serve this many checks.
REUSE = 4
# σ halves when the dual residual is this many times the primal one.
IMBALANCE = 10.0
# An unfused edge has curvature r / ‖jump‖ across its jump and none along it, and this share of that
# takes a third of the steps of one σ for all. The other norms fuse column by column, and any share
# slows them down.
CURVATURE_SHARE = 0.1
# An edge with no dual gets this many times more σ than one whose dual is about to leave its ball.
SLACK_BOOST = 20.0
# Progress is judged over this many checks, as the gap does not fall at every one.
WINDOW = 3
# Newton needs as many steps to get going as to gain a digit or two. So within this factor of the
# tolerance, ADMM may go on slowly for this many times its patience.
NEARLY_THERE, LAST_PATIENCE = 30.0, 4.0
# A float32 dual adds up to 1.2e-7 to the gap. It serves while the tolerance, or this share of the
# gap, is above the least, and only for so many numbers, at radii that float32 holds with ease.
LEAST_SINGLE_GAP, GAP_SHARE = 5e-7, 1 / 30
LEAST_SINGLE_VALUES, SINGLE_RADII = 200_000, (1e-12, 1e12)
# Inside settled clusters σ grows by this factor, until so many steps have not gained the second.
FLOW_GROWTH, FLOW_GAIN, FLOW_SETBACKS = 1000.0, 30.0, 2
# A step that gains less than this factor has met duals on their balls, and so would the next.
FLOW_STALL = 3.0
# Each aims for this share of the tolerance, but float32 cannot shrink a residual much further.
FLOW_AIM, LEAST_FLOW_FORCING = 0.3, 0.005
# The penalty for a loss's own multipliers, beside masses of 1.
NODE_SIGMA = 1.0


class AdmmSteps:
    """The two half steps of ADMM. `set_penalty` must come before either.

    Unless the loss is quadratic, x minimises its quadratic bound, which makes this proximal ADMM.
    So does a `lipschitz` constant of the loss's gradient, which then stands in for the Hessian.
    If `rough`, x moves by a cycle alone, with no step of conjugate gradients to scale it.
    """

    def __init__(
        self, problem: Problem, lipschitz: float | None = None, rough: bool = False
    ) -> None:
        self._problem, isotropic = problem, problem.curvature.isotropic or lipschitz is not None
        order = 1 if isotropic or problem.wide else problem.columns
        self._parts = problem.blocks.derive(_System, order, not isotropic, lipschitz)
        self.level, self._rough = self._parts.derive(getattr, "level"), rough
        self._multigrid: Replicated[Multigrid] | None = None
        # The cycle knows only the diagonal of a wide Hessian.
        self._forcing = FORCING if problem.wide and not isotropic else ONE_CYCLE

    def set_penalty(
        self, sigma: float, adapted: bool = False, reuse: bool = False, damped: bool = True
    ) -> None:
        """Give each edge this σ or, if `adapted`, one to suit its jump and its dual.

        The multigrid may `reuse` its aggregates. If `damped`, a σ_e goes only part of the way.
        """
        self._parts.queue(_System.set_penalty, sigma, adapted, damped)
        if reuse:
            self._problem.executor.replicate(Multigrid.refresh, self._multigrid)
            return
        problem, self._multigrid = self._problem, None  # The last levels go before the next come.
        build = partial(Multigrid, rough=self._rough)
        self._multigrid = problem.executor.replicate(
            build, self.level, problem.n_nodes, problem.n_edges
        )

    def update_dual(self, relaxation: float, momentum: float) -> None:
        self._parts.queue(_System.update_dual, relaxation, momentum)
        self._problem.update_node_duals(NODE_SIGMA, relaxation, momentum)

    def update_primal(self, forcing: float | None = None) -> int:
        """Move x, and count the cycles. Only a collective can call this."""
        assert self._multigrid is not None
        blocks, multigrid = self._problem.blocks, self._multigrid.value
        if self._rough:
            # A symmetric cycle never overshoots, so this is ADMM with a proximal term.
            self._parts.queue(_System.load)
            multigrid.cycle()
            blocks.queue(move, self.level, -1.0)
            return 1
        steps, _ = solve_system(blocks, multigrid, forcing or self._forcing)
        blocks.queue(move, self.level, 1.0)
        return steps

    def admm(self, steps: int) -> Steps[int]:
        problem, cycles = self._problem, 0
        relaxed = isinstance(problem.norm, L2) and not problem.has_node_duals
        # Ranks could stop between steps only by agreeing on it, which takes messages.
        alone = len(rank_of(problem.blocks).everyone.ranks) == 1
        for step in range(steps):
            if step and alone:
                yield
            if relaxed:
                # U is not kept between runs, and a first step with ρ = 1 needs none.
                self._parts.queue(_System.relax_dual, RELAXATION if step else 1.0)
            else:
                self.update_dual(DUAL_STEP, 1.0)
            cycles += self.update_primal()
        if relaxed:
            self._parts.queue(_System.end_relaxation)
        return cycles


class Admm:
    """Alternates a step of x on a Laplacian system with a step of the dual."""

    def __init__(self, problem: Problem, sigma: float, warm: bool = False) -> None:
        self._problem, self._smooth = problem, isinstance(problem.norm, L2)
        self._steps = AdmmSteps(problem, rough=problem.curvature.isotropic)
        self.gaps: list[float] = []
        self._adapted = False
        self._set_penalty(sigma, warm)

    def iterate(self, steps: int, pause: Pause) -> int:
        """Take steps, end with the dual inside its balls, and count the multigrid cycles."""
        between = partial(pause, Stage("admm", self.sigma))
        cycles = self._problem.executor.iterate(between, self._steps.admm, steps)
        self._steps.update_dual(1.0, 0.0)
        return cycles

    def run(
        self, monitor: Monitor, patience: float = math.inf, until: Callable[[], bool] = bool
    ) -> None:
        """Iterate to the tolerance, or until a tenfold smaller gap takes over `patience` steps.

        It also stops at any certificate at which `until` returns True.
        """
        while not monitor.finished:
            self._choose_precision(monitor)
            cold = self._smooth and not self._adapted
            steps = min(FIRST_CHECK if cold else CHECK_EVERY, monitor.steps_left)
            self.gaps.append(monitor.check("admm", steps, self.iterate(steps, monitor.pause)).gap)
            if monitor.finished or self._is_slow(patience, monitor.tol) or until():
                return
            if len(self.gaps) < FREE_CHECKS or len(self.gaps).bit_count() == 1:
                self._balance(monitor)

    def _is_slow(self, patience: float, tol: float) -> bool:
        gaps, spent = self.gaps, len(self.gaps) * CHECK_EVERY / patience
        if len(gaps) <= 2 * WINDOW:
            return False
        # Until the gap is below 0.5, snapping decides it, and it says little of progress.
        least = 1.0 if gaps[-1] > 0.5 else LAST_PATIENCE if gaps[-1] < NEARLY_THERE * tol else 0.25
        return (
            spent > least and gaps[-1] * 10 ** (WINDOW * CHECK_EVERY / patience) > gaps[-1 - WINDOW]
        )

    def _balance(self, monitor: Monitor) -> None:
        found = monitor.certificate
        assert found is not None
        # The rest of the gap, and all that snapping added, is from BX being far from U.
        dual = found.unsnapped_stationarity
        primal = found.complementarity + max(found.stationarity - dual, 0.0)
        rise, fall = primal > (1.0 if self._smooth else IMBALANCE) * dual, dual > IMBALANCE * primal
        if rise or fall or self._smooth:
            self._set_penalty(self.sigma * (2 if rise else 0.5 if fall else 1), True)

    def _set_penalty(self, sigma: float, adapted: bool) -> None:
        reuse = len(self.gaps) % REUSE > 0 and self._adapted
        self.sigma, self._adapted = min(sigma, GREATEST_SIGMA), adapted and self._smooth
        self._steps.set_penalty(self.sigma, self._adapted, reuse)

    def _choose_precision(self, monitor: Monitor) -> None:
        problem = self._problem
        if problem.suits_admm and problem.wide and self._smooth:
            large = problem.n_edges * problem.columns >= LEAST_SINGLE_VALUES
            loose = max(monitor.tol, GAP_SHARE * monitor.gap) >= LEAST_SINGLE_GAP
            problem.blocks.queue(_set_precision, large and loose, problem.mean_weight)


def solve_flows(problem: Problem, sigma: float, monitor: Monitor) -> None:
    """Find the dual inside settled clusters, for as long as that closes the gap quickly.

    While no edge opens, that is a Laplacian system. So these steps start from the snapped point,
    have a large σ, and solve well. They are Newton's, but with one number for each edge.
    """
    steps, large = AdmmSteps(problem), min(FLOW_GROWTH * sigma, GREATEST_SIGMA)
    setbacks, fused = 0, -1
    while not monitor.finished and setbacks < FLOW_SETBACKS:
        monitor.pause(Stage("admm", sigma))
        monitor.adopt_snapped()
        gap, before, fused = monitor.gap, fused, problem.blocks.sum(_count_fused)
        if fused != before:
            steps.set_penalty(large, True, damped=False)
        forcing = min(max(math.sqrt(FLOW_AIM * monitor.tol / gap), LEAST_FLOW_FORCING), FORCING)
        assert monitor.certificate is not None
        if monitor.certificate.penalty:  # With no edge open, the certificate left this gradient.
            steps.update_dual(1.0, 1.0)
        cycles = problem.executor.collective(steps.update_primal, forcing)
        steps.update_dual(1.0, 0.0)
        setbacks += FLOW_GAIN * monitor.check("admm", 1, cycles).gap > gap
        if monitor.gap < gap < FLOW_STALL * monitor.gap:
            return


def _count_fused(block: Block) -> int:
    return int(np.count_nonzero(block.fused))


def _set_precision(block: Block, single: bool, mean_weight: float) -> None:
    single = single and SINGLE_RADII[0] < block.gamma * mean_weight < SINGLE_RADII[1]
    block.set_precision(np.float32 if single else np.float64)


class _System:
    """A block's part of the matrix for the step of x, and its edges' σ."""

    def __init__(self, block: Block, order: int, uneven: bool, lipschitz: float | None) -> None:
        self._block, self._adapted = block, False
        self.level = Level(block.subdomain, block.graph, block.columns, order, uneven)
        if lipschitz is None:
            block.loss.hessian(self.level, None)
        else:
            self.level.masses.fill(lipschitz)
        self._factors = block.subdomain.zeros(block.graph.n_edges, np.float32)
        self._factors.fill(1)
        self._sigmas = self.level.weights.reshape(-1)
        if order > 1:
            self._sigmas = block.subdomain.zeros(block.graph.n_edges, np.float32)

    def set_penalty(self, sigma: float, adapted: bool, damped: bool) -> None:
        block, order = self._block, self.level.order
        if adapted:
            rule = sigma, CURVATURE_SHARE, SLACK_BOOST, damped and self._adapted
            edges.adapt_penalties(block.edges, block.x, block.z, *rule, self._sigmas)
        else:
            self._sigmas.fill(sigma)
        self._adapted = adapted
        if order > 1:
            identity = np.eye(order, dtype=np.float32)[np.tril_indices(order)]
            np.multiply(self._sigmas[:, None], identity, out=self.level.weights)

    def update_dual(self, relaxation: float, momentum: float) -> None:
        self._block.update_dual(self._sigmas, relaxation, momentum)

    def relax_dual(self, relaxation: float) -> None:
        """Until `end_relaxation`, the block's z holds V. A snapshot is projected as it is read."""
        block = self._block
        # A step in float32 sums its gradient where the cycle will read it.
        gradient = self.level.rhs if block.z.dtype == np.float32 else block.gradient
        block.loss.gradient(block.x, gradient)
        state = block.x, block.z, self._sigmas, relaxation, self._factors
        edges.relax_dual(block.unrolled_edges, *state, gradient)

    def end_relaxation(self) -> None:
        rows.scale(self._block.width, self._factors, self._block.z)
        self._factors.fill(1)

    def load(self) -> None:
        block = self._block
        if block.z.dtype != np.float32:
            self.level.rhs[: block.graph.n_nodes] = block.gradient[: block.graph.n_nodes]
