import cvxpy as cp
import numpy as np
import pytest
import zarr
from scipy import sparse
from sklearn.linear_model import Ridge

import distsolve
from distsolve import Graph, InputError, NetworkLasso, NetworkLogisticRegression
from distsolve._models.network_lasso.median import geometric_medians

pytestmark = pytest.mark.filterwarnings("error")


def problem(n=40, d=2, each=1, seed=0):
    """Two regions with a model each. With several samples a node, they come in no order."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(n, 2))
    nodes = (
        np.arange(n) if each == 1 else rng.permutation(np.r_[0:n, rng.integers(n, size=n * each)])
    )
    X, models = rng.normal(size=(len(nodes), d)), rng.normal(size=(2, d))
    y = (X * models[(places[nodes, 0] > 0.5) * 1]).sum(axis=1) + 0.1 * rng.normal(size=len(nodes))
    return X, y, distsolve.knn_graph(places, n_neighbors=4, phi=3), nodes, places


def huber(predictions, y):
    root = np.sqrt(1 + (predictions - y) ** 2)
    return root - 1, (predictions - y) / root, root**-3


def poisson(predictions, y):
    return (
        np.exp(predictions) - y * (predictions - np.log(y) + 1),
        np.exp(predictions) - y,
        np.exp(predictions),
    )


LOSSES = {
    "squared": lambda p, y: cp.sum_squares(p - y) / 2,
    "logistic": lambda p, y: cp.sum(cp.logistic(-cp.multiply(2.0 * y - 1, p))),
    huber: lambda p, y: cp.sum(cp.norm(cp.vstack([p - y, np.ones(len(y))]), axis=0) - 1),
    poisson: lambda p, y: cp.sum(cp.exp(p) - cp.multiply(y, p - np.log(y) + 1)),
}


def assert_optimal(model, X, y, graph, nodes):
    loss, d = getattr(model, "loss", "logistic"), X.shape[1]
    a = np.column_stack([X, np.ones(len(X))]) if model.fit_intercept else X
    x = cp.Variable((graph.n_nodes, a.shape[1]))
    jumps = cp.norm(x[graph.edges[:, 0]] - x[graph.edges[:, 1]], model.norm, axis=1)
    objective = LOSSES[loss](cp.sum(cp.multiply(a, x[nodes]), axis=1), y)
    objective += model.ridge / 2 * cp.sum_squares(x[:, :d] if loss == "squared" else x)
    objective += model.gamma * graph.weights @ jumps
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = np.column_stack([model.coef_, model.intercept_])[:, : a.shape[1]]
    assert model.objective_ == pytest.approx(objective.value, rel=1e-10)
    assert model.objective_ == pytest.approx(best, rel=1e-6)
    assert model.objective_ * (1 - model.gap_) <= best * (1 + 1e-8)
    assert model.n_clusters_ == len(np.unique(x.value, axis=0))


@pytest.mark.parametrize("gamma", [0, 0.05, 1, 1e3])
@pytest.mark.parametrize(
    ("d", "each", "intercept"),
    [(2, 1, True), (3, 1, False), (2, 4, True), (8, 1, True), (18, 3, True), (18, 3, False)],
)
def test_least_squares_matches_cvxpy(gamma, d, each, intercept):
    X, y, graph, nodes, _ = problem(25, d, each)
    model = NetworkLasso(gamma, 0.1, intercept).fit(
        X, y + 3, graph, nodes=nodes if each > 1 else None
    )
    if gamma == 0 and each == 1 and intercept:
        np.testing.assert_allclose(model.intercept_, y + 3, atol=1e-9)
    else:
        assert_optimal(model, X, y + 3, graph, nodes)


@pytest.mark.parametrize("norm", [1, np.inf])
def test_other_norms_and_no_ridge(norm):
    X, y, graph, nodes, _ = problem(15, 2, 12)
    model = NetworkLasso(2, 0, norm=norm).fit(X, y, graph, nodes=nodes)
    assert_optimal(model, X, y, graph, nodes)


@pytest.mark.parametrize(("d", "each"), [(2, 1), (2, 3), (8, 3)])
@pytest.mark.parametrize("loss", ["logistic", huber, poisson])
def test_other_losses_match_cvxpy(loss, d, each):
    X, y, graph, nodes, _ = problem(30, d, each)
    y = {"logistic": y > 0, huber: 5 * y, poisson: np.ceil(30 * np.abs(y))}[loss]
    model = (
        NetworkLogisticRegression(0.3, 0.1)
        if loss == "logistic"
        else NetworkLasso(0.3, 0.1, loss=loss)
    )
    assert_optimal(model.fit(X, y, graph, nodes=nodes), X, y, graph, nodes)


@pytest.mark.parametrize("kind", ["squared", "logistic", "own"])
def test_workers_match_cvxpy(kind, client, tmp_path):
    X, y, graph, nodes, _ = problem(60, 2, 2)
    model = NetworkLasso(0.5, 0.1, client=client)
    if kind == "logistic":
        model, y = NetworkLogisticRegression(0.5, 0.1, client=client), (y > 0) * 1.0
    elif kind == "own":
        # A worker could not import this function by name.
        model.loss = lambda p, y: ((r := np.sqrt(1 + (p - y) ** 2)) - 1, (p - y) / r, r**-3)
    stored = [zarr.create_array(tmp_path / f"{k}.zarr", data=data) for k, data in enumerate((X, y))]
    model.fit(*stored, graph, nodes=nodes)
    model.loss = huber if kind == "own" else kind
    assert_optimal(model, X, y, graph, nodes)


def test_columns_in_very_different_units():
    X, y, graph, nodes, _ = problem(60, 2)
    X, y = (X + 3) * [1, 500], 1e4 * y + 2e5
    model = NetworkLasso(1e4, 0.1).fit(X, y, graph)
    assert model.converged_
    fused = NetworkLasso(1e12, 0.1).fit(X, y, distsolve.Graph([(k, k + 1) for k in range(59)]))
    np.testing.assert_allclose(fused.coef_[0], Ridge(60 * 0.1).fit(X, y).coef_, rtol=1e-3)


def test_a_path_runs_from_open_to_fused_and_each_step_is_a_fit():
    X, y, _, _, places = problem()
    graph, model = distsolve.knn_graph(places, connect=True), NetworkLasso(ridge=0.1)
    path = model.path(X, y, graph, n_steps=8)
    assert (path.n_clusters[0] > 35, path.n_clusters[-1], path.converged) == (True, 1, True)
    assert not hasattr(model, "n_features_in_")
    model.set_params(gamma=path.gammas[4]).fit(X, y, graph)
    assert path[4].objective == pytest.approx(model.objective_, rel=1e-6)
    assert path.linkage().shape == (39, 4)


def test_new_nodes_take_their_neighbours_models():
    X, y, graph, _, places = problem(80)
    model = NetworkLasso(0.3).fit(X, y, graph, coordinates=places)
    own = (model.coef_ * X).sum(axis=1) + model.intercept_
    for where in ({"nodes": np.arange(80)}, {"coordinates": places}, {"graph": sparse.eye(80)}):
        np.testing.assert_allclose(model.predict(X, **where), own, atol=1e-12)
    with pytest.raises(InputError, match="give coordinates, nodes or a graph"):
        model.predict(X)
    with pytest.raises(InputError, match="row 1 has no edge"):
        model.predict(X[:2], sparse.eye(2, 80, 79))


def test_the_median_is_that_of_cvxpy():
    rng = np.random.default_rng(0)
    models, weights = rng.normal(size=(4, 3))[[0, 0, 1, 2, 3]], rng.random((12, 5)) ** 2
    for row, median in zip(
        weights, geometric_medians(sparse.csr_array(weights), models), strict=True
    ):
        x = cp.Variable(3)
        best = cp.Problem(cp.Minimize(row @ cp.hstack([cp.norm(x - m) for m in models]))).solve()
        assert row @ np.linalg.norm(models - median, axis=1) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"ridge": 0}, {}, "node 0 has no unique minimum: its 1 sample"),
        (
            {"ridge": 0},
            {"X": np.ones((40, 2)), "nodes": np.arange(40) % 2, "graph": Graph([(0, 1)])},
            "node 0 has no unique minimum: its 20",
        ),
        ({"ridge": 0, "loss": huber}, {}, "no unique minimum"),
        ({}, {"nodes": np.arange(40) + 1}, r"nodes\[39\] is 40, not a node from 0 to 39"),
        ({}, {"nodes": np.arange(40), "graph": None}, "give a graph"),
        ({}, {"y": np.zeros(39)}, "X has 40 rows, but y has 39"),
        ({}, {"y": np.r_[0, np.nan, 0:38]}, "y: NaN at row 1"),
        ({}, {"coordinates": np.zeros((3, 2))}, "40 nodes, but coordinates has 3"),
        ({}, {"graph": Graph([(0, 1)])}, "2 nodes but there are 40"),
        ({"loss": "huber"}, {}, "loss must be 'squared' or a function"),
        ({"loss": lambda p, y: (p - y) ** 2}, {}, "three arrays"),
        ({"loss": lambda p, y: (np.cos(p), -np.sin(p), -np.cos(p))}, {}, "must be convex"),
    ],
)
def test_bad_input_is_named(settings, change, message):
    X, y, graph, _, _ = problem()
    with pytest.raises(InputError, match=message):
        NetworkLasso(**settings).fit(**{"X": X, "y": y, "graph": graph} | change)


@pytest.mark.parametrize("model", [NetworkLasso(0.1), NetworkLogisticRegression(0.1)])
def test_scikit_learn_accepts_them(model, conventions):
    conventions(model, "a repeated row is one more node")


def test_a_result_is_not_resumed_for_another_loss_of_the_same_name(tmp_path):
    def scaled(factor):
        return lambda p, y: tuple(factor * part for part in huber(p, y))

    X, y, graph, _, _ = problem()
    model = NetworkLasso(loss=scaled(1), out=tmp_path / "r.zarr", resume=True)
    first = model.fit(X, y, graph).result_.history
    assert model.set_params(loss=scaled(1)).fit(X, y, graph).result_.history == first
    with pytest.raises(InputError, match="differs from this job in model"):
        model.set_params(loss=scaled(2)).fit(X, y, graph)
