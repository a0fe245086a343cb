"""Convex clustering for a sequence of γ."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from distsolve._models.clustering.model import Clustering
from distsolve._results.path import ClusterPath
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.options import Callback, Options
from distsolve._runtime.path import run_path
from graphs.graph import Graph
from storage.staging import PathLike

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
    memory_limit: int | str | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    scratch: PathLike | None = None,
    max_iter: int | None = None,
    n_blocks: int | None = None,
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
    norm, tol, method, sample_weight, client, memory_limit, out, resume, overwrite
        As for `solve`. With `out`, steps go to disk as they are solved, and the path returned
        reads them from there.
    checkpoint_every, scratch, max_iter, n_blocks, callback
        As for `solve`. `max_iter` is for each step.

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
    options = Options(
        norm=norm,
        tol=tol,
        method=method,
        max_iter=max_iter,
        n_blocks=n_blocks,
        client=client,
        memory_limit=memory_limit,
        scratch=scratch,
        out=out,
        overwrite=overwrite,
        resume=resume,
        checkpoint_every=checkpoint_every,
        callback=callback,
    )
    inputs = Inputs.checked(points, graph, sample_weight, options, Clustering())
    return run_path(inputs, options, gammas, n_steps, keep_duals)
