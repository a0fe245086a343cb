"""The warm-start policy for one γ: which method runs first, and the σ at which SSNAL begins.

| The blocks hold             | First                                                         |
| nothing of use              | ADMM, with a spell on the contracted problem if that is small |
| the solution for a nearby γ | the contracted problem, if it is small                        |
| the solution for other data | a certificate                                                 |

ADMM then runs for as long as it converges faster than Newton would, or until the clusters settle
and only their flows are left to solve for. SSNAL starts at the σ that matches the gap.
Where Newton is the faster from the start, ADMM takes a few steps or none, and the
first σ is COLD, WARM or CONTRACTED times the natural one. Starting SSNAL from ADMM follows Sun, Toh
and Yuan, "Convex clustering: model, theoretical guarantee and efficient algorithm" (2021),
section 6.
"""

import math

from distsolve._kernels.penalties import L2
from distsolve._solvers.admm import NEARLY_THERE, Admm, solve_flows
from distsolve._solvers.ama import ama
from distsolve._solvers.block import Block
from distsolve._solvers.certificate import Certificate
from distsolve._solvers.monitor import Monitor, Stage
from distsolve._solvers.problem import Problem
from distsolve._solvers.ssnal import ssnal

# The natural σ is a radius over a jump. Below 1 the masses decide instead, and at the upper end
# everything has long fused.
SIGMA_RANGE = 1.0, 1e7
# A regression may be this much softer in some direction than its mean mass says.
SOFTEST = 1e-12
# Past this multiple of the γ that fuses the bulk, only weak edges are left to feel a larger one.
BEYOND_BULK = 10.0
# The multiples of the natural σ at which Newton starts: after the warm-up, from the solution for a
# nearby γ, and from that of the contracted problem. The better the start, the larger σ can be.
COLD, WARM, CONTRACTED = 3.0, 10.0, 60.0
# The iterate is a finished solution, but for other data.
CARRIED = Stage("carried", 0.0)
# Above this gap, as when edges came or went, a large σ makes it slower than a cold start.
UNBALANCED = 1e-2
# So many ADMM steps, at this share of the natural σ, spread such a dual's error more cheaply.
BALANCING_STEPS, BALANCING_SHARE = 10, 0.3
# A solution is a useful start for a γ within this factor of its own.
NEAR = 8.0
# Where Newton steps are cheap, more ADMM steps than these cost as much as they save.
WARM_UP_STEPS = 3
# Unless they leave large clusters with only a few edges open, which Newton closes a few at a step.
CLOSING_STEPS = 9
# The ADMM steps that cost as much as Newton needs for a tenfold smaller gap. ADMM goes on for as
# long as it does better than that. Newton's preconditioner is far better on narrow data. But on a
# thin graph, such as a chain, a grid or a mesh, it moves a cluster's border only an edge at a step.
WIDE_PATIENCE, NARROW_PATIENCE, THIN_PATIENCE, POLYHEDRAL_PATIENCE = 300, 120, 3000, 2000
# A thin graph often only seems settled, unless every dual is within this share of its radius.
DEEP_INSIDE = 0.01
# Within this factor of the tolerance, ADMM finishes what the flows inside settled clusters leave,
# for as long as each check gains the second.
FLOWS_LEAVE, FINISHING_GAIN = 100.0, 2.0
# On fewer narrow edges than these, a step's cost is mostly fixed, and Newton takes the fewest.
LEAST_LED_EDGES, LEAST_THIN_LED_EDGES = 30_000, 5000
# A contracted problem pays if it has at most this share of the edges.
WORTH_CONTRACTING = 0.75
# A cold solve contracts at this gap, when most edges are firmly fused or open, if its last steps
# gained less than this factor and the share of the edges left is under this.
RIPE_GAP, RIPE_GAIN, RIPE_SHARE = 3e-4, 5.0, 0.35
# Among several blocks, each needs this many edges, or the contracted steps would be all overhead.
RIPE_EDGES = 200_000
# It solves that to this share of the tolerance, and returns with this multiple of its σ.
RIPE_SLACK, RIPE_GROWTH = 0.5, 8.0
# The contracted answer is only a start, so its gap may be this many times the tolerance.
CONTRACTED_SLACK = 30.0


def minimize(
    problem: Problem, gamma: float, method: str, monitor: Monitor, stage: Stage | None = None
) -> None:
    """Solve to the monitor's tolerance, from the blocks' last iterate if its γ is near.

    A `stage` says that the iterate is for this γ, and where the solver was.
    """
    blocks, stage = problem.blocks, usable_stage(problem, gamma, stage)
    last_gamma = blocks.run(_gamma)[0]
    if 0 < last_gamma < gamma and all(blocks.run(_all_fused)):
        # Nothing is left to fuse, and a dual that proved so still does inside larger balls.
        blocks.queue(_enlarge_balls, last_gamma := gamma)
        blocks.queue(Block.update_dual, 0.0)
        if monitor.check(method, 0, 0).gap <= monitor.tol:
            return
    warm = last_gamma > 0 and last_gamma / NEAR <= gamma <= last_gamma * NEAR
    if last_gamma > 0 and not warm:
        blocks.run(Block.restart)
    blocks.queue(Block.set_gamma, gamma)
    if gamma * problem.mean_jump == 0:
        blocks.queue(Block.update_dual, 1.0)
        monitor.check(method, 0, 0)
        if problem.start_minimizes_loss or monitor.converged:
            return
    sigma = natural_sigma(problem, gamma)
    if method == "ama":
        ama(problem, monitor)
    elif method == "admm":
        Admm(problem, stage.sigma if stage else sigma, warm).run(monitor)
    elif stage and stage.name == "ssnal":
        _ssnal_with_fallback(problem, sigma, stage.sigma, monitor, resumed=True)
    elif stage == CARRIED:
        _solve_from_carried(problem, sigma, monitor)
    elif stage or not warm:
        _admm_then_ssnal(problem, sigma, COLD, monitor, stage)
    else:
        improved = gamma > last_gamma and _solve_contracted(problem, sigma, monitor)
        _admm_then_ssnal(problem, sigma, CONTRACTED if improved else WARM, monitor)


def natural_sigma(problem: Problem, gamma: float) -> float:
    low, high = SIGMA_RANGE
    low *= 1.0 if problem.curvature.isotropic else SOFTEST
    felt = min(gamma, BEYOND_BULK * problem.bulk_gamma)
    return min(max(felt * problem.mean_weight / (problem.mean_jump or 1.0), low), high)


def usable_stage(problem: Problem, gamma: float, stage: Stage | None) -> Stage | None:
    """Drop a carried iterate if its γ is far, or if the loss's own start is the solution."""
    if stage != CARRIED:
        return stage
    last_gamma = problem.blocks.run(_gamma)[0]
    if gamma * problem.mean_jump > 0 and last_gamma / NEAR <= gamma <= last_gamma * NEAR:
        return stage
    problem.blocks.run(Block.restart)
    return None


def carried_sigma_multiple(problem: Problem, monitor: Monitor) -> float:
    """Certify the iterate as it stands, and return the multiple of the natural σ to start at."""
    problem.blocks.queue(Block.unfuse)
    gap = monitor.check("start", 0, 0).gap
    return COLD if gap > UNBALANCED else _sigma_multiple_for(gap)


def _solve_from_carried(problem: Problem, sigma: float, monitor: Monitor) -> None:
    start = carried_sigma_multiple(problem, monitor)
    if monitor.finished:
        return
    if _admm_leads(problem):
        start = _admm_first(problem, sigma * math.sqrt(max(start, CONTRACTED)), True, monitor)
    elif start == COLD and not problem.wide:
        admm = Admm(problem, BALANCING_SHARE * sigma, True)
        steps = min(BALANCING_STEPS, monitor.steps_left)
        monitor.check("admm", steps, admm.iterate(steps, monitor.pause))
        del admm
    elif start == COLD and problem.curvature.bounded:
        _admm_warm_start(problem, sigma, monitor)
    _ssnal_with_fallback(problem, sigma, start * sigma, monitor)


def _admm_then_ssnal(
    problem: Problem, sigma: float, start: float, monitor: Monitor, stage: Stage | None = None
) -> None:
    """ADMM for as long as it pays, then SSNAL from `start` times the natural σ."""
    if _admm_leads(problem):
        warm = start > COLD
        rises = warm and isinstance(problem.norm, L2)
        first = stage.sigma if stage else sigma * math.sqrt(start) if rises else sigma
        start = _admm_first(problem, first, warm or stage is not None, monitor)
    elif start == COLD and problem.curvature.bounded:
        _admm_warm_start(problem, sigma, monitor)
    _ssnal_with_fallback(problem, sigma, start * sigma, monitor)


def _admm_leads(problem: Problem) -> bool:
    if problem.wide:
        return problem.curvature.isotropic
    suited = problem.suits_admm and isinstance(problem.norm, L2)
    return suited and problem.n_edges >= (LEAST_THIN_LED_EDGES if problem.thin else LEAST_LED_EDGES)


def _patience(problem: Problem) -> float:
    if not isinstance(problem.norm, L2):
        return POLYHEDRAL_PATIENCE
    return THIN_PATIENCE if problem.thin else WIDE_PATIENCE if problem.wide else NARROW_PATIENCE


def _admm_first(problem: Problem, sigma: float, warm: bool, monitor: Monitor) -> float:
    """Returns the multiple of the natural σ at which SSNAL should take over."""
    admm, newtonian = Admm(problem, sigma, warm), not (problem.wide or problem.thin)
    count = problem.executor.count
    may_contract = newtonian and not warm and (count <= 2 or problem.n_edges >= RIPE_EDGES * count)

    def settled() -> bool:
        """Only the flow inside the clusters is left to find."""
        assert monitor.certificate is not None
        closed = warm or monitor.certificate.complementarity <= 0 or len(admm.gaps) > 1
        if not (monitor.settled and closed and isinstance(problem.norm, L2) and problem.suits_admm):
            return False
        return not problem.thin or all(problem.blocks.run(_all_deep_inside))

    def ripe() -> bool:
        slow = len(admm.gaps) > 1 and admm.gaps[-2] < RIPE_GAIN * monitor.gap
        return may_contract and slow and NEARLY_THERE * monitor.tol < monitor.gap < RIPE_GAP

    admm.run(monitor, _patience(problem), lambda: settled() or ripe())
    if not monitor.finished and not settled() and ripe():
        stage, aim = Stage("admm", admm.sigma), RIPE_SLACK * monitor.tol
        if _solve_contracted(problem, sigma, monitor, RIPE_SHARE, stage, aim):
            admm = Admm(problem, RIPE_GROWTH * stage.sigma, True)
        admm.run(monitor, _patience(problem), settled)
    if not monitor.finished and settled():
        sigma = admm.sigma
        del admm
        solve_flows(problem, sigma, monitor)
        if not monitor.finished and (problem.wide or monitor.gap < FLOWS_LEAVE * monitor.tol):
            _finish_by_admm(problem, sigma, monitor)
    return max(_sigma_multiple_for(monitor.gap), COLD)


def _finish_by_admm(problem: Problem, sigma: float, monitor: Monitor) -> None:
    admm = Admm(problem, sigma, True)

    def slow() -> bool:
        return len(admm.gaps) > 1 and admm.gaps[-2] < FINISHING_GAIN * monitor.gap

    admm.run(monitor, _patience(problem), bool if problem.wide else slow)


def _ssnal_with_fallback(
    problem: Problem, natural: float, sigma: float, monitor: Monitor, resumed: bool = False
) -> None:
    """SSNAL, with a longer run of ADMM each time that Newton stalls."""
    patience = max(_patience(problem), WIDE_PATIENCE)
    while not monitor.finished and ssnal(problem, sigma, monitor, resumed):
        if problem.curvature.bounded:
            Admm(problem, natural, True).run(monitor, patience)
            sigma = natural * _sigma_multiple_for(monitor.gap)
        patience *= 4


def _sigma_multiple_for(gap: float) -> float:
    """SSNAL's gap falls about as 1 / σ², so this is the multiple of σ that matches a gap."""
    return 1 / math.sqrt(min(max(gap, 1e-8), 1.0))


def _admm_warm_start(problem: Problem, sigma: float, monitor: Monitor) -> None:
    admm = Admm(problem, sigma)
    for most in (WARM_UP_STEPS, CLOSING_STEPS):
        steps = min(most, monitor.steps_left)
        found = monitor.check("admm", steps, admm.iterate(steps, monitor.pause))
        if monitor.finished or not (monitor.settled and found.complementarity > 0):
            return


def _solve_contracted(
    problem: Problem,
    sigma: float,
    monitor: Monitor,
    most: float = WORTH_CONTRACTING,
    stage: Stage | None = None,
    aim: float = 0.0,
) -> bool:
    """Improve the iterate on the contracted problem, if that has at `most` this share of edges."""
    contraction = problem.executor.collective(problem.contract)
    if contraction is None or contraction.problem.n_edges > most * problem.n_edges:
        return False

    def report(stage: str, certificate: Certificate, steps: int, cg_steps: int) -> None:
        monitor.report("contracted", certificate, steps, cg_steps)

    tol = aim or CONTRACTED_SLACK * monitor.tol
    inner = Monitor(
        contraction.problem, tol, monitor.steps_left, report, lambda _: monitor.pause(None)
    )
    _admm_then_ssnal(contraction.problem, sigma, CONTRACTED if stage else WARM, inner, stage)
    contraction.lift()
    return True


def _gamma(block: Block) -> float:
    return block.gamma


def _all_fused(block: Block) -> bool:
    return bool(block.fused.all())


def _all_deep_inside(block: Block) -> bool:
    return bool(block.slack(DEEP_INSIDE).all())


def _enlarge_balls(block: Block, gamma: float) -> None:
    block.gamma = gamma
