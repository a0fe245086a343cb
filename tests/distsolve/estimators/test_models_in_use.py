"""The node models and sparse clustering, with the inputs and tools that users bring."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import zarr
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

from distsolve import (
    Graph,
    InputError,
    NetworkLasso,
    NetworkLogisticRegression,
    SparseConvexClustering,
)

X, PLACES = np.split(np.random.default_rng(0).normal(size=(120, 4)), 2, axis=1)
Y = X[:, 0] * np.sign(PLACES[:, 0])
each_model = pytest.mark.parametrize(
    ("model", "y"),
    [(NetworkLasso(), Y), (NetworkLogisticRegression(), Y > 0), (SparseConvexClustering(), Y)],
    ids=["squared", "logistic", "sparse"],
)


@each_model
def test_every_kind_of_input_gives_the_same_fit(model, y):
    expected = clone(model).fit(X, y)
    frame = pd.DataFrame(X, columns=["a", "b"]), pd.Series(y)
    lazy = da.from_array(X, 50), da.from_array(y, 40)
    for data in (zarr.array(X), zarr.array(y)), lazy, frame:
        fitted = pickle.loads(pickle.dumps(clone(model).fit(*data)))
        assert fitted.objective_ == pytest.approx(expected.objective_, rel=1e-12)
        np.testing.assert_allclose(fitted.predict(data[0]), expected.predict(X))


@each_model
def test_paged_blocks_give_the_same_fit(model, y, all_paged):
    model = clone(model).set_params(n_blocks=3)
    expected = clone(model).fit(X, y)
    paged = pickle.loads(pickle.dumps(model.set_params(memory_limit="64GB").fit(X, y)))
    assert paged.objective_ == pytest.approx(expected.objective_, rel=2e-6)
    np.testing.assert_allclose(paged.predict(X), expected.predict(X), atol=1e-2)


@each_model
def test_an_interrupted_fit_goes_on_unless_the_model_has_changed(model, y, tmp_path):
    expected, lines = clone(model).fit(X, y), []

    def interrupt(line):
        lines.append(line)
        if len(lines) == 2:
            raise KeyboardInterrupt

    model = clone(model).set_params(out=tmp_path / "r.zarr", resume=True)
    model.set_params(callback=interrupt, checkpoint_every=0)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    other = {"ridge" if hasattr(model, "ridge") else "sparsity": 0.3}
    with pytest.raises(InputError, match="differs from this job in model"):
        clone(model).set_params(**other).fit(X, y)
    assert model.fit(X, y).result_.history[0] == lines[0]
    assert model.objective_ == pytest.approx(expected.objective_, rel=2e-6)


@pytest.mark.parametrize(
    ("model", "y"), [(NetworkLasso(), Y), (NetworkLogisticRegression(), Y > 0)]
)
def test_a_grid_search_scores_rows_by_their_coordinates(model, y):
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(model).set_fit_request(coordinates=True).set_score_request(coordinates=True)
        search = GridSearchCV(routed, {"gamma": [0.5]}, cv=[(range(90), range(90, 120))])
        found = search.fit(X, y, coordinates=PLACES).best_score_
    model = clone(model).set_params(gamma=0.5).fit(X[:90], y[:90], coordinates=PLACES[:90])
    errors = 1.0 * model.predict(X[90:], coordinates=PLACES[90:]) - y[90:]
    assert found == pytest.approx(1 - np.mean(errors**2) / (1 if y.dtype == bool else y[90:].var()))


@pytest.mark.parametrize("n", [1, 3])
def test_nodes_without_edges_are_ridge_regressions(n):
    nodes = np.arange(len(X)) % n
    model = NetworkLasso(ridge=2, tol=1e-12).fit(X, Y, np.empty((0, 2), int), nodes=nodes)
    for node in range(n):
        own = Ridge(2).fit(X[nodes == node], Y[nodes == node])
        np.testing.assert_allclose(model.coef_[node], own.coef_, atol=1e-5)


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_target_is_all_intercept(value):
    model = NetworkLasso().fit(X, np.full(len(X), value))
    assert (model.n_clusters_, model.converged_) == (1, True)
    np.testing.assert_allclose(model.predict(PLACES), value)


def test_nodes_without_samples_follow_their_neighbours():
    pairs, nodes = [(0, 1), (1, 2)], np.zeros(len(X), int)
    for graph in pairs, Graph(pairs):
        model = NetworkLasso(10, 1, False, tol=1e-12).fit(X, Y, graph, nodes=nodes)
        shared = Ridge(3, fit_intercept=False).fit(X, Y).coef_
        np.testing.assert_allclose(model.coef_, [shared] * 3, atol=1e-5)
    model, shared = NetworkLasso(10, 1, tol=1e-9).fit(X, Y, pairs, nodes=nodes), Ridge(3).fit(X, Y)
    np.testing.assert_allclose(model.intercept_, [shared.intercept_] * 3, atol=1e-3)
