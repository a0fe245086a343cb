import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from distsolve import InputError, knn_graph
from graphs.neighbors import lists, pipeline, plan, recall, team
from graphs.neighbors.knn import build_graph
from graphs.neighbors.search.probes import Probing
from storage.tables.points import write_points


def groups(n=8000, d=24, seed=0):
    """Overlapping Gaussians that each spread in six directions."""
    rng = np.random.default_rng(seed)
    own, axes = rng.integers(8, size=n), rng.normal(size=(8, 6, d))
    return rng.normal(size=(8, d))[own] + np.einsum(
        "ia,iad->id", rng.normal(size=(n, 6)), axes[own]
    )


POINTS = groups()


def true_recall(points, graph, k=10):
    """The share of every fourth point's k nearest to which it has an edge, by brute force."""
    rows = np.arange(0, len(points), 4)
    nearest = np.argsort(cdist(points[rows], points), axis=1)[:, 1 : k + 1]
    edges = np.asarray(graph.edges)
    links = sparse.csr_array((np.ones(len(edges)), edges.T), (len(points),) * 2)
    return (links + links.T)[rows.repeat(k), nearest.ravel()].mean()


def same(a, b):
    np.testing.assert_array_equal(a.edges, b.edges)
    np.testing.assert_array_equal(a.weights, b.weights)
    assert a.parameters == b.parameters


@pytest.fixture(scope="module")
def graph():
    return knn_graph(POINTS, approximate=True)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "MOST_ROWS", 700)
    monkeypatch.setattr(plan.Needs, "held", lambda *_: 10**13)
    monkeypatch.setattr(team, "WIDE_CLUSTER_FROM", 2)


def filled(points):
    points = points.copy()
    points[np.random.default_rng(0).random(points.shape) < 1e-4] = 9.97e36
    return points


@pytest.mark.parametrize(
    ("points", "k"),
    [
        (POINTS, 10),
        (POINTS, 30),
        (POINTS + 1e9, 10),
        (POINTS * 1e-100, 10),
        (filled(POINTS), 10),
        (POINTS + 1e7 * (np.arange(8000) % 3)[:, None], 10),
    ],
    ids=["plain", "long lists", "offset", "tiny", "fill values", "far apart"],
)
def test_recall_is_reached_and_reported(points, k):
    graph = knn_graph(points, n_neighbors=k, approximate=True)
    found = true_recall(points, graph, k)
    assert graph.parameters["search"] == "approximate"
    assert 0.98 <= found < 1
    assert graph.parameters["recall"] == pytest.approx(found, abs=0.01)


def test_cosine():
    points = POINTS * np.random.default_rng(0).uniform(0.1, 10, (len(POINTS), 1))
    graph = knn_graph(points, metric="cosine", approximate=True)
    assert graph.parameters["search"] == "approximate"
    assert true_recall(points / np.linalg.norm(points, axis=1)[:, None], graph) >= 0.98


def test_weights_are_those_of_the_true_distances():
    graph = knn_graph(POINTS, phi=0.01, approximate=True)
    squared = (np.diff(POINTS[graph.edges], axis=1) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(graph.weights, np.exp(-0.01 * squared), rtol=1e-13)


@pytest.mark.parametrize("where", ["one thread", "limit", "workers", "no shared folder"])
def test_the_graph_is_the_same_wherever_it_is_built(
    graph, small_blocks, client, monkeypatch, tmp_path, where
):
    write_points(source := tmp_path / "points.zarr", POINTS)
    options = {"memory_limit": "1TB"} if where == "limit" else {"client": client}
    if where == "one thread":
        monkeypatch.setattr(team, "allowed_cores", lambda: 1)
        monkeypatch.setattr("graphs.neighbors.search.cells.MOST_PROBES", 2000)
        options = {}
    if where == "no shared folder":
        monkeypatch.setattr(team, "shared_scratch", lambda *_: None)
    same(knn_graph(source, approximate=True, **options), graph)


def test_the_order_of_the_rows_does_not_matter(graph):
    order = np.random.default_rng(0).permutation(len(POINTS))
    edges = np.sort(order[knn_graph(POINTS[order], approximate=True).edges])
    np.testing.assert_array_equal(np.unique(edges, axis=0), graph.edges)


def test_copies_choose_each_other_and_connect_leaves_one_component():
    points = np.vstack([POINTS, POINTS[:500], POINTS[:300] + 1000])
    graph = knn_graph(points, approximate=True, connect=True)
    links = sparse.csr_array((graph.weights, graph.edges.T), (len(points),) * 2)
    assert graph.parameters["search"] == "approximate"
    assert (links[np.arange(500), 8000 + np.arange(500)] == 1).all()
    assert sparse.csgraph.connected_components(links)[0] == 1


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (np.random.default_rng(0).normal(size=(6000, 40)), {}),
        (POINTS[:, :3], {}),
        (POINTS[:100], {}),
        (POINTS[np.arange(5000) % 20], {}),
        (POINTS[:500], {"metric": "manhattan"}),
    ],
    ids=["no structure", "narrow", "few", "few distinct", "another metric"],
)
def test_it_is_exact_where_it_would_gain_nothing(points, options):
    graph, exact = knn_graph(points, approximate=True, **options), knn_graph(points, **options)
    assert graph.parameters == exact.parameters | {"search": "exact", "recall": 1.0}
    np.testing.assert_array_equal(graph.edges, exact.edges)


def test_left_open_it_is_approximate_only_for_much_work(monkeypatch):
    points = groups(20_000)
    assert knn_graph(points, approximate=None).parameters["search"] == "exact"
    monkeypatch.setattr(recall, "LEAST_WORK", 1e9)
    assert knn_graph(points, approximate=None).parameters["search"] == "approximate"


def test_it_searches_further_if_its_plan_falls_short(monkeypatch):
    plans = []

    def too_little_at_first(*arguments):
        plans.append(recall.planned(*arguments) if plans else Probing(2, 1))
        return plans[-1]

    monkeypatch.setattr(pipeline, "planned", too_little_at_first)
    assert true_recall(POINTS, knn_graph(POINTS, approximate=True)) >= 0.98
    assert len(plans) == 2


def test_lists_that_the_probed_cells_cannot_fill_are_completed(monkeypatch):
    monkeypatch.setattr(pipeline, "planned", lambda *_: Probing(1, 1))
    monkeypatch.setattr(pipeline, "LEAST_RECALL", 0)
    graph = knn_graph(POINTS[:3000], n_neighbors=300, approximate=True)
    assert graph.parameters["search"] == "approximate"
    assert np.bincount(graph.edges.ravel()).min() >= 300


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN at row 432"), (1e200, "Rescale")])
def test_bad_points_get_the_exact_search_s_errors(value, message):
    points = POINTS.copy()
    points[432, 1] = value
    with pytest.raises(InputError, match=message):
        knn_graph(points, approximate=True)


def test_a_limit_that_is_too_small_is_refused():
    with pytest.raises(InputError, match=r"8,000 points .* needs \d+ MB"):
        knn_graph(POINTS, approximate=True, memory_limit="50MB")


def test_saved_lists_are_not_searched_again_by_other_blocks(graph, monkeypatch, tmp_path):
    same(build_graph(POINTS, approximate=True, progress=lambda: tmp_path), graph)
    lost, damaged, *kept = sorted(tmp_path.iterdir())
    missing = sum(len(np.load(file)["rows"]) for file in (lost, damaged))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:500] + bytes(8) + damaged.read_bytes()[508:])
    searched = []
    monkeypatch.setattr(lists, "_save", lambda found, file: searched.append(len(found.rows)))
    monkeypatch.setattr(plan, "MOST_ROWS", 700)
    same(build_graph(POINTS, approximate=True, progress=lambda: tmp_path), graph)
    assert kept
    assert sum(searched) == missing
