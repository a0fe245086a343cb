"""The k-nearest-neighbour graph of a set of points."""

import math
from contextlib import nullcontext
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from graphs.graph import Graph, adopt
from graphs.neighbors.blocked.links import key_edges
from graphs.neighbors.blocked.pipeline import Pipeline
from graphs.neighbors.blocked.plan import Needs, check_search
from graphs.neighbors.blocked.routes import in_threads, on_workers, workers_hold_all, worth_sending
from graphs.neighbors.bridges import bridges
from graphs.neighbors.lists import Lists, given_lists, measured_lists
from graphs.neighbors.metrics import (
    EUCLIDEAN,
    PRECOMPUTED,
    Metric,
    check_metric,
    check_missing,
    has_holes,
    is_pairwise,
    mapped,
    stays_sparse,
)
from graphs.neighbors.repeats import Distinct, distinct_points
from graphs.neighbors.search.approximate import (
    LEAST_CANDIDATES,
    approximate_neighbors,
    load_descent,
)
from graphs.neighbors.search.distances import Floats, Ints, check_range, squared_lengths
from graphs.neighbors.search.exact import exact_neighbors
from graphs.neighbors.weights import (
    CONNECTED_MIN_WEIGHT,
    Underflow,
    squared_reaches,
    weigh,
    weigh_locally,
)
from graphs.partition.components import component_labels
from storage.arrays.joined import JoinedRows
from storage.arrays.scratch import new_scratch
from storage.errors import InputError
from storage.machine.budget import parse_limit, refusal, spare_bytes, trim_heap
from storage.machine.cores import allowed_cores
from storage.machine.jit import kernel
from storage.machine.settings import small_heaps
from storage.machine.tasks import holding
from storage.machine.workers import ask_scheduler
from storage.staging import PathLike
from storage.tables.points import Points, open_points

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_NEIGHBORS = 10
# A graph stays in memory if it takes less than this share of the limit, since the solver needs
# the rest. One that workers built with no limit is fetched if it is smaller than these bytes.
RESIDENT_SHARE, RESIDENT_BYTES = 0.05, 256_000_000


def knn_graph(
    points: Any,
    *,
    n_neighbors: int = DEFAULT_NEIGHBORS,
    phi: float | None = None,
    connect: bool = False,
    metric: Metric = "euclidean",
    missing: str = "raise",
    approximate: bool = False,
    client: "Client | None" = None,
    memory_limit: int | str | None = None,
    scratch: PathLike | None = None,
) -> Graph:
    """Join each point to its nearest neighbours, with Gaussian weights.

    There is an edge wherever either end is among the other's nearest. Of points equally far, the
    lexicographically smaller is nearer, and of identical ones the lower row. So reordering the
    rows changes the graph only by exchanging identical rows, and those are always connected.

    Parameters
    ----------
    points : (n, d) NumPy, SciPy sparse, zarr or dask array, data frame, AnnData, or path
        One point in each row.
    n_neighbors : int, default 10
        Neighbours of each point, not counting itself. With too few points, all pairs are joined.
    phi : float, optional
        Weights are ``exp(-phi * distance**2)``, so 0 makes them all 1. By default each edge has
        its own, 6 / (r_i² + r_j²), where r is the distance to a point's furthest neighbour. Then
        weights depend neither on the data's units nor on its local density, and never underflow.
    connect : bool, default False
        Add the shortest edges that make the graph connected. Unless `phi` is given, their
        weights are at least 1e-4, so that a large enough gamma fuses all the points.
    metric : str or callable, default "euclidean"
        ``"cosine"`` is the distance between rows scaled to length 1. ``"haversine"`` is in km, from
        latitude and longitude in degrees. With ``"precomputed"``, `points` is a square matrix of
        distances, dense or as `KNeighborsTransformer` gives it. SciPy's, such as ``"manhattan"``,
        and a function of two rows measure every pair, as do sparse points and missing values.
    missing : {"raise", "mask"}, default "raise"
        With ``"mask"``, NaN is allowed, and two rows are compared by the columns that both have.
    approximate : bool, default False
        Search with PyNNDescent, from the extra ``distsolve[approximate]``, in this process.
        It may miss some neighbours, and pays off on many points in many dimensions.
    client : distributed.Client, optional
        Spread the exact search over its workers. The graph is the same.
    memory_limit : int or str, optional
        The most resident memory of each process, in bytes or as a size such as ``"1GB"``.
        A search that does not fit goes by blocks through scratch. The graph is the same.
    scratch : path, optional
        Where temporary zarr arrays go. By default among the system's temporary files. Workers
        use it if all of them see it, and otherwise the folder that holds the points.

    Returns
    -------
    Graph
        Its edges are pairs ``i < j`` in sorted order, and its ``parameters`` say how it was built.
        Under a limit or from workers, a large graph has lazy arrays, in scratch that goes with it.

    Raises
    ------
    InputError
        If the points or an option cannot be used, or the limit is too small.
    ConnectionError
        If the client is left without workers for two minutes.

    Warns
    -----
    RuntimeWarning
        If weights underflow to zero.

    Examples
    --------
    >>> import distsolve
    >>> points = [[0.0], [1.0], [5.0], [7.0]]
    >>> distsolve.knn_graph(points, n_neighbors=1).edges.tolist()
    [[0, 1], [2, 3]]
    >>> distsolve.knn_graph(points, n_neighbors=1, connect=True).edges.tolist()
    [[0, 1], [1, 2], [2, 3]]
    """
    _check_options(n_neighbors, phi)
    check_metric(metric)
    limit, masked = parse_limit(memory_limit), check_missing(missing) and metric != PRECOMPUTED
    if approximate:
        load_descent()
    if client is not None and not ask_scheduler(client, client.nthreads):
        raise InputError("The client has no workers. Call client.wait_for_workers(1) first.")
    # Points that are open already say themselves whether a refusal may offer the mask.
    offered = masked or (None if isinstance(points, Points) or metric == PRECOMPUTED else False)
    rows = mapped(open_points(points, missing=offered, memory_limit=limit, scratch=scratch), metric)
    listed = metric == PRECOMPUTED or is_pairwise(rows, metric)
    n = rows.shape[0]
    needs = Needs(rows, min(int(n_neighbors), n - 1), bool(connect))
    min_weight = CONNECTED_MIN_WEIGHT if connect and phi is None else 0.0
    phi = None if phi is None else float(phi)

    client = client if worth_sending(rows) and not (approximate or listed) else None
    edges: Any
    weights: Any
    with nullcontext() if client is None else holding(client):
        if listed:
            edges, weights, underflow = _lists(needs, metric, limit).weighted(phi, min_weight)
        elif pipeline := _pipeline(needs, approximate, client, limit, scratch):
            try:
                check_search(rows.shape, needs.width, pipeline.scratch.folder)
                with small_heaps if limit else nullcontext():
                    edges, weights, underflow = pipeline.build(rows, phi, min_weight, connect)
            except BaseException:
                pipeline.scratch.close()
                raise
        else:
            # Without a shared folder each worker takes all the points, which no limit allows for.
            if client is not None and (limit or not workers_hold_all(needs, client)):
                client = None
            options = needs.width, phi, min_weight, connect, approximate, client
            edges, weights, underflow = _build_in_memory(rows, *options)
    underflow.warn(phi)

    parameters = {
        "n_neighbors": int(n_neighbors),
        "phi": phi,
        "min_weight": min_weight,
        "connect": bool(connect),
        "search": "approximate" if approximate and not listed else "exact",
    }
    if listed and has_holes(rows):
        parameters["missing"] = "mask"
    if metric != EUCLIDEAN:
        parameters["metric"] = metric if isinstance(metric, str) else "a function"
    edges, weights = _settled(edges, weights, limit, scratch)
    trim_heap()
    return adopt(edges, weights, n, parameters)


def _lists(needs: Needs, metric: Metric, limit: int | None) -> Lists:
    """Of a search that is always in this process's memory."""
    rows, sparse_rows = needs.points, stays_sparse(needs.points)
    n, d = rows.shape[0], 0 if sparse_rows or metric == PRECOMPUTED else rows.shape[1]
    check_search((n, d), needs.width)
    if limit and (shortfall := needs.in_lists(d, allowed_cores()) - spare_bytes(limit)) > 0:
        raise refusal(limit, shortfall, f"comparing every pair of {n:,} points")
    if metric != PRECOMPUTED:
        return measured_lists(rows, needs.width, metric, needs.connect)
    if needs.connect:
        raise InputError("connect needs the points, and cannot go with precomputed distances")
    return given_lists(rows, needs.width)


def _pipeline(
    needs: Needs,
    approximate: bool,
    client: "Client | None",
    limit: int | None,
    scratch: PathLike | None,
) -> Pipeline | None:
    """The search by blocks, or None for the search in memory."""
    if client is not None and (pipeline := on_workers(needs, limit, scratch, client)):
        return pipeline
    if limit is None or needs.width == 0:
        return None
    if not approximate:
        return in_threads(needs, limit, scratch)
    listed = max(needs.width + 1, LEAST_CANDIDATES)
    if (shortfall := needs.in_memory(allowed_cores(), listed) - spare_bytes(limit)) > 0:
        raise refusal(limit, shortfall, "the approximate search")
    return None


def _settled(
    edges: Any, weights: Any, limit: int | None, parent: PathLike | None
) -> tuple[Any, Any]:
    """The arrays in memory if they are small, and under a limit in scratch if they are not."""
    if edges.nbytes + weights.nbytes <= (RESIDENT_SHARE * limit if limit else RESIDENT_BYTES):
        return np.asarray(edges), np.asarray(weights)
    if limit is None or isinstance(edges, JoinedRows):
        return edges, weights
    scratch = new_scratch(parent)
    try:
        return JoinedRows([scratch.keep(edges)], scratch), JoinedRows(
            [scratch.keep(weights)], scratch
        )
    except BaseException:
        scratch.close()
        raise


def _build_in_memory(
    rows: Points,
    width: int,
    phi: float | None,
    min_weight: float,
    connect: bool,
    approximate: bool,
    client: "Client | None",
) -> tuple[Ints, Floats, Underflow]:
    check_search(rows.shape, width)
    values = rows.read_all()
    distinct = distinct_points(values)
    check_range(distinct.points)
    n, threads = len(values), allowed_cores()

    k = min(width, len(distinct.points) - 1)
    if k == 0:
        neighbors = np.empty((1, 0), np.int64)
    elif approximate:
        neighbors = approximate_neighbors(distinct.points, k, threads)
    else:
        neighbors = exact_neighbors(distinct.points, k, threads, client)
    reaches = np.empty(n if phi is None else 0)
    if phi is None:
        copies = np.diff(distinct.starts)
        reaches[distinct.rows] = np.repeat(squared_reaches(distinct.points, neighbors), copies)

    # An edge i < j is the key i n + j. Each of these arrays is about as large as the graph, so
    # each goes as soon as the next is made.
    keys = np.empty((n, width), np.int64)
    _choose_rows(neighbors, distinct.rows, distinct.starts, keys)
    del neighbors
    keys = _sorted_once(keys.ravel())
    if connect:
        keys = _with_bridges(keys, distinct, threads)
    edges = key_edges(keys, n)
    del keys, distinct
    weights = squared_lengths(values, edges)
    if phi is None:
        return edges, weights, weigh_locally(weights, edges, reaches, min_weight)
    return edges, weights, weigh(weights, phi, min_weight)


def _check_options(n_neighbors: Any, phi: Any) -> None:
    if isinstance(n_neighbors, bool) or not isinstance(n_neighbors, Integral) or n_neighbors < 1:
        raise InputError(f"n_neighbors must be a whole number, 1 or more, not {n_neighbors!r}.")
    if phi is not None and (not isinstance(phi, Real) or not math.isfinite(phi) or phi < 0):
        raise InputError(f"phi must be a finite number, 0 or more, or None, not {phi!r}.")


@kernel
def _choose_rows(neighbors: Ints, rows: Ints, starts: Ints, keys: Ints) -> None:
    """Give each row its edges: to its own copies, then to the rows of its point's neighbours."""
    n, k = keys.shape
    for point in range(len(neighbors)):
        for place in range(starts[point], starts[point + 1]):
            row, filled = rows[place], 0
            for rank in range(-1, neighbors.shape[1]):
                source = point if rank < 0 else neighbors[point, rank]
                at = starts[source]
                while filled < k and at < starts[source + 1]:
                    other = rows[at]
                    if other != row:
                        keys[place, filled] = row * n + other if row < other else other * n + row
                        filled += 1
                    at += 1


def _sorted_once(keys: Ints) -> Ints:
    """``numpy.unique``, but sorting in place."""
    keys.sort()
    is_new = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    return keys[is_new]


def _with_bridges(keys: Ints, distinct: Distinct, threads: int) -> Ints:
    n, rows = len(distinct.rows), distinct.first_rows
    components = component_labels(key_edges(keys, n), n)[rows]
    ends = np.sort(rows[bridges(distinct.points, components, threads)])
    added = np.sort(ends[:, 0] * n + ends[:, 1])
    return np.insert(keys, np.searchsorted(keys, added), added)
