from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import root
from scipy.special import expit

from distsolve import Graph, InputError, NetworkLasso, NetworkLogisticRegression

LABELS = np.repeat([0, 1, 2], [5, 6, 7])
RIDGE = 0.5


def problem(logistic, each, across=1e-3):
    rng = np.random.default_rng(0)
    nodes = rng.permutation(np.repeat(np.arange(len(LABELS)), each))
    X = rng.normal(size=(len(nodes), 2))
    y = (X * np.array([[3, 0], [-3, 1], [0, -3]])[LABELS[nodes]]).sum(axis=1)
    y += 0.1 * rng.normal(size=len(y))
    i, j = np.triu_indices(len(LABELS), 1)
    weights = np.where(LABELS[i] == LABELS[j], 1, across) * rng.uniform(0.8, 1.2, len(i))
    return X, y > 0 if logistic else y, Graph(np.column_stack([i, j]), weights), nodes


def theorem(X, y, graph, nodes, logistic):
    """The three bounds, by loops over dense matrices."""
    n, A, R = len(LABELS), np.column_stack([X, np.ones(len(X))]), RIDGE * np.diag([1, 1, logistic])
    W = np.zeros((n, n))
    W[tuple(graph.edges.T)] = graph.weights
    W += W.T

    def gradient(x, members):
        rows = np.isin(nodes, members)
        fitted = expit(A[rows] @ x) if logistic else A[rows] @ x
        return A[rows].T @ (fitted - y[rows]) + len(members) * R @ x

    def spectrum(members, curvature):
        a = A[np.isin(nodes, members)]
        return np.linalg.eigvalsh(curvature * a.T @ a + len(members) * R)

    clusters, norm = [np.flatnonzero(k == LABELS) for k in range(3)], np.linalg.norm
    *best, common = (root(gradient, np.zeros(3), (c,), tol=1e-13).x for c in [*clusters, range(n)])
    L = [spectrum([i], 0.25 if logistic else 1)[-1] for i in range(n)]
    alpha = [spectrum(c, 0 if logistic else 1)[0] for c in clusters]
    to = np.column_stack([W[:, c].sum(axis=1) for c in clusters]) * (LABELS[:, None] != range(3))
    out, lower = [to[c].sum() for c in clusters], 0
    for k, c in enumerate(clusters):
        for i, j in combinations(c, 2):
            mu = abs(to[i] - to[j]).sum() + (L[i] + L[j]) / alpha[k] * out[k]
            change = norm(gradient(best[k], [i]) - gradient(best[k], [j]))
            lower = max(lower, change / (len(c) * W[i, j] - mu))
    upper = min(
        norm(best[k] - best[m]) / (out[k] / alpha[k] + out[m] / alpha[m])
        for k, m in combinations(range(3), 2)
    )
    return lower, upper, max(norm(gradient(common, c)) / out[k] for k, c in enumerate(clusters))


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("each", [1, 6])
def test_it_is_the_theorem_and_every_gamma_inside_recovers(logistic, each):
    X, y, graph, nodes = problem(logistic, each)
    model = (NetworkLogisticRegression if logistic else NetworkLasso)(ridge=RIDGE, tol=1e-9)
    found = model.recovery_interval(X, y, LABELS, graph, nodes=nodes)
    assert found.guaranteed
    assert not hasattr(model, "n_features_in_")
    bounds = found.lower, found.upper, found.coarsening_upper
    assert bounds == pytest.approx(theorem(X, y, graph, nodes, logistic), rel=1e-8)
    for gamma in np.geomspace(found.lower, 0.99 * found.upper, 4):
        model.set_params(gamma=gamma).fit(X, y, graph, nodes=nodes)
        np.testing.assert_array_equal(model.labels_, LABELS)


def test_failed_assumptions_are_reported():
    X, y, graph, nodes = problem(False, 1, across=0.5)
    model = NetworkLasso(ridge=RIDGE)
    assert "drift" in model.recovery_interval(X, y, LABELS, graph, nodes=nodes).failure
    same = model.recovery_interval(X, np.full(len(y), 3.0), LABELS, graph, nodes=nodes)
    assert "same best model" in same.failure
    assert same.coarsening_upper == 0
    one = model.recovery_interval(X, y, 0 * LABELS, graph, nodes=nodes)
    assert one.guaranteed
    assert (one.upper, one.coarsening_upper) == (np.inf, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"norm": 1}, "norm=2"), ({"loss": print}, "your own"), ({"ridge": 0}, "no unique minimum")],
)
def test_what_the_theorem_does_not_cover_is_refused(settings, message):
    X, y, graph, nodes = problem(False, 6)
    with pytest.raises(InputError, match=message):
        NetworkLasso(**settings).recovery_interval(X[:, [0, 0]], y, LABELS, graph, nodes=nodes)
