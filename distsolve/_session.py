"""A problem loaded into blocks, which solves for one γ after another."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

from distsolve._blocks.parts import Executor
from distsolve._blocks.threads import Team, ThreadExecutor
from distsolve._kernels.penalties import NORMS
from distsolve._kernels.vectors import WIDEST
from distsolve._layout.gather import gather_clusters, gather_dual, kkt_residuals
from distsolve._layout.scatter import Layout, scatter
from distsolve._options import Options, check_sample_weight
from distsolve._path_result import PathStep
from distsolve._result import Iteration
from distsolve._solvers.certificate import Certificate
from distsolve._solvers.grid import gamma_grid
from distsolve._solvers.methods import minimize
from distsolve._solvers.monitor import Monitor
from graphs.cores import allowed_cores
from graphs.graph import Graph
from storage.errors import InputError
from storage.points import Points
from storage.scratch import Scratch, shared_scratch

if TYPE_CHECKING:
    from distributed import Client

Callback = Callable[[Iteration], Any]

# A thread needs about this many numbers on its edges to gain more than its rounds cost.
LEAST_BLOCK_VALUES = 100_000


class Session:
    """Solves for each γ from the solution for the last."""

    def __init__(self, layout: Layout, options: Options, callback: Callback | None) -> None:
        self.layout, self.options, self._callback = layout, options, callback

    def choose_gammas(self, n_steps: int) -> list[float]:
        return (gamma_grid(self.layout.problem, n_steps) * self.layout.units.gamma).tolist()

    def solve(self, gamma: float, keep_dual: bool, started: float) -> PathStep:
        layout, options, units = self.layout, self.options, self.layout.units
        history: list[Iteration] = []

        def report(stage: str, certificate: Certificate, steps: int, cg_steps: int) -> None:
            seconds, objective = (
                time.perf_counter() - started,
                certificate.objective * units.objective,
            )
            history.append(
                Iteration(stage, gamma, seconds, objective, certificate.gap, steps, cg_steps)
            )
            if self._callback:
                self._callback(history[-1])

        if gamma / units.gamma > layout.problem.greatest_gamma:
            raise InputError(f"gamma = {gamma:g} times the weights is too large for float64")
        monitor = Monitor(layout.problem, options.tol, options.max_steps, report)
        minimize(layout.problem, gamma / units.gamma, options.method, monitor)

        assert monitor.certificate is not None
        snapped = monitor.certificate.snapped
        kkt = kkt_residuals(layout, snapped)
        labels, centres = gather_clusters(layout, snapped)
        return PathStep(
            labels=labels,
            centres=centres,
            dual=gather_dual(layout) if keep_dual else None,
            n_clusters=len(centres),
            objective=history[-1].objective,
            gap=history[-1].gap,
            converged=monitor.converged,
            kkt=kkt,
            history=tuple(history),
            gamma=gamma,
            norm=float(options.norm),
            tol=float(options.tol),
            method=options.method,
        )


@contextmanager
def open_session(
    points: Points,
    graph: Graph,
    options: Options,
    *,
    sample_weight: Any,
    client: "Client | None",
    scratch: str | os.PathLike[str] | None,
    callback: Callback | None,
) -> Iterator[Session]:
    """Check that the arguments fit together, and load the blocks while the context lasts."""
    n, d = points.shape
    if not isinstance(graph, Graph):
        raise InputError(f"graph must be a distsolve.Graph, not {type(graph).__name__}")
    if graph.n_nodes != n:
        raise InputError(
            f"the graph has {graph.n_nodes} nodes but there are {n} points"
            + f"; if the last points have no edges, give Graph n_nodes={n}" * (graph.n_nodes < n)
        )
    if d > WIDEST:
        raise InputError(f"the points have {d} columns, and at most {WIDEST} are supported")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")
    masses = check_sample_weight(sample_weight, n)
    cores = allowed_cores()
    with ExitStack() as stack:
        executor: Executor
        with ExitStack() as loading:
            if client is None:
                useful = min(max(len(graph.edges) * d // LEAST_BLOCK_VALUES, 1), cores)
                executor = stack.enter_context(ThreadExecutor(options.n_blocks or useful, cores))
                store = Scratch()
            else:
                from distsolve._blocks.cluster import ClusterExecutor

                executor = stack.enter_context(ClusterExecutor(client, options.n_blocks))
                store = (
                    shared_scratch(client, [scratch, points.path and points.path.parent])
                    or Scratch()
                )
                loading.callback(store.close)
            team = loading.enter_context(closing(Team(min(cores, executor.count))))
            layout = scatter(points, masses, graph, NORMS[options.norm], executor, store, team)
        yield Session(layout, options, callback)
