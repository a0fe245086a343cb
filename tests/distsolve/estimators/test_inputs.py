"""What users pass to `fit` from other libraries, and the metric of an estimator's graph."""

import pickle

import dask.array as da
import dask.dataframe as dd
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsTransformer

import distsolve
from distsolve import ConvexClustering, InputError

X, GROUPS = make_blobs(60, centers=[(0, 0), (20, 0)], shuffle=False, random_state=0)


@pytest.mark.parametrize(
    "form",
    [
        lambda X: pd.DataFrame(X, columns=["compute", "chunks"]),
        lambda X: pd.DataFrame(X, columns=["obsm", "columns"]),
        lambda X: pl.DataFrame(X).lazy(),
        lambda X: dd.from_pandas(pd.DataFrame(X, columns=["a", "b"]), npartitions=2),
        lambda X: pd.DataFrame({"embedding": list(X)}),
        lambda X: da.from_array(X, (20, 2)).map_blocks(sparse.csr_matrix),
        sparse.coo_array,
    ],
)
def test_points_from_other_libraries(form):
    model = ConvexClustering(1).fit(form(X))
    assert model.objective_ == ConvexClustering(1).fit(X).objective_
    np.testing.assert_array_equal(model.predict(form(X)), model.labels_)


def test_a_networkx_graph_is_used_in_either_place():
    for arguments in ({"y": networkx.path_graph(60)}, {"graph": networkx.path_graph(60)}):
        assert len(ConvexClustering(1).fit(X, **arguments).graph_.edges) == 59
    with pytest.raises(InputError, match="edges must be"):
        ConvexClustering(1).fit(X, object())


def test_named_nodes_are_matched_to_a_frames_index():
    names = np.array([f"p{k}" for k in range(60)])
    edges = pd.DataFrame({"source": names[:-1], "target": names[1:]}).drop(29)
    frame = pd.DataFrame(X, index=names).sample(frac=1, random_state=0)
    for graph in (edges, networkx.from_pandas_edgelist(edges)):
        labels = ConvexClustering(100).fit_predict(frame, graph)
        assert adjusted_rand_score(frame[0] > 10, labels) == 1


@pytest.mark.parametrize("model", [ConvexClustering(1), distsolve.NetworkLasso()], ids=repr)
def test_a_saved_model_notices_that_its_points_changed(tmp_path, model):
    np.save(path := tmp_path / "points.npy", X)
    before, saved = model.fit(path, X[:, 0]).predict(X), pickle.dumps(model)
    np.save(path, X)
    np.testing.assert_array_equal(pickle.loads(saved).predict(X), before)
    np.save(path, X[::-1])
    with pytest.raises(InputError, match=r"points\.npy has changed since the model was fitted"):
        pickle.loads(saved).predict(X)


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_the_metric_decides_the_groups_and_the_predictions(metric):
    rng, groups = np.random.default_rng(0), np.arange(150) % 3
    points = (np.eye(5)[groups] + 0.05 * rng.normal(size=(150, 5))) * 10 ** rng.uniform(
        -1, 1, (150, 1)
    )
    model = ConvexClustering(n_clusters=3, metric=metric).fit(points)
    assert adjusted_rand_score(groups, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(points / 1000), model.labels_)


def test_precomputed_distances_come_beside_the_points():
    distances, model = KNeighborsTransformer(n_neighbors=10).fit_transform(X), ConvexClustering(1)
    expected = model.fit(X).objective_
    model.set_params(metric="precomputed")
    assert model.fit(X, graph=distances).objective_ == pytest.approx(expected)
    with pytest.raises(InputError, match=r"fit\(X, graph=distances\)"):
        model.fit(distances)


def test_coordinates_across_the_date_line():
    east = np.r_[np.linspace(170, 179.9, 30), np.linspace(0, 10, 30)]
    model = distsolve.NetworkLasso(5, metric="haversine")
    model.fit(X[:, 1:], X[:, 1] + 9 * GROUPS, coordinates=np.c_[np.full(60, 40), east])
    assert model.predict([[0.0]], coordinates=[[40, -179]]) == pytest.approx(0, abs=0.1)


def test_sparse_points_whose_centroids_cannot_fit():
    points = sparse.eye_array(300_000, 30_000, format="csr")
    with pytest.raises(InputError, match="their centroids are not.*TruncatedSVD"):
        ConvexClustering().fit(points)
