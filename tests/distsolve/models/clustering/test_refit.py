import numpy as np
import pytest
from sklearn.datasets import make_blobs

from distsolve import ConvexClustering
from distsolve._models.clustering.cut import refit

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


def test_the_solver_finds_the_same_where_there_is_no_room(monkeypatch, verify):
    known = ConvexClustering(n_clusters=4).fit(POINTS)
    monkeypatch.setattr(refit, "MOST_BYTES", 0)
    solved = ConvexClustering(n_clusters=4).fit(POINTS)
    assert solved.result_.history[0].steps > 0
    np.testing.assert_array_equal(solved.labels_, known.labels_)
    assert solved.objective_ == pytest.approx(known.objective_, rel=1e-6)


def test_a_few_huge_points_do_not_hide_the_groups_near_the_origin():
    points = np.random.default_rng(2).standard_cauchy((3000, 2)) ** 3
    assert ConvexClustering(n_clusters=10).fit(points).n_clusters_ == 10
