import numpy as np
import pytest

import distsolve
from distsolve import Graph, InputError, knn_graph, solve, solve_path
from graphs.datasets import half_moons, shells


@pytest.fixture(scope="module")
def moons():
    points, _ = half_moons(1000)
    return points, knn_graph(points, connect=True)


@pytest.mark.parametrize("n_blocks", [1, 3])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_automatic_path_runs_from_no_fusion_to_full_fusion(norm, n_blocks, verify):
    points, _ = shells(600)
    masses = np.random.default_rng(0).uniform(0.5, 2, len(points))
    path = solve_path(points, knn_graph(points), norm=norm, sample_weight=masses, n_blocks=n_blocks)
    assert len(path) == 20
    assert (np.diff(path.gammas) > 0).all()
    assert (path[0].n_clusters, path[-1].n_clusters) == (600, 1)
    assert path[-3].n_clusters > 1
    assert len(set(path.n_clusters)) >= 8
    for result in path:
        verify(points, result, masses)
    assert any(line.stage == "contracted" for result in path for line in result.history)


def test_an_outlier_does_not_use_up_the_grid():
    points = np.concatenate([half_moons(500)[0], [[12.0, 0.0]]])
    path = solve_path(points, knn_graph(points, phi=1.0, connect=True))
    assert path.converged
    assert path.gammas[-1] > 1e30
    assert path[-1].n_clusters == 1
    assert len(set(path.n_clusters)) >= 10


@pytest.mark.parametrize("n_steps", [1, 2, 3])
def test_short_grids_end_with_the_components(n_steps):
    path = solve_path([0.0, 1, 5, 7, 7], Graph([(0, 1), (2, 3), (3, 4)]), n_steps=n_steps)
    assert len(path) == n_steps
    assert path[-1].labels.tolist() == [0, 0, 1, 1, 1]


def test_a_path_with_nothing_to_fuse_has_one_step():
    assert solve_path([0.0, 1], Graph([], n_nodes=2)).gammas.tolist() == [0]


@pytest.mark.parametrize("method", ["ssnal", "admm", "ama"])
def test_steps_equal_single_solves_in_any_order(method, moons, verify):
    points, graph = moons
    gammas = [0.1, 0.2, 0.2, 0.05, 0, 0.3, 30]
    path = solve_path(points, graph, gammas, method=method, n_blocks=2)
    assert path.gammas.tolist() == gammas
    for gamma, result in zip(gammas, path, strict=True):
        verify(points, result)
        assert result.objective == pytest.approx(solve(points, graph, gamma).objective, rel=2e-6)


def test_steps_after_full_fusion_cost_nothing(moons, verify):
    points, graph = moons
    path = solve_path(points, graph, [1e7, 2e7, 1e12], n_blocks=2)
    assert path.n_clusters.tolist() == [1, 1, 1]
    assert [line.steps for line in path[1].history + path[2].history] == [0, 0]
    verify(points, path[2])


def test_wide_data(verify):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(300, 60)) + rng.normal(size=(3, 60))[rng.integers(3, size=300)]
    path = solve_path(points, knn_graph(points), n_steps=12, n_blocks=2)
    assert (path[0].n_clusters, path[-1].n_clusters) == (300, 3)
    for result in path:
        verify(points, result)


def test_a_cluster_splits_as_gamma_grows(optimum, verify):
    # Two lumps of 20 points pass each other. A weak edge holds them together for a while, as
    # heavy anchors pull them in opposite directions, and then breaks.
    lumps = np.arange(40).reshape(2, 20)
    inside = [(i, j) for lump in lumps for i in lump for j in lump if i < j]
    graph = Graph([*inside, (0, 20), (1, 40), (21, 41)], [1.0] * len(inside) + [1.0, 2.0, 2.0])
    points = np.concatenate([np.full(20, -1.0), np.full(20, 1.0), [100, -100]])[:, None]
    masses = np.concatenate([np.ones(40), [1e3, 1e3]])
    gammas = [8.0, 12.0, 16.0, 30.0]
    path = solve_path(points, graph, gammas, sample_weight=masses, tol=1e-9)
    assert [result.labels[0] == result.labels[20] for result in path] == [True, True, True, False]
    assert path.n_clusters.tolist() == [3, 3, 3, 4]
    assert path[-1].history[0].stage == "contracted"
    for gamma, result in zip(gammas, path, strict=True):
        verify(points, result, masses)
        expected = optimum(points, graph, gamma, masses=masses)[1]
        np.testing.assert_allclose(result.centroids, expected, atol=1e-2)


def test_a_stored_path_is_compact_and_keeps_duals_on_request(moons, tmp_path, verify):
    points, graph = moons
    gammas = np.geomspace(0.5, 20, 8)
    held = solve_path(points, graph, gammas)
    stored = solve_path(points, graph, gammas, out=tmp_path / "p.zarr")
    np.testing.assert_array_equal(stored.gaps, held.gaps)
    np.testing.assert_array_equal(stored[3].centroids, held[3].centroids)
    assert stored[3].dual is None
    chunks = (tmp_path / "p.zarr" / "steps").glob("*/*/c/**/*")
    assert sum(file.stat().st_size for file in chunks if file.is_file()) < 8 * points.nbytes / 4

    solve_path(points, graph, gammas, out=tmp_path / "p.zarr", overwrite=True, keep_duals=True)
    verify(points, distsolve.open_result(tmp_path / "p.zarr")[3])
    assert solve_path(points, graph, [1.0], keep_duals=False)[0].dual is None


def test_steps_that_miss_the_tolerance_are_named(moons):
    with pytest.warns(distsolve.ConvergenceWarning, match="gamma = 0.5$"):
        path = solve_path(*moons, [0, 0.5], max_iter=2)
    assert [result.converged for result in path] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gammas": []}, "empty"),
        ({"gammas": [1, -2]}, r"gammas\[1\]"),
        ({"gammas": 3.0}, "sequence"),
        ({"n_steps": 0}, "n_steps"),
    ],
)
def test_bad_input(options, message, moons):
    with pytest.raises(InputError, match=message):
        solve_path(*moons, **options)
