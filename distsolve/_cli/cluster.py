"""``distsolve cluster``."""

from argparse import Namespace
from functools import partial

from distsolve._cli.job import run_job
from distsolve._cli.labels import write_labels
from distsolve._cli.progress import Progress
from distsolve._cli.report import Report
from distsolve._solve import solve


def run(args: Namespace, progress: Progress) -> Report:
    job = run_job(args, progress, [args.gamma], partial(solve, gamma=args.gamma))
    result = job.answer
    if args.labels:
        write_labels(args.labels, ["label"], [result.labels], job.replace_labels, job.points.ids)
    return job.report(
        result.converged,
        gamma=result.gamma,
        n_clusters=result.n_clusters,
        objective=result.objective,
        gap=result.gap,
    )
