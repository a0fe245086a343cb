"""What ``cluster`` and ``path`` share: the checks, the graph, the client and the timing."""

import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import distsolve
from distsolve._cli.labels import check_labels
from distsolve._cli.progress import Progress
from distsolve._cli.report import Report, Status
from distsolve._cli.workers import dask_client
from distsolve._options import Options, check_gamma
from distsolve._stores import check_output
from graphs.graph import Graph
from storage.errors import InputError
from storage.points import Points, open_points

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Job(Generic[Answer]):
    """A finished solve, and what it was run on."""

    answer: Answer
    points: Points
    graph: Graph
    out: str
    graph_seconds: float
    solve_seconds: float

    def report(self, converged: bool, **outcome: Any) -> Report:
        facts = {
            **outcome,
            "converged": converged,
            "n_points": self.points.shape[0],
            "n_features": self.points.shape[1],
            "columns": self.points.columns,
            "n_edges": len(self.graph.edges),
            "graph_seconds": round(self.graph_seconds, 3),
            "solve_seconds": round(self.solve_seconds, 3),
            "out": self.out,
        }
        return Report(facts, Status.OK if converged else Status.NOT_CONVERGED)


def run_job(
    args: Namespace, progress: Progress, gammas: Sequence[float], solver: Callable[..., Answer]
) -> Job[Answer]:
    """Check all that is cheap to check, then call ``solver(points, graph, **options)``."""
    options = {
        "norm": float(args.norm),
        "tol": args.tol,
        "method": args.method,
        "max_iter": args.max_iter,
    }
    Options(**options)
    for gamma in gammas:
        check_gamma(gamma)
    neighbor_options = _neighbor_options(args)
    inputs = [path for path in (args.input, args.edges, args.scheduler_file) if path is not None]
    check_output(args.out, args.overwrite, inputs)
    check_labels(args.labels, args.out, args.overwrite, inputs)

    points = open_points(args.input, columns=args.columns)
    n, d = points.shape
    started = time.perf_counter()
    graph = None
    if args.edges is not None:
        graph = Graph(args.edges, n_nodes=n, parameters={"edge_list": args.edges})
    graph_seconds = time.perf_counter() - started

    with dask_client(args, progress) as client:
        if graph is None:
            progress.stage(f"finding neighbours among {n:,} points in {d} dimension(s)")
            started = time.perf_counter()
            graph = distsolve.knn_graph(points, **neighbor_options, client=client)
            graph_seconds = time.perf_counter() - started
        progress.stage(f"solving on {len(graph.edges):,} edges")
        started = time.perf_counter()
        answer = solver(
            points,
            graph,
            **options,
            client=client,
            out=args.out,
            overwrite=args.overwrite,
            callback=progress.iteration,
        )
        solve_seconds = time.perf_counter() - started
        progress.stage(f"wrote {args.out}")
    return Job(answer, points, graph, args.out, graph_seconds, solve_seconds)


def _neighbor_options(args: Namespace) -> dict[str, Any]:
    """The options given, so that `knn_graph` keeps its own defaults for the rest."""
    options = {
        "n_neighbors": args.neighbors,
        "phi": args.phi,
        "connect": args.connect or None,
        "approximate": args.approximate or None,
    }
    given = {name: value for name, value in options.items() if value is not None}
    if given and args.edges is not None:
        raise InputError(
            "--edges gives the graph and its weights, so it cannot go with "
            "--neighbors, --phi, --connect or --approximate"
        )
    return given
