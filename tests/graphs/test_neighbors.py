from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from graphs.datasets import shells
from graphs.neighbors.knn import knn_graph
from storage.errors import InputError


def normal(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def lattice(n, d, levels=4):
    """Full of tied distances and, for small d, of repeated rows."""
    return np.random.default_rng(0).integers(-1, levels - 1, (n, d)).astype(float)


def clumps(count, size, d, spread=1e-3):
    return np.repeat(normal(count, d, seed=1), size, axis=0) + spread * normal(count * size, d)


def brute_force(points, k):
    """The documented rule, applied to the full distance matrix."""
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    by_value = np.lexsort(points.T[::-1])
    ranked = by_value[np.argsort(squared[:, by_value], axis=1, kind="stable")]
    chosen = np.zeros(squared.shape, bool)
    np.put_along_axis(chosen, ranked[:, : min(k, len(points) - 1)], True, axis=1)
    return np.argwhere(np.triu(chosen | chosen.T))


def components(graph):
    links = sparse.coo_array((graph.weights, graph.edges.T), shape=(graph.n_nodes,) * 2)
    return connected_components(links > 0, directed=False)


def edge_set(graph):
    return set(map(tuple, graph.edges.tolist()))


POINT_SETS = {
    "line": normal(300, 1),
    "space": normal(1500, 3),
    "wide": normal(1100, 40),
    "very wide": normal(150, 1000),
    "repeats": lattice(900, 2),
    "grid": np.indices((9, 9, 9)).reshape(3, -1).T * 1.0,
    "wide ties": lattice(1100, 12, levels=2),
    "equidistant": np.eye(60),
    "constant column": np.column_stack([np.ones(200), normal(200, 2)]),
    "offset": normal(400, 3) + 1e9,
    "wide offset": normal(600, 20) + 1e9,
    "wide and tiny": normal(600, 20) * 1e-100,
    "wide and huge": normal(600, 20) * 1e100,
    "wide clumps": clumps(3, 400, 20, spread=1e-5),
    "wide clumps beyond float64 products": clumps(3, 200, 20, spread=1e-10),
    "wide outlier": np.vstack([normal(600, 20), np.full((1, 20), 1e40)]),
    "wide fill values": np.where(normal(900, 12, seed=2) > 2.3, 9.97e36, normal(900, 12)),
    "wide rows of every size": normal(900, 12) * 10 ** (15 * normal(900, 1, seed=3)),
    "wide surface": np.sin(normal(2000, 2) @ normal(2, 11, seed=1)),
    "one point": normal(1, 3),
    "fewer points than neighbours": normal(4, 30),
    "all equal": np.ones((30, 2)),
}


@pytest.mark.parametrize("name", POINT_SETS)
def test_edges_match_brute_force(name):
    points = POINT_SETS[name]
    graph = knn_graph(points, phi=0)
    assert graph.n_nodes == len(points)
    assert np.array_equal(graph.edges, brute_force(points, 10))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 70), st.sampled_from([1, 2, 3, 9])),
        elements=st.sampled_from([-2, -1, -0.0, 0.0, 0.5, 1, 256]),
    ),
    st.integers(1, 12),
)
def test_ties_follow_the_rule_and_connect_leaves_one_component(points, k):
    assert np.array_equal(knn_graph(points, n_neighbors=k, phi=0).edges, brute_force(points, k))
    assert components(knn_graph(points, n_neighbors=k, connect=True))[0] == 1


def test_shells_give_the_graph_that_the_known_optima_refer_to():
    points = shells(2000)[0]
    graph = knn_graph(points, phi=0.5)
    assert len(graph.edges) == 11_911
    squared = cdist(points, points, "sqeuclidean")[tuple(graph.edges.T)]
    np.testing.assert_allclose(graph.weights, np.exp(-0.5 * squared), rtol=1e-14)
    assert graph.parameters == {
        "n_neighbors": 10,
        "phi": 0.5,
        "min_weight": 0.0,
        "connect": False,
        "search": "exact",
    }


@pytest.mark.parametrize("name", ["grid", "wide ties", "repeats"])
def test_row_order_only_exchanges_identical_rows(name):
    def by_value(points):
        graph = knn_graph(points, n_neighbors=2, connect=True)
        ends = np.sort(np.unique(points, axis=0, return_inverse=True)[1][graph.edges])
        return sorted(zip(ends.tolist(), graph.weights.tolist(), strict=True))

    points = POINT_SETS[name]
    assert by_value(points) == by_value(np.random.default_rng(1).permutation(points))


def test_copies_of_a_row_are_connected_when_nearly_all_rows_are_repeats():
    points = lattice(50_000, 2)
    count, labels = components(knn_graph(points, n_neighbors=1))
    assert count == len(np.unique(points, axis=0)) == 16
    assert len(np.unique(np.column_stack([points, labels]), axis=0)) == 16


@pytest.mark.parametrize(
    "setting",
    [
        {"regions.TREE_COLUMNS": 100},
        {"search.cells.BATCH": 37},
        {"division.CELL_SIZE": 3},
        {"division.CELL_SIZE": 10**6, "division.LARGEST_CELL": 33},
        {"search.products.RUN": 1},
    ],
    ids=str,
)
def test_the_choice_of_search_and_its_cells_do_not_matter(monkeypatch, setting):
    points = lattice(700, 12, levels=2) * 0.1
    expected = knn_graph(points).edges
    for name, value in setting.items():
        monkeypatch.setattr(f"graphs.neighbors.{name}", value)
    assert np.array_equal(knn_graph(points).edges, expected)


def test_few_points_are_not_sent_to_workers():
    points, takes_no_tasks = POINT_SETS["grid"], SimpleNamespace(nthreads=lambda: {"worker": 1})
    assert np.array_equal(knn_graph(points, client=takes_no_tasks).edges, brute_force(points, 10))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_other_number_types_and_layouts(dtype):
    points = (lattice(200, 3, levels=200) + 1).astype(dtype, order="F")
    assert np.array_equal(knn_graph(points).edges, brute_force(points.astype(float), 10))


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_default_weights_ignore_units_and_origin(unit, offset):
    points = normal(300, 3)
    plain, moved = knn_graph(points), knn_graph(points * unit + offset)
    assert np.array_equal(plain.edges, moved.edges)
    np.testing.assert_allclose(moved.weights, plain.weights, atol=1e-5)


def test_default_weights_are_scaled_by_each_end_s_furthest_neighbour():
    points = normal(300, 2) ** 3
    graph, distances = knn_graph(points, n_neighbors=4), cdist(points, points)
    reaches = np.sort(distances, axis=1)[:, 4]
    expected = np.exp(
        -6 * distances[tuple(graph.edges.T)] ** 2 / (reaches[graph.edges] ** 2).sum(1)
    )
    np.testing.assert_allclose(graph.weights, expected, rtol=1e-12)


def test_default_weights_withstand_repeats_and_outliers():
    points = np.vstack([np.repeat(normal(200, 2), 3, axis=0), 1e9 * normal(5, 2)])
    assert knn_graph(points).weights.min() >= np.exp(-6) * (1 - 1e-12)
    assert (knn_graph(np.ones((30, 2))).weights == 1).all()


def test_underflow_is_counted_and_the_suggested_phi_cures_it():
    points = [[0], [1], [101]]
    with pytest.warns(RuntimeWarning, match=r"1 of 2 edge weights .* phi=0\.04 or less") as caught:
        graph = knn_graph(points, n_neighbors=1, phi=1)
    assert caught[0].filename == __file__
    assert graph.weights.tolist() == [np.exp(-1.0), 0]
    assert knn_graph(points, n_neighbors=1, phi=0.04).weights.all()


@pytest.mark.parametrize(
    "points",
    [clumps(200, 5, 2), clumps(40, 30, 20), normal(900, 3), lattice(600, 2, levels=12)],
    ids=["clumps", "wide clumps", "cloud", "ties"],
)
def test_connect_adds_a_minimum_spanning_tree_between_components(points):
    apart = knn_graph(points, n_neighbors=2, phi=0)
    joined = knn_graph(points, n_neighbors=2, connect=True)
    count, labels = components(apart)
    added = np.array(sorted(edge_set(joined) - edge_set(apart)))
    assert count > 1
    assert components(joined)[0] == 1
    assert len(added) == len(joined.edges) - len(apart.edges) == count - 1
    assert joined.edges.tolist() == sorted(np.sort(joined.edges).tolist())
    assert joined.weights.min() >= joined.parameters["min_weight"] == 1e-4
    distances, between = cdist(points, points), np.full((count, count), np.inf)
    np.minimum.at(between, (labels[:, None], labels), distances)
    assert distances[tuple(added.T)].sum() == pytest.approx(minimum_spanning_tree(between).sum())


def test_a_given_phi_also_weighs_the_bridges():
    graph = knn_graph([[0], [1], [11], [12]], n_neighbors=1, phi=1, connect=True)
    np.testing.assert_allclose(graph.weights, np.exp([-1, -100, -1]))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0], [1]], {"n_neighbors": 0}, "n_neighbors"),
        ([[0], [1]], {"n_neighbors": 2.5}, "n_neighbors"),
        ([[0], [1]], {"approximate": "auto"}, "approximate must be"),
        ([[0], [1]], {"phi": -1}, "phi"),
        ([[0], [1]], {"phi": np.nan}, "phi"),
        ([[0], [1]], {"phi": "auto"}, "phi"),
        ([[0], [1]], {"client": SimpleNamespace(nthreads=dict)}, "no workers"),
        ([[0, 1], [1, np.nan]], {}, "(?i)row 1"),
        ([[0, -1e308], [1, 1e308]], {}, "column, 1,.* Rescale"),
        ([[0], [1e-200]], {}, "Rescale"),
    ],
)
def test_bad_input_is_named(points, options, message):
    with pytest.raises(InputError, match=message):
        knn_graph(np.array(points), **options)
