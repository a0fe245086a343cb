"""``distsolve cluster``."""

from argparse import Namespace
from typing import Any

import numpy as np

from distsolve._cli.job import run_job
from distsolve._cli.labels import write_labels
from distsolve._cli.progress import Progress
from distsolve._cli.report import Report
from distsolve._options import Options
from distsolve._result import Result
from distsolve._selection.clustering import STRAY, cluster
from distsolve._selection.search import Request
from graphs.graph import Graph
from storage.points import Points


def run(args: Namespace, progress: Progress) -> Report:
    request = Request(args.gamma, args.clusters, args.min_cluster_size)

    def solver(points: Points, graph: Graph, **options: Any) -> Result:
        return cluster(points, graph, request, Options(**options))

    job = run_job(args, progress, [], solver)
    result = job.answer
    if args.labels:
        write_labels(args.labels, ["label"], [result.labels], job.replace_labels, job.points.ids)
    asked = {} if args.clusters is None else {"n_clusters_asked": args.clusters}
    if request.min_cluster_size > 1:
        asked["n_strays"] = int(np.count_nonzero(np.asarray(result.labels) == STRAY))
    return job.report(
        result.converged,
        gamma=result.gamma,
        n_clusters=result.n_clusters,
        **asked,
        objective=result.objective,
        gap=result.gap,
    )
