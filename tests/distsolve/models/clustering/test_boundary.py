import numpy as np
import pytest

from distsolve import Graph, InputError, boundary_points, knn_graph, open_result, solve, solve_path


@pytest.mark.parametrize("sigma", [1, 100])
def test_they_are_the_ends_of_the_edges_with_alpha_below_one(sigma, tmp_path, monkeypatch):
    points = np.random.default_rng(0).normal(np.repeat([[0, 0], [3.5, 0]], 60, axis=0), 0.8)
    graph = knn_graph(points, phi=0.5)
    result = solve(points, graph, 3, tol=1e-10, out=tmp_path / "r.zarr")
    shifted = np.subtract(*result.centroids[graph.edges.T]) + result.dual / sigma
    alpha = 3 * graph.weights / (sigma * np.linalg.norm(shifted, axis=1))
    expected = np.unique(graph.edges[alpha < 1 - 1e-6])
    assert 0 < len(expected) < 60
    np.testing.assert_array_equal(boundary_points(result), expected)

    monkeypatch.setattr("graphs.graph.LAZY_BYTES", 0)
    monkeypatch.setattr("storage.arrays.runs.RUN_EDGES", 300)
    np.testing.assert_array_equal(boundary_points(open_result(tmp_path / "r.zarr")), expected)


def test_along_a_path_and_with_idle_edges():
    graph = Graph([(0, 1), (2, 1), (2, 3), (0, 3), (4, 4)], [1, 1, 1, 0, 1])
    path = solve_path([0.0, 1, 10, 11, 20], graph, [0.1, 2, 20])
    assert [boundary_points(step).tolist() for step in path] == [[0, 1, 2, 3], [1, 2], []]
    assert boundary_points(solve([0.0, 1], Graph([], n_nodes=2), 1)).tolist() == []
    with pytest.raises(InputError, match=r"path\[k\], not ClusterPath"):
        boundary_points(path)
