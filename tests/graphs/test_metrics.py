import tracemalloc

import numpy as np
import pytest
import zarr
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import KNeighborsTransformer

from distsolve import InputError, knn_graph
from graphs.neighbors import metrics

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 6)) * RNG.uniform(0.1, 10, (200, 1))
PLACES = np.c_[RNG.uniform(70, 90, 200), RNG.uniform(-180, 180, 200)]
HOLED = np.where(RNG.random(X.shape) < 0.1, np.nan, X)


def check(graph, distances, k=5):
    """The union of each row's k nearest, with the default weights."""
    distances = distances + np.diag(np.full(len(distances), np.inf))
    reaches = np.sort(distances, axis=1)[:, k - 1]
    chosen = distances <= reaches[:, None]
    edges = np.argwhere(np.triu(chosen | chosen.T))
    np.testing.assert_array_equal(graph.edges, edges)
    weights = np.exp(-6 * distances[*edges.T] ** 2 / (reaches[edges] ** 2).sum(axis=1))
    np.testing.assert_allclose(graph.weights, weights, rtol=1e-6)


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr(metrics, "DENSE_BYTES", 0)
    monkeypatch.setattr(metrics, "DENSE_FACTOR", 0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "correlation"])
def test_matches_scikit_learn(always_sparse, metric, form):
    distances = pairwise_distances(X, metric=metric)
    distances = np.sqrt(2 * distances) if metric == "cosine" else distances
    check(knn_graph(form(X), n_neighbors=5, metric=metric), distances)


def test_a_function_of_two_rows():
    graph = knn_graph(X[:40], n_neighbors=5, metric=lambda a, b: abs(a - b).max())
    check(graph, pairwise_distances(X[:40], metric="chebyshev"))


def test_missing_values_are_compared_by_what_rows_share():
    graph = knn_graph(HOLED, n_neighbors=5, missing="mask")
    check(graph, pairwise_distances(HOLED, metric="nan_euclidean"))


def test_latitude_and_longitude_around_a_pole():
    angles = pairwise_distances(np.radians(PLACES), metric="haversine")
    check(knn_graph(PLACES, n_neighbors=5, metric="haversine"), 2 * np.sin(angles / 2))
    # A degree along a meridian is 111.19 km.
    graph = knn_graph([[50, 8], [51, 8]], phi=1e-4, metric="haversine")
    assert graph.weights[0] == pytest.approx(np.exp(-1e-4 * 111.19**2), 1e-3)
    with pytest.raises(InputError, match="latitude, then longitude, in degrees: row 1 has -122"):
        knn_graph([[8, 50], [-122, 47]], metric="haversine")
    with pytest.warns(UserWarning, match="as small as radians"):
        knn_graph(np.radians(PLACES), metric="haversine")


@pytest.mark.parametrize(
    "given", [pairwise_distances, KNeighborsTransformer(n_neighbors=8).fit_transform]
)
def test_precomputed_distances(given):
    check(knn_graph(given(X), n_neighbors=5, metric="precomputed"), pairwise_distances(X))


def test_a_stored_zero_is_a_copy():
    distances = KNeighborsTransformer(n_neighbors=1).fit_transform([[0], [0], [5], [6]])
    graph = knn_graph(distances, phi=1, metric="precomputed")
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [2, 3]], [1, np.exp(-1)])


def test_a_search_of_all_pairs_connects_as_the_others_do(always_sparse):
    points = X + 100 * (np.arange(200) % 7)[:, None] ** 2
    graph = knn_graph(sparse.csr_array(points), n_neighbors=3, connect=True)
    np.testing.assert_array_equal(graph.edges, knn_graph(points, n_neighbors=3, connect=True).edges)
    assert (
        connected_components(sparse.coo_array((graph.weights, graph.edges.T), (200, 200)))[0] == 1
    )


def test_cosine_on_workers_from_a_store(client, tmp_path, monkeypatch):
    monkeypatch.setattr("graphs.neighbors.team.CLUSTER_FROM", 0)
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(50, 6))
    graph = knn_graph(tmp_path / "x.zarr", n_neighbors=5, metric="cosine", client=client)
    check(graph, np.sqrt(2 * pairwise_distances(X, metric="cosine")))


def test_sparse_points_are_not_made_dense():
    rng, n, d = np.random.default_rng(0), 2000, 200_000
    entries = np.arange(n).repeat(20), rng.integers(0, d, 20 * n)
    points = sparse.csr_array((rng.random(20 * n), entries), (n, d))
    knn_graph(points[:50], metric="cosine")
    tracemalloc.start()
    knn_graph(points, metric="cosine")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * d / 10


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (X, {"metric": "cosinus"}, "metric must be one of euclidean"),
        (X * (np.arange(200) != 7)[:, None], {"metric": "cosine"}, "row 7 is all zero"),
        (X, {"metric": "haversine"}, "not 6 column"),
        (X, {"metric": "precomputed"}, "must be square"),
        (X[:6], {"metric": "precomputed"}, "is negative"),
        (abs(X[:6]), {"metric": "precomputed", "connect": True}, "connect needs the points"),
        (HOLED, {"metric": "manhattan", "missing": "mask"}, "euclidean or cosine"),
    ],
)
def test_refusals(points, options, message):
    with pytest.raises(InputError, match=message):
        knn_graph(points, **options)
