"""Running a job for one γ, and storing its result."""

import warnings
from collections.abc import Callable
from typing import Any

from distsolve._results.result import Result
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.job import Job
from distsolve._runtime.layout.held import HeldRows
from distsolve._runtime.options import Options


def solve_inputs(inputs: Inputs, options: Options, gamma: float) -> Result:
    return run_job(inputs, options, lambda job: job.solve(gamma), gamma=gamma)


def run_job(
    inputs: Inputs, options: Options, find: Callable[[Job], Result], least: int = 1, **request: Any
) -> Result:
    """What `find` makes of the job, stored if there is an output, unless it is there already.

    `find` returns the job's last solve or, with no output, any result that it already has. Points
    in clusters of fewer than `least` are labelled as strays.
    """
    options.check_size(inputs.shape, len(inputs.graph.edges))
    with Job(inputs, options, **request) as job:
        if isinstance(job.earlier, Result) and job.earlier.converged:
            job.finish()
            return job.earlier
        result = find(job)
        if isinstance(result.centroids, HeldRows):
            result = job.deliver(least)
        job.finish()
    if not result.converged:
        name, value = "duality gap", result.gap
        if not inputs.model.convex:
            name, value = "stationarity", result.kkt.optimality
        warn_of_gap(f"stopped at a {name}", value, f", above tol = {options.tol:g}")
    return result


def warn_of_gap(subject: str, gap: float, rest: str) -> None:
    # Imported late, since it loads scikit-learn.
    from distsolve._results.convergence import ConvergenceWarning

    warnings.warn(f"{subject} of {gap:.2e}{rest}", ConvergenceWarning, stacklevel=5)
