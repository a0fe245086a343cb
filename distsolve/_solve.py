"""Convex clustering for one γ."""

import os
import time
import warnings
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from distsolve._options import Options, check_gamma
from distsolve._result import ConvergenceWarning, Result
from distsolve._session import Callback, open_session
from distsolve._stores import check_output, save_result
from graphs.graph import Graph
from storage.points import open_points

if TYPE_CHECKING:
    from distributed import Client


def solve(
    points: Any,
    graph: Graph,
    gamma: float,
    *,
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
) -> Result:
    """Minimise ½ Σ s_i ‖x_i − a_i‖² + γ Σ w_ij ‖x_i − x_j‖, and prove it with a duality gap.

    Parameters
    ----------
    points : (n, d) NumPy, zarr or dask array, data frame, or path
        The points a_i, one in each row.
    graph : Graph
        The pairs ij and their weights w_ij.
    gamma : float
        0 or more. The larger it is, the fewer the clusters.
    norm : {1, 2, numpy.inf}, default 2
        The norm of the differences x_i − x_j.
    tol : float, default 1e-6
        The relative duality gap to reach.
    method : {"ssnal", "admm", "ama"}, default "ssnal"
        Semismooth Newton on the augmented Lagrangian, or one of the slower first-order methods.
    sample_weight : (n,) array, optional
        The s_i, all positive. By default 1.
    client : distributed.Client, optional
        Keep the blocks on its workers. By default, threads of this process use the allowed cores.
    out : path, optional
        Also write the result to this zarr store.
    overwrite : bool, default False
        Let `out` replace an earlier result.
    max_iter : int, optional
        The most steps to take: by default 20,000, or 200,000 for AMA.
    n_blocks : int, optional
        The number of blocks. By default one for each thread, or fewer for a small problem.
    scratch : path, optional
        With a client, a folder that the driver and all workers can reach, for temporary files.
    callback : callable, optional
        Called with each `Iteration` as it ends.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        Before any solving, if an argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        If the gap is still above `tol` at the end.

    Examples
    --------
    >>> import distsolve
    >>> points = [[0.0, 0.0], [0.0, 1.0], [9.0, 0.0], [9.0, 1.0]]
    >>> result = distsolve.solve(points, distsolve.knn_graph(points, n_neighbors=2, phi=0), 1.0)
    >>> result.labels.tolist(), result.converged
    ([0, 0, 1, 1], True)
    """
    started = time.perf_counter()
    options, gamma = Options(norm, tol, method, max_iter, n_blocks), check_gamma(gamma)
    rows = open_points(points)
    if out is not None:
        check_output(out, overwrite, [rows.path])
    with open_session(
        rows,
        graph,
        options,
        sample_weight=sample_weight,
        client=client,
        scratch=scratch,
        callback=callback,
    ) as session:
        result = session.solve(gamma, True, started).to_result(graph)
    if out is not None:
        save_result(result, out, overwrite=overwrite)
    if not result.converged:
        warnings.warn(
            f"stopped at a duality gap of {result.gap:.2e}, above tol = {tol:g}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
