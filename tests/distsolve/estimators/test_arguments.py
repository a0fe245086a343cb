"""Arguments by position, and arrays that their owner goes on to change."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import distsolve
from distsolve import EvolvingNetworkLasso, Graph, InputError, NetworkLasso

X = np.random.default_rng(0).normal(size=(40, 2))
Y = X[:, 0] * np.repeat([1, -1], 20)
RING = [(i, (i + 1) % 40) for i in range(40)]
CHAIN = RING[:-1]


@pytest.mark.parametrize(
    "model",
    [
        distsolve.ConvexClustering(1),
        distsolve.SparseConvexClustering(1, 0.01),
        distsolve.TrimmedClustering(2),
        distsolve.EvolvingClustering(1, 0, 0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_graph_in_second_place_is_used(model):
    for graph, edges in (CHAIN, CHAIN), (np.array(RING), RING), (Graph(CHAIN), CHAIN):
        np.testing.assert_array_equal(clone(model).fit(X, graph).graph_.edges, edges)
        labels = (twin := clone(model)).fit_predict(X, graph)
        np.testing.assert_array_equal(twin.graph_.edges, edges)
        np.testing.assert_array_equal(labels, twin.labels_)
    with pytest.raises(InputError, match="adjacency matrix"):
        clone(model).fit(X, np.eye(40, k=1))


@pytest.mark.parametrize("y", [Y, Y[:, None], X, np.eye(2, dtype=int)[(Y > 0) * 1], ["a"] * 40])
def test_targets_in_second_place_are_ignored(y):
    fitted = distsolve.ConvexClustering(1).fit(X, y)
    np.testing.assert_array_equal(fitted.graph_.edges, distsolve.knn_graph(X).edges)


def test_a_graph_in_the_place_of_targets_is_named():
    with pytest.raises(InputError, match="takes X, y, graph"):
        NetworkLasso().fit(X, Graph(CHAIN))


def test_the_evolving_models_begin_with_the_same_parameters():
    for kind in distsolve.EvolvingClustering, EvolvingNetworkLasso:
        model = kind(3, 0.2, 5)
        assert (model.gamma, model.beta, model.threshold) == (3, 0.2, 5)


def test_an_update_keeps_the_targets_last_given():
    y = Y.copy()
    model = EvolvingNetworkLasso().fit(X, y, CHAIN)
    y[:] = 0
    cold = NetworkLasso().fit(2 * X, Y, CHAIN)
    assert model.update(2 * X).objective_ == pytest.approx(cold.objective_, rel=2e-6)
    with pytest.raises(InputError, match="X has 39 rows, but y has 40"):
        model.update(X[1:])
    with pytest.raises(InputError, match="give y too"):
        model.update(X[::-1], previous=np.arange(40)[::-1])


def test_reordered_rows_need_their_coordinates():
    model = EvolvingNetworkLasso().fit(X, Y, coordinates=np.arange(40))
    with pytest.raises(InputError, match="give coordinates too"):
        model.update(X[::-1], Y[::-1], previous=np.arange(40)[::-1])


def test_predictions_outlast_changes_to_the_coordinates():
    place = np.arange(40.0)
    model = NetworkLasso().fit(X, Y, coordinates=place)
    place *= -1
    own = (model.coef_ * X).sum(axis=1) + model.intercept_
    np.testing.assert_allclose(model.predict(X, coordinates=np.arange(40)), own)


def test_predictions_outlast_changes_to_a_frame():
    frame = pd.DataFrame(X.copy(), columns=["a", "b"])
    model = distsolve.ConvexClustering(0.1).fit(frame)
    frame.iloc[:, :] = 0.0
    np.testing.assert_array_equal(model.predict(pd.DataFrame(X, columns=["a", "b"])), model.labels_)
