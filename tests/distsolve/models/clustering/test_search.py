import json
import warnings
from functools import partial

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score

import distsolve
from distsolve import ClusterCountWarning, Graph, InputError
from distsolve._cli import main
from distsolve._models.clustering import quotient
from distsolve._runtime.job import Job

pytestmark = pytest.mark.filterwarnings("error")

# test_learning.py has the search that learns weights.
ConvexClustering = partial(distsolve.ConvexClustering, learn_weights=False)


def blobs(n=300, centres=((0, 0), (10, 0), (0, 12), (25, 25)), seed=0):
    return make_blobs(n, centers=np.array(centres, float), random_state=seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("quotients", [True, False])
def test_every_count_that_a_dense_path_shows_is_found(seed, quotients, monkeypatch):
    if not quotients:
        monkeypatch.setattr(quotient.Quotient, "of", lambda *_: None)
    points = np.random.default_rng(seed).normal(size=(30, 2))
    graph = distsolve.knn_graph(points, n_neighbors=4, connect=True)
    path = distsolve.solve_path(points, graph, np.geomspace(0.02, 30, 120), tol=1e-10)
    counts = np.unique(path.n_clusters)
    assert len(counts) > 12
    for count in counts[seed % 2 :: 2].tolist():
        model = ConvexClustering(n_clusters=count).fit(points, graph=graph)
        again = distsolve.solve(points, graph, model.gamma_, tol=1e-11)
        assert model.n_clusters_ == count
        assert model.objective_ == pytest.approx(again.objective, rel=1e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_components_are_joined_only_where_needed(count, verify):
    points, truth = blobs()
    model = ConvexClustering(n_clusters=count).fit(points)
    assert model.n_clusters_ == count
    assert ("bridges" in model.graph_.parameters) == (count < 4)
    assert all(len(set(model.labels_[truth == blob])) == 1 for blob in range(4))
    assert count != 2 or adjusted_rand_score(truth == 3, model.labels_) == 1
    verify(points, model.result_)


@pytest.mark.parametrize("graph", [sparse.csr_array((60, 60)), Graph([(0, 1)], [1e-300], 60), None])
def test_a_graph_that_holds_nothing_together_still_gives_the_count(graph):
    points, truth = blobs(60, [(0, 0), (30, 0), (0, 50)])
    with pytest.warns(RuntimeWarning) if graph is None else np.errstate():
        model = ConvexClustering(n_clusters=3, phi=1e9).fit(points, graph=graph)
    assert adjusted_rand_score(truth, model.labels_) == 1


def test_a_count_that_cannot_be_had_gives_the_nearest_and_says_so():
    # By symmetry, the four pairs of this square's corners fuse at once, and then all four do.
    corners = np.array([(1.0, 1), (1, -1), (-1, -1), (-1, 1)])
    points = np.vstack([corners, 1.1 * corners])
    graph = Graph(
        [(k, (k + 1) % 4) for k in range(4)] + [(k, k + 4) for k in range(4)], [0.1] * 4 + [1] * 4
    )
    for asked, nearest in [(2, 1), (3, 4), (5, 4), (7, 8)]:
        with pytest.warns(
            ClusterCountWarning, match=f"found {nearest} .* {asked} asked .* same gamma"
        ):
            assert ConvexClustering(n_clusters=asked).fit(points, graph).n_clusters_ == nearest
    with pytest.warns(ClusterCountWarning, match="only 8 distinct points"):
        assert ConvexClustering(n_clusters=9).fit(np.tile(points, (2, 1))).n_clusters_ == 8


@pytest.mark.parametrize("points", [[[3.0]], [[3.0]] * 40, [[0.0], [1.0]], np.eye(3)])
@pytest.mark.parametrize("count", [None, 1])
def test_data_with_no_structure_is_one_cluster_or_its_points(points, count):
    model = ConvexClustering(n_clusters=count).fit(points)
    assert model.n_clusters_ == (2 if count is None and len(points) == 2 else 1)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_most_persistent_clustering_is_the_obvious_one(count):
    points, truth = blobs(400, [(12 * k, 7 * (k % 2)) for k in range(count)], seed=count)
    assert adjusted_rand_score(truth, ConvexClustering().fit_predict(points)) == 1


def test_the_most_persistent_count_is_that_of_a_dense_path():
    points = np.random.default_rng(4).normal(size=(100, 2)) * [3, 1]
    model = ConvexClustering().fit(points)
    path = distsolve.solve_path(points, model.graph_, np.geomspace(0.3, 300, 200), tol=1e-9)
    lives = np.bincount(path.n_clusters)[:11]
    assert lives[model.n_clusters_] >= lives[2:].max() - 2 > 3


def test_strays_do_not_use_up_the_clusters():
    points, truth = make_moons(400, noise=0.05, random_state=0)
    far = np.random.default_rng(0).normal(size=(12, 2)) + [4e4, 0]
    points = np.vstack([far, points, [[0, 1e7]]])
    assert (
        adjusted_rand_score(truth, ConvexClustering(n_clusters=2).fit_predict(points)[12:-1]) < 0.1
    )
    model = ConvexClustering(n_clusters=2, min_cluster_size=20).fit(points)
    assert adjusted_rand_score(truth, model.labels_[12:-1]) == 1
    assert model.labels_[:13].tolist() == [-1] * 12 + [0]
    assert (model.n_clusters_, len(model.cluster_centers_)) == (2, 2)
    assert np.array_equal(model.cluster_centers_[model.labels_[12:-1]], model.centroids_[12:-1])
    assert model.predict(far).min() >= 0


def test_a_least_size_that_too_few_clusters_reach_is_reported():
    with pytest.warns(ClusterCountWarning, match="found 1 .* of 200 points or more"):
        ConvexClustering(n_clusters=2, min_cluster_size=200).fit(blobs()[0])
    with pytest.raises(InputError, match="min_cluster_size is 400"):
        ConvexClustering(min_cluster_size=400).fit(blobs()[0])


@pytest.mark.parametrize(
    "settings",
    [{}, {"n_clusters": 3}, {"n_clusters": 25}, {"gamma": 0.05}, {"gamma": 0.05, "phi": 0}],
)
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("learn", [False, None])
def test_identical_rows_share_a_label(settings, norm, learn, verify):
    distinct, truth = blobs(45, [(0, 0), (15, 0), (0, 15)])
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.repeat(np.arange(45), [300, *rng.integers(1, 25, 44)]))
    model = ConvexClustering(norm=norm, learn_weights=learn, **settings).fit(distinct[rows])
    assert len(set(zip(rows, model.labels_, strict=True))) == 45
    assert settings.get("n_clusters") != 3 or adjusted_rand_score(truth[rows], model.labels_) == 1
    verify(distinct[rows], model.result_)


def test_copies_are_not_tied_across_a_given_graph():
    points, pairs = [[-9.0], [0.0], [-0.0], [9.0]], Graph([(0, 1), (2, 3)], [1, 2])
    assert ConvexClustering(gamma=1).fit(points, pairs).n_clusters_ == 4
    assert ConvexClustering(n_clusters=2).fit_predict(points, graph=pairs).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("unit", [1e-9, 1e7])
@pytest.mark.parametrize("learn", [False, True])
def test_units_and_row_order_change_nothing(unit, learn):
    points, _ = blobs(300, [(0, 0), (4, 0), (0, 5)])
    order = np.random.default_rng(0).permutation(300)
    plain = ConvexClustering(n_clusters=3, learn_weights=learn).fit_predict(points)
    moved = ConvexClustering(n_clusters=3, learn_weights=learn).fit_predict(
        (points[order] + 100) * unit
    )
    assert adjusted_rand_score(plain[order], moved) == 1


def test_a_search_resumes_without_repeating_its_solves(tmp_path, monkeypatch):
    points, solved, real = blobs(300, [(0, 0), (4, 0), (0, 5)])[0], [], Job.solve
    monkeypatch.setattr(quotient.Quotient, "of", lambda *_: None)

    def solve_job(job, gamma, aim):
        solved.append(gamma)
        if len(solved) == stop:
            raise KeyboardInterrupt
        return real(job, gamma, aim)

    monkeypatch.setattr(Job, "solve", solve_job)
    stop, model = 3, ConvexClustering(n_clusters=6, out=tmp_path / "r.zarr", resume=True)
    with pytest.raises(KeyboardInterrupt):
        model.fit(points)
    assert model.fit(points).n_clusters_ == 6
    assert solved[3] == solved[2]
    assert not set(solved[:2]) & set(solved[2:])
    with pytest.raises(InputError, match="n_clusters"):
        model.set_params(n_clusters=5).fit(points)


@pytest.mark.parametrize(
    ("flags", "facts"),
    [
        ("--clusters 4", {"n_clusters": 4, "n_clusters_asked": 4}),
        ("", {"n_clusters": 4}),
        ("--gamma 0 --min-cluster-size 2", {"n_clusters": 1, "n_strays": 299}),
        ("--clusters 301", {"n_clusters": 300, "n_clusters_asked": 301}),
    ],
)
def test_the_command_line_searches(flags, facts, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("default", ClusterCountWarning)
    points = blobs()[0]
    np.save("p.npy", np.vstack([points, points[:1]]))
    assert main(f"cluster p.npy {flags} --out r.zarr --labels l.csv --json".split()) == 0
    out, err = capsys.readouterr()
    assert facts.items() <= json.loads(out).items()
    assert ("the nearest to the 301" in err) == ("301" in flags)
    stored = distsolve.open_result("r.zarr")
    assert stored.labels.tolist() == np.loadtxt("l.csv", skiprows=1).tolist()
    assert stored.n_clusters == facts["n_clusters"]
    assert main(["plot", "r.zarr", "--out", "r.png"]) == 0
