"""``distsolve path``."""

from argparse import Namespace
from functools import partial

from distsolve._api.path import solve_path
from distsolve._cli.labels import write_labels
from distsolve._cli.models import check_model
from distsolve._cli.progress import Progress
from distsolve._cli.report import Report
from distsolve._cli.solving import run_solver


def run(args: Namespace, progress: Progress) -> Report:
    check_model(args)
    asked = {"keep_duals": args.keep_duals, "missing": args.missing or "raise"}
    solver = partial(solve_path, gammas=args.gammas, **asked)
    if args.steps:
        solver = partial(solver, n_steps=args.steps)
    solved = run_solver(args, progress, args.gammas or [], solver)
    path = solved.answer
    if args.labels:
        names = [f"gamma={gamma}" for gamma in path.gammas.tolist()]
        # The steps themselves, since indexing the path would read centroids and duals as well.
        labels = [step.labels for step in path._steps]
        write_labels(args.labels, names, labels, solved.replace_labels, solved.points.ids)
    return solved.report(
        path.converged,
        gamma=path.gammas.tolist(),
        n_clusters=path.n_clusters.tolist(),
        objective=path.objectives.tolist(),
        gap=path.gaps.tolist(),
    )
