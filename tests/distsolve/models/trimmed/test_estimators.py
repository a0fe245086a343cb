import itertools
import os

import numpy as np
import pytest
import zarr
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import distsolve
from distsolve import ConvergenceWarning, Graph, InputError, NetworkTrimmedLasso, TrimmedClustering
from distsolve._models.trimmed.estimators import TrimmedEstimator
from distsolve._runtime.journal import Journal
from distsolve._runtime.options import Options


def chain(n):
    return np.c_[0 : n - 1, 1:n]


def complete(n):
    return np.column_stack(np.triu_indices(n, 1))


def between(edges, labels):
    return int((labels[edges[:, 0]] != labels[edges[:, 1]]).sum())


def steps(seed, n=1000):
    rng = np.random.default_rng(seed)
    places = np.sort(rng.integers(0, n - 60, 5)) + 10 * np.arange(1, 6)
    levels = np.r_[0, np.cumsum(rng.choice([-1, 1], 5) * rng.uniform(0.7, 2, 5))]
    return (levels[np.searchsorted(places, np.arange(n), "right")] + rng.normal(0, 0.2, n))[:, None]


def least_loss(signal, cuts):
    """By dynamic programming."""
    sums, ends = np.r_[0, signal.cumsum()], np.arange(len(signal) + 1)
    lengths = ends - ends[:, None]
    costs = np.where(lengths > 0, -((sums - sums[:, None]) ** 2) / lengths.clip(1), np.inf)
    best = costs[0]
    for _ in range(cuts):
        best = (best[:, None] + costs).min(axis=0)
    return ((signal**2).sum() + best[-1]) / 2


def two_lines(n, seed=0):
    rng = np.random.default_rng(seed)
    places, X = rng.uniform(size=(n, 2)), rng.uniform(0, 2, (n, 1))
    side = (places[:, 0] > 0.45).astype(int)
    return X, np.where(side, 2 * X[:, 0] + 1, -X[:, 0] - 1) + rng.normal(0, 0.1, n), places, side


@pytest.fixture
def configure(monkeypatch):
    """Set options of the engine that the estimators do not take."""

    def configure(**extra):
        def options(self):
            return Options(**vars(original(self)) | extra)

        monkeypatch.setattr(TrimmedEstimator, "_options", options)

    original = TrimmedEstimator._options
    return configure


@pytest.mark.parametrize("seed", range(4))
def test_five_jumps_are_placed_as_dynamic_programming_does(seed):
    signal = steps(seed)
    model = TrimmedClustering(5).fit(signal, graph=chain(1000))
    assert model.objective_ == pytest.approx(least_loss(signal, 5), rel=1e-9)
    means = np.bincount(model.labels_, signal[:, 0]) / np.bincount(model.labels_)
    np.testing.assert_allclose(model.cluster_centers_[:, 0], means, atol=1e-12)
    assert model.feasible_
    assert model.converged_
    assert model.stationarity_ <= 1e-6
    assert model.threshold_ == pytest.approx(3000 * np.abs(signal).max())
    assert model.threshold_ < model.gamma_ < 1.01 * model.threshold_


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (3e11, 0), (1, 1e7)])
def test_units_do_not_matter(scale, shift):
    signal, model = steps(0, 300), TrimmedClustering(5)
    labels = model.fit_predict(signal, graph=chain(300))
    np.testing.assert_array_equal(
        model.fit_predict(scale * signal + shift, graph=chain(300)), labels
    )


@pytest.mark.parametrize("n_blocks", [1, 3])
@pytest.mark.parametrize("dense", [False, True])
def test_blobs_are_recovered(dense, n_blocks, configure):
    configure(n_blocks=n_blocks)
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [40, 30, 20])
    X = np.array([[0, 0], [7, 0], [2, 7]])[truth] + rng.normal(size=(90, 2))
    edges = complete(90) if dense else distsolve.knn_graph(X, n_neighbors=22).edges
    model = TrimmedClustering(between(edges, truth)).fit(X, graph=edges)
    np.testing.assert_array_equal(model.labels_, truth)


@pytest.mark.parametrize(
    ("dense", "proximal", "scale"), [(False, False, 1), (False, True, 1e-8), (True, False, 1e8)]
)
def test_two_regressions_are_recovered(dense, proximal, scale):
    X, y, places, side = two_lines(80)
    edges = complete(80) if dense else distsolve.knn_graph(places).edges
    model = NetworkTrimmedLasso(between(edges, side), proximal=proximal).fit(X, scale * y, edges)
    assert adjusted_rand_score(side, model.labels_) == 1
    for own in (side == 0, side == 1):
        a = np.c_[X[own], np.ones(own.sum())]
        best = np.linalg.solve(a.T @ a + np.diag([0.01 * own.sum(), 0]), a.T @ y[own])
        np.testing.assert_allclose(model.result_.centroids[own][0] / scale, best, atol=1e-3)
    assert np.abs(model.predict(X, nodes=np.arange(80)) / scale - y).max() < 0.4


@pytest.mark.parametrize(("d", "each", "intercept"), [(1, 1, True), (3, 1, False), (2, 4, True)])
def test_the_threshold_is_corollary_10(d, each, intercept):
    rng, n = np.random.default_rng(0), 6
    X, y = rng.normal(size=(n * each, d)), rng.normal(size=n * each)
    nodes = np.tile(np.arange(n), each)
    model = NetworkTrimmedLasso(2, 0.3, intercept)
    model.fit(X, y, chain(n), nodes=nodes if each > 1 else None)
    a = np.c_[X, np.ones((len(X), int(intercept)))]
    ridge = block_diag(0.3 * np.eye(d), np.zeros((int(intercept),) * 2))
    A = np.array([a[nodes == i].T @ a[nodes == i] + ridge for i in range(n)])
    B = np.array([a[nodes == i].T @ y[nodes == i] for i in range(n)])
    own, values = np.linalg.solve(A, B[..., None])[..., 0], np.linalg.eigvalsh(A)
    C = np.sqrt((B * own).sum() / values.min()) + np.linalg.norm(own, axis=1).max()
    wanted = (np.linalg.norm(B, axis=1) + 2 * values[:, -1] * C).sum()
    assert model.threshold_ == pytest.approx(wanted, rel=1e-9)
    assert model.feasible_
    assert between(chain(n), model.labels_) == 2


def test_a_small_gamma_reaches_the_least_objective_and_breaks_the_limit(optimum):
    X, edges = np.array([[0.0], [0.5], [1.2], [6.0], [6.6], [7.5]]), chain(6)
    model = TrimmedClustering(1, gamma=0.2).fit(X, graph=edges)
    kept = itertools.combinations(edges, 4)
    best = min(optimum(X, Graph(np.array(some), n_nodes=6), 0.2)[0] for some in kept)
    assert model.objective_ == pytest.approx(best, rel=2e-6)
    assert model.converged_
    assert not model.feasible_


def test_spare_cuts_free_an_outlier_on_a_dense_graph():
    X = np.r_[np.random.default_rng(0).normal(size=(19, 2)), [[9, 9]]]
    path = TrimmedClustering().path(X, complete(20), n_cuts=[0, 18, 19])
    assert path.n_clusters.tolist() == [1, 1, 2]
    assert path[2].labels.tolist() == [0] * 19 + [1]


def test_weights_and_repeats_do_not_count():
    X = np.array([[0.0], [0.1], [5.0], [5.1], [9.0], [9.1]])
    graph = Graph([*chain(6), (2, 1), (0, 5)], [1e-300, 50, 1e-9, 7, 1e-3, 3, 0])
    assert TrimmedClustering(2).fit_predict(X, graph=graph).tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("values", "cuts", "clusters"),
    [
        ([1, 2, 4, 8], 0, 1),
        ([1, 2, 4, 8], 3, 4),
        ([1, 2, 4, 8], 10**30, 4),
        ([0, 0, 0, 0], 1, 1),
        ([0.1] * 7 + [0.7] * 9, 1, 2),
        ([0.25] * 7 + [0.75] * 9, 4, 2),
        ([3], 1, 1),
    ],
)
def test_extremes(values, cuts, clusters):
    model = TrimmedClustering(cuts).fit(np.c_[values], graph=chain(len(values)))
    assert (model.n_clusters_, model.feasible_, model.converged_) == (clusters, True, True)


def test_a_path_over_the_cuts():
    signal, model = steps(1, 300), TrimmedClustering()
    path = model.path(signal, chain(300), n_cuts=[20, 10, 5, 0])
    assert path.n_clusters.tolist() == [21, 11, 6, 1]
    assert path.objectives[2:] == pytest.approx([least_loss(signal, k) for k in (5, 0)])
    assert np.isnan(path.gaps).all()
    assert not hasattr(model, "n_features_in_")
    X, y, _, _ = two_lines(30)
    assert NetworkTrimmedLasso().path(X, y, chain(30), n_cuts=[2, 0]).n_clusters.tolist() == [3, 1]
    with pytest.raises(InputError, match="gap"):
        distsolve.plot_convergence(path)
    with pytest.raises(InputError, match="gamma"):
        path.linkage()


def test_no_gap_is_reported(tmp_path):
    model = TrimmedClustering(5, max_iter=2, out=tmp_path / "r.zarr")
    with pytest.warns(ConvergenceWarning, match="stationarity") as caught:
        model.fit(steps(0), graph=chain(1000))
    assert "gap" not in str(caught[0].message)
    assert not hasattr(model, "gap_")
    stored = distsolve.open_result(tmp_path / "r.zarr")
    assert np.isnan([stored.gap, *(line.gap for line in stored.history)]).all()
    assert model.set_params(max_iter=None, resume=True).fit(steps(0), graph=chain(1000)).converged_


def test_a_fixed_rho_keeps_to_the_cut_limit_and_does_no_better_than_the_search():
    signal = steps(0, 200)
    plain = TrimmedClustering(5, rho=100, init="data").fit(signal, graph=chain(200))
    assert (plain.feasible_, plain.converged_) == (True, True)
    assert plain.objective_ >= least_loss(signal, 5) * (1 - 1e-9)
    assert sum(line.stage == "polish" for line in plain.result_.history) == 1


@pytest.mark.parametrize("max_iter", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::distsolve.ConvergenceWarning")
def test_wide_data_that_runs_out_of_steps_still_gets_an_answer(max_iter):
    points = np.random.default_rng(0).normal(size=(30, 9))
    assert TrimmedClustering(20, max_iter=max_iter).fit(points).centroids_.shape == (30, 9)


def test_on_workers_from_zarr(client, tmp_path):
    signal = steps(2, 200)
    zarr.save_array(tmp_path / "x.zarr", signal)
    model = TrimmedClustering(5, client=client).fit(tmp_path / "x.zarr", graph=chain(200))
    assert model.objective_ == pytest.approx(least_loss(signal, 5), rel=1e-9)
    X, y, places, side = two_lines(80)
    edges = distsolve.knn_graph(places).edges
    model = NetworkTrimmedLasso(between(edges, side), init="data", client=client).fit(X, y, edges)
    assert adjusted_rand_score(side, model.labels_) == 1


def test_with_paged_blocks(monkeypatch, tmp_path):
    monkeypatch.setattr("distsolve._runtime.layout.loading.STATE_OVER_WORKING", 1e9)
    signal, model = steps(2, 200), TrimmedClustering(5, memory_limit="8GB", scratch=tmp_path)
    model.fit(signal, graph=chain(200))
    assert model.objective_ == pytest.approx(least_loss(signal, 5), rel=1e-9)


class Stop(Exception):
    pass


def stop_at(monkeypatch, wanted):
    """Save a snapshot at the first stage that is wanted, and stop there."""
    save = Journal.save_snapshot

    def saving(self, snapshot):
        if wanted(snapshot):
            save(self, snapshot)
            monkeypatch.setattr(Journal, "save_snapshot", lambda *_: None)
            raise Stop

    monkeypatch.setattr(Journal, "save_snapshot", saving)


@pytest.mark.parametrize("name", ["data 5", "convex 5", "end 5"])
def test_a_fit_resumes(name, configure, monkeypatch, tmp_path):
    signal, model = steps(3, 300), TrimmedClustering(5, out=tmp_path / "r.zarr")
    configure(checkpoint_every=0)
    stop_at(monkeypatch, lambda s: s.stage.name == name and not 0 < s.stage.sigma < 4)
    with pytest.raises(Stop):
        model.fit(signal, graph=chain(300))
    lines = []
    configure(n_blocks=2, callback=lines.append)
    model.set_params(resume=True).fit(signal, graph=chain(300))
    assert model.objective_ == pytest.approx(least_loss(signal, 5), rel=1e-9)
    resumed, total = sum(line.steps for line in lines), model.n_iter_
    assert os.listdir(tmp_path) == ["r.zarr"]
    again = clone(model).fit(signal, graph=chain(300))
    assert (again.n_iter_, again.feasible_) == (total, True)
    assert resumed < TrimmedClustering(5).fit(signal, graph=chain(300)).n_iter_
    with pytest.raises(InputError, match="cannot resume"):
        model.set_params(n_cuts=4).fit(signal, graph=chain(300))


def test_a_path_resumes(configure, monkeypatch, tmp_path):
    signal, model = steps(3, 300), TrimmedClustering(out=tmp_path / "p.zarr")
    configure(checkpoint_every=0)
    stop_at(monkeypatch, lambda snapshot: snapshot.stage.name == "previous 5")
    with pytest.raises(Stop):
        model.path(signal, chain(300), n_cuts=[8, 5, 0])
    path = model.set_params(resume=True).path(signal, chain(300), n_cuts=[8, 5, 0])
    assert path.n_clusters.tolist() == [9, 6, 1]
    assert path.objectives[1] == pytest.approx(least_loss(signal, 5))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_cuts": -1}, "n_cuts must be a whole"),
        ({"n_cuts": 2.5}, "n_cuts must be a whole"),
        ({"n_cuts": True}, "n_cuts must be a whole"),
        ({"gamma": 0}, "gamma must be positive"),
        ({"gamma": np.nan}, "gamma must be a finite"),
        ({"init": "random"}, "init must be"),
        ({"proximal": "yes"}, "proximal must be"),
        ({"ridge": 0}, "no unique minimum"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(InputError, match=message):
        NetworkTrimmedLasso(**parameters).fit(np.c_[0:4], np.arange(4), chain(4))


@pytest.mark.parametrize("cuts", [3, [], [2, -1], None])
def test_bad_paths(cuts):
    with pytest.raises(InputError, match="n_cuts"):
        TrimmedClustering().path(np.c_[0:4], chain(4), n_cuts=cuts)


@pytest.mark.parametrize("kind", [TrimmedClustering, NetworkTrimmedLasso])
def test_scikit_learn_accepts_them(kind, conventions):
    conventions(kind(), "a repeated row is one more node" if kind is NetworkTrimmedLasso else None)
