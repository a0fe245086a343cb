"""The k-nearest-neighbour graph of a set of points."""

import math
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from graphs.bridges import bridges
from graphs.compiled import kernel
from graphs.components import component_labels
from graphs.cores import allowed_cores
from graphs.graph import Graph, adopt
from graphs.repeats import Distinct, distinct_points
from graphs.search.approximate import approximate_neighbors, load_descent
from graphs.search.distances import Floats, Ints
from graphs.search.exact import exact_neighbors
from graphs.weights import CONNECTED_MIN_WEIGHT, automatic_phi, gaussian_weights
from storage.errors import InputError
from storage.points import open_points

if TYPE_CHECKING:
    from distributed import Client

# The range of the widest column must lie between these for float64 to hold squared distances.
LEAST_RANGE, GREATEST_RANGE = 1e-140, 1e140


def knn_graph(
    points: Any,
    *,
    n_neighbors: int = 10,
    phi: float | None = None,
    connect: bool = False,
    approximate: bool = False,
    client: "Client | None" = None,
) -> Graph:
    """Join each point to its nearest neighbours, with Gaussian weights.

    There is an edge wherever either end is among the other's nearest. Of points equally far, the
    lexicographically smaller is nearer, and of identical ones the lower row. So reordering the
    rows changes the graph only by exchanging identical rows, and those are always connected.

    Parameters
    ----------
    points : (n, d) NumPy, zarr or dask array, data frame, or path
        One point in each row.
    n_neighbors : int, default 10
        Neighbours of each point, not counting itself. With too few points, all pairs are joined.
    phi : float, optional
        Weights are ``exp(-phi * distance**2)``, so 0 makes them all 1. By default it is chosen
        from the neighbour distances, and the weights do not depend on the data's units.
    connect : bool, default False
        Add the shortest edges that make the graph connected. Unless `phi` is given, also raise
        every weight to at least 1e-4, so that a large enough gamma fuses all the points.
    approximate : bool, default False
        Search with PyNNDescent, from the extra ``distsolve[approximate]``, in this process.
        It may miss some neighbours, and pays off on many points in many dimensions.
    client : distributed.Client, optional
        Spread the exact search over its workers. The graph is the same.

    Returns
    -------
    Graph
        Its edges are pairs ``i < j`` in sorted order, and its ``parameters`` say how it was built.

    Raises
    ------
    InputError
        If the points or an option cannot be used.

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
    if approximate:
        load_descent()
    values = np.ascontiguousarray(open_points(points).read_all())
    distinct = distinct_points(values)
    _check_range(distinct.points)
    n, threads = len(values), allowed_cores()

    k = min(int(n_neighbors), len(distinct.points) - 1)
    if k == 0:
        neighbors = np.empty((1, 0), np.int64)
    elif approximate:
        neighbors = approximate_neighbors(distinct.points, k, threads)
    else:
        neighbors = exact_neighbors(distinct.points, k, threads, client)
    min_weight = CONNECTED_MIN_WEIGHT if connect and phi is None else 0.0
    phi = automatic_phi(distinct.points, neighbors) if phi is None else float(phi)

    # An edge i < j is the key i n + j. Each of these arrays is about as large as the graph, so
    # each goes as soon as the next is made.
    keys = np.empty((n, min(int(n_neighbors), n - 1)), np.int64)
    _choose_rows(neighbors, distinct.rows, distinct.starts, keys)
    del neighbors
    keys = _sorted_once(keys.ravel())
    if connect:
        keys = _with_bridges(keys, distinct, threads)
    edges = _edges(keys, n)
    del keys, distinct

    parameters = {
        "n_neighbors": int(n_neighbors),
        "phi": phi,
        "min_weight": min_weight,
        "connect": bool(connect),
        "search": "approximate" if approximate else "exact",
    }
    return adopt(edges, gaussian_weights(values, edges, phi, min_weight), n, parameters)


def _check_options(n_neighbors: Any, phi: Any) -> None:
    if isinstance(n_neighbors, bool) or not isinstance(n_neighbors, Integral) or n_neighbors < 1:
        raise InputError(f"n_neighbors must be a whole number, 1 or more, not {n_neighbors!r}.")
    if phi is not None and (not isinstance(phi, Real) or not math.isfinite(phi) or phi < 0):
        raise InputError(f"phi must be a finite number, 0 or more, or None, not {phi!r}.")


def _check_range(points: Floats) -> None:
    with np.errstate(over="ignore"):
        ranges = np.ptp(points, axis=0)
    if ranges.any() and not LEAST_RANGE <= ranges.max() <= GREATEST_RANGE:
        raise InputError(
            f"The widest column, {ranges.argmax()}, has a range of {ranges.max():.3g}, and float64 "
            "cannot hold the squares of such distances. Rescale the points."
        )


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


def _edges(keys: Ints, n: int) -> Ints:
    edges = np.empty((len(keys), 2), np.int64)
    np.divmod(keys, n, out=(edges[:, 0], edges[:, 1]))
    return edges


def _with_bridges(keys: Ints, distinct: Distinct, threads: int) -> Ints:
    n, rows = len(distinct.rows), distinct.first_rows
    components = component_labels(_edges(keys, n), n)[rows]
    ends = np.sort(rows[bridges(distinct.points, components, threads)])
    added = np.sort(ends[:, 0] * n + ends[:, 1])
    return np.insert(keys, np.searchsorted(keys, added), added)
