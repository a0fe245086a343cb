"""Running a job for one γ, and storing its result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distsolve._results.result import Result
from distsolve._results.stores import save_result, stored_array
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.job import Job
from distsolve._runtime.options import Options


def solve_inputs(inputs: Inputs, options: Options, gamma: float) -> Result:
    return run_job(inputs, options, lambda job: job.solve(gamma), gamma=gamma)


def run_job(
    inputs: Inputs, options: Options, find: Callable[[Job], Result], **request: Any
) -> Result:
    """What `find` makes of the job, stored if there is an output, unless it is there already."""
    out = options.out
    options.check_size(inputs.shape, len(inputs.graph.edges))
    with Job(inputs, options, **request) as job:
        if isinstance(job.earlier, Result) and job.earlier.converged:
            with job.finishing():
                return job.earlier
        result = find(job)
        if out is not None:
            with job.finishing():
                overwrite = options.overwrite or options.resume
                save_result(result, out, overwrite=overwrite, identity=job.identity)
            # What is too large to hold now reads from the store, and its scratch can go.
            lazy = [
                n for n in ("centroids", "dual") if not isinstance(getattr(result, n), np.ndarray)
            ]
            stored: dict[str, Any] = {name: stored_array(out, name) for name in lazy}
            result = replace(result, **stored)
    if not result.converged:
        # Imported late, since it loads scikit-learn.
        from distsolve._results.convergence import ConvergenceWarning

        name, value = "duality gap", result.gap
        if not inputs.model.convex:
            name, value = "stationarity", result.kkt.optimality
        warnings.warn(
            f"stopped at a {name} of {value:.2e}, above tol = {options.tol:g}",
            ConvergenceWarning,
            stacklevel=4,
        )
    return result
