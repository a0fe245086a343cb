"""Convex clustering for a sequence of γ."""

import os
import time
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from distsolve._options import Options, check_count, check_gamma
from distsolve._path_result import EAGER_BYTES, ClusterPath, PathStep
from distsolve._result import ConvergenceWarning
from distsolve._session import Callback, open_session
from distsolve._stores import check_output, open_result, path_writer
from graphs.graph import Graph
from storage.errors import InputError
from storage.points import open_points

if TYPE_CHECKING:
    from distributed import Client


def solve_path(
    points: Any,
    graph: Graph,
    gammas: Iterable[float] | None = None,
    *,
    n_steps: int = 20,
    keep_duals: bool | None = None,
    norm: float = 2,
    tol: float = 1e-6,
    method: str = "ssnal",
    sample_weight: ArrayLike | None = None,
    client: "Client | None" = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    max_iter: int | None = None,
    n_blocks: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
) -> ClusterPath:
    """Solve for each γ in turn, from the solution before, and certify each on the full graph.

    Parameters
    ----------
    points, graph
        As for `solve`.
    gammas : sequence of float, optional
        Solved and returned in the order given. Increasing order is the fastest. By default they
        run from a γ that fuses no distinct points to one that fuses each connected component.
    n_steps : int, default 20
        How many to choose, if `gammas` is not given.
    keep_duals : bool, optional
        Whether each step keeps its (m, d) dual. Its gap is kept in any case. By default, duals are
        kept if `out` is not given and all of them together take less than 256 MB.
    norm, tol, method, sample_weight, client, out, overwrite, max_iter, n_blocks, scratch, callback
        As for `solve`. `max_iter` is for each step. With `out`, steps go to the store as they are
        solved, and the path returned reads them from there.

    Returns
    -------
    ClusterPath

    Raises
    ------
    InputError
        If an argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        If the gap of any step is still above `tol`.

    Examples
    --------
    >>> import distsolve
    >>> points = [[0.0], [1.0], [10.0], [12.0]]
    >>> path = distsolve.solve_path(points, distsolve.Graph([(0, 1), (1, 2), (2, 3)]), n_steps=5)
    >>> path[0].n_clusters, path[-1].n_clusters, path.converged
    (4, 1, True)
    """
    started = time.perf_counter()
    options = Options(norm, tol, method, max_iter, n_blocks)
    chosen, n_steps = _checked_gammas(gammas), check_count("n_steps", n_steps)
    rows = open_points(points)
    if out is not None:
        check_output(out, overwrite, [rows.path])
    steps: list[PathStep] = []
    with (
        open_session(
            rows,
            graph,
            options,
            sample_weight=sample_weight,
            client=client,
            scratch=scratch,
            callback=callback,
        ) as session,
        nullcontext(steps) if out is None else path_writer(out, graph, overwrite=overwrite) as sink,
    ):
        chosen = chosen or session.choose_gammas(n_steps)
        if keep_duals is None:
            dual_bytes = 8 * len(chosen) * len(graph.edges) * rows.shape[1]
            keep_duals = out is None and dual_bytes < EAGER_BYTES
        for gamma in chosen:
            step = session.solve(gamma, keep_duals, started)
            sink.append(replace(step, labels=step.labels.astype(np.int32)))
            started = time.perf_counter()
    path = ClusterPath(graph, steps) if out is None else open_result(out)
    assert isinstance(path, ClusterPath)
    if not path.converged:
        missed = ", ".join(f"{gamma:g}" for gamma in path.gammas[~(path.gaps <= tol)])
        warnings.warn(
            f"the duality gap stayed above tol = {tol:g}, at up to {path.gaps.max():.2e}, "
            f"for gamma = {missed}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return path


def _checked_gammas(gammas: Any) -> list[float] | None:
    if gammas is None:
        return None
    try:
        values = list(gammas)
    except TypeError:
        raise InputError(f"gammas must be a sequence of numbers, not {gammas!r}") from None
    if not values:
        raise InputError("gammas is empty; pass None to have them chosen")
    return [check_gamma(gamma, f"gammas[{k}]") for k, gamma in enumerate(values)]
