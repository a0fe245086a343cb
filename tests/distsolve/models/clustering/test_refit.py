import pickle
import shutil

import numpy as np
import pytest
import zarr
from sklearn.datasets import make_blobs

from distsolve import ConvexClustering, open_result, solve

POINTS, _ = make_blobs(240, 3, centers=4, cluster_std=2.5, random_state=0)
MASSES = np.random.default_rng(0).uniform(0.1, 10, 240)


@pytest.mark.parametrize("masses", [None, MASSES], ids=["plain", "weighted"])
@pytest.mark.parametrize("count", [1, 4, 30])
def test_it_is_the_optimum_with_no_step(verify, optimum, count, masses):
    model = ConvexClustering(n_clusters=count).fit(POINTS, sample_weight=masses)
    assert [(line.stage, line.steps) for line in model.result_.history] == [("start", 0)]
    assert model.n_clusters_ == count
    verify(POINTS, model.result_, masses, tol=1e-12)
    value, _ = optimum(POINTS, model.graph_, model.gamma_, masses=masses)
    assert model.objective_ == pytest.approx(value, rel=1e-6)


def test_workers_and_many_blocks_certify_it_too(client, verify):
    points = np.vstack([POINTS, POINTS[:20]]) + 1e6
    model = ConvexClustering(n_clusters=4, client=client, n_blocks=5).fit(points)
    assert len(model.result_.history) == 1
    verify(points, model.result_)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_solver_finds_the_same(norm, verify):
    known = ConvexClustering(n_clusters=4, norm=norm).fit(POINTS)
    verify(POINTS, known.result_, tol=1e-12)
    solved = solve(POINTS, known.graph_, known.gamma_, norm=norm)
    np.testing.assert_array_equal(solved.labels, known.labels_)
    assert solved.objective == pytest.approx(known.objective_, rel=1e-6)
    means = [POINTS[known.labels_ == k].mean(axis=0) for k in range(4)]
    np.testing.assert_allclose(known.cluster_centers_, means)
    assert (known.graph_.weights > 0).all()


@pytest.mark.parametrize("stored", [False, True])
def test_arrays_that_are_made_in_pieces_are_the_same(stored, client, tmp_path, monkeypatch):
    expected = ConvexClustering(n_clusters=4).fit(POINTS, sample_weight=MASSES).result_
    monkeypatch.setattr("distsolve._runtime.layout.loading.EAGER_BYTES", 0)
    monkeypatch.setattr("storage.arrays.runs.RUN_VALUES", 90)
    monkeypatch.setattr("storage.arrays.chunks.CHUNK_BYTES", 256)
    zarr.create_array(source := tmp_path / "x.zarr", data=POINTS, chunks=(50, 3))
    out = tmp_path / "r.zarr" if stored else None
    model = ConvexClustering(n_clusters=4, client=client, scratch=tmp_path, out=out)
    result = model.fit(source, sample_weight=MASSES).result_
    shutil.rmtree(source)
    for found in (open_result(out) if stored else result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(found.dual, expected.dual, atol=1e-12)
        np.testing.assert_allclose(found.centroids, expected.centroids)
        np.testing.assert_allclose(found.graph.weights, expected.graph.weights)
        np.testing.assert_array_equal(found.graph.edges, expected.graph.edges)
        np.testing.assert_array_equal(found._typical, expected._typical)


def test_typical_rows_are_the_nearest_to_each_centre():
    model = ConvexClustering(n_clusters=4).fit(POINTS)
    distances = np.linalg.norm(POINTS - model.centroids_, axis=1)
    for k, rows in enumerate(model.result_._typical):
        own = np.flatnonzero(model.labels_ == k)
        assert rows.tolist() == own[distances[own].argsort()[:3]].tolist()


def test_a_few_huge_points_do_not_hide_the_groups_near_the_origin():
    points = np.random.default_rng(2).standard_cauchy((3000, 2)) ** 3
    assert ConvexClustering(n_clusters=10).fit(points).n_clusters_ == 10
