"""`sample_weight`, zeros included, in every estimator but `ConvexClustering`."""

import cvxpy as cp
import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neighbors import kneighbors_graph

import distsolve

RNG = np.random.default_rng(0)
POINTS = make_blobs(60, 3, random_state=0)[0]
GRAPH = distsolve.knn_graph(POINTS, n_neighbors=5, connect=True)
WEIGHTS = 40 * RNG.uniform(0.2, 3, 60) * (RNG.random(60) > 0.25)
COUNTS = RNG.integers(0, 4, 60)


def least(cost):
    problem = cp.Problem(cp.Minimize(cost))
    return problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9)


def fusion(x, graph=GRAPH):
    return graph.weights @ cp.norm(x[graph.edges[:, 0]] - x[graph.edges[:, 1]], 2, axis=1)


def proven(model, best):
    assert model.converged_
    assert model.objective_ == pytest.approx(best, 1e-6)
    assert model.objective_ * (1 - model.gap_) <= best * (1 + 1e-8)


@pytest.mark.parametrize(
    ("d", "each", "on_workers"), [(2, 1, True), (2, 3, False), (9, 1, False), (20, 2, False)]
)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_network_lasso(request, loss, d, each, on_workers):
    rng, nodes = np.random.default_rng(d), np.arange(60).repeat(each)
    X, weights = rng.normal(size=(len(nodes), d)), WEIGHTS[nodes] / 40 * rng.random(len(nodes))
    y = X[:, 0] * np.sign(POINTS[nodes, 0]) + rng.normal(size=len(nodes))
    x = cp.Variable((60, d + 1))
    z = cp.sum(cp.multiply(np.c_[X, np.ones(len(X))], x[nodes]), axis=1)
    options = {"client": request.getfixturevalue("client")} if on_workers else {"n_blocks": each}
    if loss == "squared":
        model, y = distsolve.NetworkLasso(0.5, 0.05, **options), y + 50
        cost = weights @ cp.square(z - y) / 2 + 0.025 * cp.sum_squares(x[:, :d])
    else:
        model, y = distsolve.NetworkLogisticRegression(0.5, 0.05, **options), np.sign(y)
        cost = weights @ cp.logistic(-cp.multiply(y, z)) + 0.025 * cp.sum_squares(x)
    model.fit(X, y, GRAPH, nodes=nodes, sample_weight=weights)
    proven(model, least(cost + 0.5 * fusion(x)))


@pytest.mark.parametrize("penalty", ["exclusive", "group"])
def test_sparse_clustering(penalty):
    model = distsolve.SparseConvexClustering(20, 2, penalty).fit(
        POINTS, GRAPH, sample_weight=WEIGHTS
    )
    x = cp.Variable(POINTS.shape)
    rows, columns = cp.sum(cp.square(cp.norm(x, 1, axis=1))), cp.sum(cp.norm(x, 2, axis=0))
    cost = WEIGHTS @ cp.sum(cp.square(x - POINTS), axis=1) / 2 + 20 * fusion(x)
    proven(model, least(cost + 2 * (rows if penalty == "exclusive" else columns)))


def test_evolving_clustering_keeps_its_weights(optimum):
    model = distsolve.EvolvingClustering(20).fit(POINTS, GRAPH, sample_weight=WEIGHTS)
    moved = POINTS + 0.1 * np.random.default_rng(1).normal(size=POINTS.shape)
    proven(model.update(moved), optimum(moved, GRAPH, 20, masses=WEIGHTS)[0])


def test_the_regularised_dual_takes_positive_weights():
    model = distsolve.EvolvingClustering(20, beta=0.1).fit(POINTS, GRAPH, sample_weight=WEIGHTS + 5)
    x = cp.Variable(POINTS.shape)
    errors = cp.sum(cp.square(cp.pos(cp.abs(x - POINTS) - 0.1)), axis=1)
    proven(model, least((WEIGHTS + 5) @ errors / 2 + 20 * fusion(x)))
    with pytest.raises(distsolve.InputError, match="with beta above 0"):
        model.fit(POINTS, GRAPH, sample_weight=WEIGHTS)


def test_evolving_network_lasso_is_network_lasso():
    X, y = POINTS[:, :2], POINTS[:, 2]
    model = distsolve.EvolvingNetworkLasso().fit(X, y, GRAPH, sample_weight=WEIGHTS)
    plain = distsolve.NetworkLasso().fit(X, y + 1, GRAPH, sample_weight=WEIGHTS)
    assert model.update(X, y + 1).objective_ == pytest.approx(plain.objective_, 2e-6)


def test_trimmed_clusters_take_their_weighted_means():
    points = np.r_[np.zeros(30), np.full(30, 9.0)] + POINTS[:, 0] / 10
    chain = np.c_[np.arange(59), np.arange(1, 60)]
    model = distsolve.TrimmedClustering(1).fit(points[:, None], chain, sample_weight=WEIGHTS)
    means = [np.average(points[half], weights=WEIGHTS[half]) for half in np.split(np.arange(60), 2)]
    np.testing.assert_allclose(model.cluster_centers_.ravel(), means, atol=1e-3)
    assert model.converged_


def test_trimmed_regressions_are_weighted_least_squares():
    X, chain = POINTS[:, :1] - POINTS[:, 0].mean(), np.c_[np.arange(59), np.arange(1, 60)]
    y = X[:, 0] * np.repeat([3, -3], 30) + np.repeat([0, 40], 30) + POINTS[:, 1] / 20
    model = distsolve.NetworkTrimmedLasso(1, 1e-3).fit(X, y, chain, sample_weight=WEIGHTS)
    lines = [np.polyfit(X[h, 0], y[h], 1, w=WEIGHTS[h] ** 0.5) for h in np.split(np.arange(60), 2)]
    np.testing.assert_allclose(model.result_.centroids[[0, -1]], lines, atol=1e-2)
    assert model.converged_


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "kind",
    [distsolve.SparseGroupLasso, distsolve.ExclusiveLasso, distsolve.ExclusiveLogisticRegression],
)
def test_sparse_regressions_take_whole_weights_as_repeats(kind, form):
    X = np.random.default_rng(0).normal(size=(60, 12))
    y = np.sign(X[:, 0] - X[:, 5] + POINTS[:, 0] / 9)
    weighted = kind(np.arange(12) // 3, 0.02).fit(form(X), y, sample_weight=COUNTS)
    repeated = kind(np.arange(12) // 3, 0.02).fit(X.repeat(COUNTS, axis=0), y.repeat(COUNTS))
    proven(weighted, repeated.objective_)
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-6)
    np.testing.assert_allclose(weighted.intercept_, repeated.intercept_, atol=1e-6)


def test_graphical_lasso_takes_whole_weights_as_repeats():
    y = np.where(COUNTS > 0, np.arange(60) % 2, 2)
    weighted = distsolve.JointGraphicalLasso().fit(POINTS, y, sample_weight=COUNTS)
    repeated = distsolve.JointGraphicalLasso().fit(POINTS.repeat(COUNTS, axis=0), y.repeat(COUNTS))
    np.testing.assert_allclose(weighted.precisions_, repeated.precisions_, atol=1e-8)


@pytest.mark.parametrize(("spread", "k"), [(0.2, 3), (3.0, 4)])
def test_kmeans_takes_whole_weights_as_repeats(spread, k):
    points, counts = make_blobs(30, cluster_std=spread, random_state=0)[0], COUNTS[:30]
    weighted = distsolve.KMeansSDP(k).fit(points, sample_weight=counts)
    repeated = distsolve.KMeansSDP(k).fit(points.repeat(counts, axis=0))
    assert weighted.converged_
    assert weighted.lower_bound_ == pytest.approx(repeated.lower_bound_, 3e-6)
    assert weighted.inertia_ == pytest.approx(repeated.inertia_)
    assert adjusted_rand_score(weighted.labels_.repeat(counts), repeated.labels_) == 1
    np.testing.assert_array_equal(weighted.predict(points), weighted.labels_)


@pytest.mark.parametrize("given", ["rows", "rows and nodes", "whole"])
def test_cross_validation_on_a_given_graph(given):
    rng = np.random.default_rng(0)
    X, places = rng.normal(size=(150, 2)), np.c_[np.arange(150) + 50 * (np.arange(150) >= 75)]
    y, matrix = X[:, 0] * np.repeat([2, -2], 75), kneighbors_graph(places, 8)
    matrix, folds = matrix.maximum(matrix.T), KFold(3, shuffle=True, random_state=0)
    params = {"graph": distsolve.Graph(matrix) if given == "whole" else matrix}
    params |= {} if given == "rows" else {"nodes": np.arange(150)}
    with sklearn.config_context(enable_metadata_routing=True):
        model = distsolve.NetworkLasso(0.1).set_fit_request(graph=True, nodes=True)
        model.set_score_request(graph=given != "whole", nodes=True)
        if given == "rows":
            with pytest.warns(UserWarning, match="neighbours that they share"):
                scores = cross_val_score(model, X, y, cv=folds, params=params, error_score="raise")
        else:
            scores = cross_val_score(model, X, y, cv=folds, params=params, error_score="raise")
    assert scores.min() > 0.98
    if given == "rows and nodes":
        train, test = next(folds.split(X))
        alone = distsolve.NetworkLasso(0.1).fit(X[train], y[train], matrix[train][:, train])
        assert scores[0] == pytest.approx(
            alone.score(X[test], y[test], graph=matrix[test][:, train])
        )
