"""The regularised dual, min f*(−BᵀZ) + β ‖vec BᵀZ‖_s over the balls: ADMM, and a Newton finish.

The ADMM is Algorithm 2 of Zhao et al., "Simultaneous clustering and optimization for evolving
datasets". Its multiplier is the shift E of `insensitive`, and its u is (W − E) / ρ, where
W = E − ρ BᵀZ. It is slow to end on a polyhedral ball, so SSNAL takes over, with a proximal step
of E in each round.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from distsolve._models.evolving.ball import Ball, Program
from distsolve._models.evolving.loss import certify_insensitive, loss_of, program_of
from distsolve._solvers.admm import Admm
from distsolve._solvers.certificate import Certificate
from distsolve._solvers.monitor import Monitor, Stage
from distsolve._solvers.problem import ROUNDED_FIT, Block, Problem
from distsolve._solvers.ssnal import ssnal
from distsolve._solvers.warm_starts import COLD, WARM, carried_start, natural_sigma, vetted

# ADMM's ρ, beside masses of about 1, and Newton's at the natural σ. That grows with σ.
RHO, NEWTON_RHO = 1.0, 10.0
# A shift that takes up most of the loss leaves a far softer problem than the natural σ is meant
# for. So the first times that Newton is stuck, σ falls by these factors and ρ does not.
SOFTENINGS = 10.0, 100.0
# The engine's steps in one λ-step. Each starts from the last, so it need not be exact.
INNER_STEPS = 3
# ADMM's steps before Newton. Each time that Newton is stuck, it takes four times as many.
WARM_UP_STEPS = 5
# Beyond this, rounding swamps the curvature 1 / ρ that is left along a flat direction.
GREATEST_RHO = 1e9


def minimize_regularised(
    problem: Problem, s: float, gamma: float, monitor: Monitor, stage: Stage | None
) -> None:
    """Solve until the monitor is satisfied, from the blocks' iterate if they have one."""
    blocks, stage = problem.blocks, vetted(problem, gamma, stage)
    problem, ball = prepared(problem, s)
    warm = blocks.run(getattr, "gamma")[0] > 0
    blocks.queue(Block.set_gamma, gamma)
    inner = _Monitor(problem, monitor, ball)
    natural, start = natural_sigma(problem, gamma), carried_start(problem, inner)
    resumed, close = stage is not None and stage.name == "ssnal", warm and start > COLD
    sigma = stage.sigma if stage and resumed else natural * (start if close else COLD)
    steps, softenings = 0 if resumed or close else WARM_UP_STEPS, iter(SOFTENINGS)
    while not inner.finished:
        if steps:
            _admm(problem, Ball(s, ball.beta), natural, steps, inner)
        blocks.queue(_recentre)
        proximal = _Proximal(**vars(problem), ball=Ball(s, ball.beta), natural=natural)
        if inner.finished or not ssnal(replace(proximal, coupled=s != 1), sigma, inner):
            break
        natural /= next(softenings, 1.0)
        sigma, steps = natural * WARM, 4 * max(steps, WARM_UP_STEPS)
    monitor.certificate = inner.certificate


def prepared(problem: Problem, s: float) -> tuple[Problem, Ball]:
    """The problem with a floor, since X − E meets the data only to rounding, and its ball."""
    sizes, betas = zip(*problem.blocks.run(_scales), strict=True)
    return replace(problem, floor=ROUNDED_FIT * sum(sizes)), Ball(s, betas[0])


def _admm(problem: Problem, ball: Ball, sigma: float, steps: int, monitor: Monitor) -> None:
    blocks, cg_steps = problem.blocks, 0
    steps = min(steps, monitor.steps_left)
    projections = blocks.derive(_projection)
    ball.minimize(projections)
    blocks.queue(_reflect, projections)
    engine = Admm(problem, sigma)
    for _ in range(steps):
        cg_steps += engine.iterate(INNER_STEPS, monitor.pause)  # The λ-step.
        blocks.queue(_advance, projections)
        ball.minimize(projections)  # The steps of u and of the multiplier, by Moreau's identity.
        blocks.queue(_reflect, projections)
    monitor.check("admm", steps, cg_steps)


def _projection(block: Block) -> Program:
    """The projection on the ball of W, which starts as E + ρ ∇f(X − E)."""
    loss = loss_of(block)
    e = loss.program.e
    projection = Program(block.site, np.ones((1, 1, 1)), e.shape)
    loss.plain.gradient(block.x[: len(e)] - e, projection.linear)
    projection.linear[:] = e + RHO * projection.linear
    return projection


def _reflect(block: Block, projection: Program) -> None:
    """The λ-step is a solve with a free shift, drawn to E − ρu."""
    loss = loss_of(block)
    loss.centre[:] = 2 * projection.e - projection.linear
    loss.pose(block.x, RHO, free=True)


def _advance(block: Block, projection: Program) -> None:
    projection.linear += loss_of(block).program.e - projection.e


@dataclass(frozen=True)
class _Proximal(Problem):
    """The problem as Newton sees it: E is minimised out, and ρ grows with σ."""

    ball: Ball = field(kw_only=True)
    natural: float = field(kw_only=True)

    def gauge(self, tau: float) -> None:
        ball, rho = self.ball, min(NEWTON_RHO * tau / self.natural, GREATEST_RHO)
        self.blocks.queue(_pose, rho)
        factor = ball.minimize(self.blocks.derive(program_of))
        self.blocks.queue(_settle, factor, 1 / ball.slope if ball.multiplier and ball.slope else 0)

    def ascend_nodes(self, tau: float, relaxation: float = 1.0, momentum: float = 0.0) -> None:
        self.blocks.queue(_recentre)


class _Monitor(Monitor):
    def __init__(self, problem: Problem, outer: Monitor, ball: Ball) -> None:
        super().__init__(problem, outer.tol, outer.steps_left, outer.report, outer.pause)
        self._ball = ball

    def certify(self) -> Certificate:
        return certify_insensitive(self.problem, self._ball, self.tol)


def _pose(block: Block, rho: float) -> None:
    loss_of(block).pose(block.x, rho)


def _settle(block: Block, factor: float, coupling: float) -> None:
    loss = loss_of(block)
    loss.program.e *= factor
    loss.coupling = coupling


def _recentre(block: Block) -> None:
    loss = loss_of(block)
    loss.centre[:] = loss.program.e


def _scales(block: Block) -> tuple[float, float]:
    loss = loss_of(block)
    return loss.plain.gradient(np.zeros(block.x.shape), block.gradient), loss.beta
