import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import load_iris, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import distsolve
from distsolve import ConvexClustering, InputError
from storage.arrays import runs

POINTS, TRUTH = make_blobs(240, centers=[(0, 0), (9, 0), (0, 9)], random_state=0)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_accepts_it(conventions):
    conventions(ConvexClustering(), "labels go by first appearance, and it shuffles the rows")


@pytest.mark.parametrize("phi", [None, 0, 0.5])
def test_with_gamma_it_is_solve_on_the_neighbour_graph(phi):
    model = ConvexClustering(2.0, n_neighbors=7, phi=phi, norm=1).fit(POINTS)
    result = distsolve.solve(POINTS, distsolve.knn_graph(POINTS, n_neighbors=7, phi=phi), 2, norm=1)
    assert np.array_equal(model.labels_, result.labels)
    assert (model.objective_, model.gap_, model.gamma_) == (result.objective, result.gap, 2)
    assert np.array_equal(model.cluster_centers_[model.labels_], model.centroids_)


def test_ties_that_are_not_needed_leave_the_optimum_alone():
    points = load_iris().data
    model = ConvexClustering(1.0, phi=0.5).fit(points)
    plain = distsolve.solve(points, distsolve.knn_graph(points, phi=0.5), 1.0)
    assert model.graph_.parameters["ties"] == 1
    assert model.objective_ == pytest.approx(plain.objective, rel=1e-6)


@pytest.mark.parametrize("form", ["frame", "zarr", "path", "dask", "list", "csv"])
def test_every_form_of_data_fits_predicts_and_pickles(form, tmp_path):
    frame = pd.DataFrame(POINTS, columns=["x", "y"])
    frame.to_csv(tmp_path / "p.csv", index=False)
    stored = zarr.create_array(tmp_path / "p.zarr", data=POINTS, chunks=(50, 2))
    data = {
        "frame": frame,
        "zarr": stored,
        "path": str(tmp_path / "p.zarr"),
        "dask": da.from_array(POINTS, chunks=70),
        "list": POINTS.tolist(),
        "csv": tmp_path / "p.csv",
    }[form]
    model = pickle.loads(pickle.dumps(ConvexClustering(n_clusters=3).fit(data)))
    assert adjusted_rand_score(TRUTH, model.labels_) == 1
    assert np.array_equal(model.predict(data), model.labels_)
    assert hasattr(model, "feature_names_in_") == (form in ("frame", "csv"))


def test_a_frame_s_columns_are_named_and_matched_by_name():
    frame = pd.DataFrame(
        {"name": [f"p{k}" for k in range(240)], "x": POINTS[:, 0], "y": POINTS[:, 1]}
    )
    with pytest.warns(UserWarning, match=r"left out of the features: name \("):
        model = ConvexClustering(n_clusters=3).fit(frame)
    assert model.feature_names_in_.tolist() == ["x", "y"]
    assert np.array_equal(model.predict(frame[["y", "x"]]), model.labels_)
    with pytest.raises(InputError, match="'y'"):
        model.predict(frame[["x"]])


def test_predict_follows_the_nearest_fitted_point_across_runs(monkeypatch):
    monkeypatch.setattr(runs, "RUN_VALUES", 64)
    points = POINTS.copy()
    model, new = (
        ConvexClustering(0.5).fit(points),
        np.random.default_rng(0).uniform(-3, 12, (90, 2)),
    )
    points[:] = 0
    assert np.array_equal(model.predict(new), model.labels_[cdist(new, POINTS).argmin(axis=1)])


def test_a_one_sided_sparse_graph_goes_through_a_pipeline():
    graph = kneighbors_graph(POINTS, 8)
    pipeline = make_pipeline(StandardScaler(), ConvexClustering(n_clusters=3))
    labels = pipeline.fit_predict(POINTS, convexclustering__graph=graph)
    assert adjusted_rand_score(TRUTH, labels) == 1
    assert len(pipeline[-1].graph_.edges) == graph.maximum(graph.T).nnz // 2


def test_a_client_is_shared_by_clones_and_dropped_by_pickles(client):
    model = clone(ConvexClustering(n_clusters=2, client=client))
    assert model.client is client
    local = ConvexClustering(n_clusters=2).fit_predict(POINTS)
    assert np.array_equal(model.fit_predict(da.from_array(POINTS, chunks=70)), local)
    assert pickle.loads(pickle.dumps(model)).client is None
    assert model.client is client


def test_repeats_and_bridges_go_through_scratch_under_a_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(runs, "RUN_VALUES", 200)
    points = np.tile(POINTS, (2, 1))
    model = ConvexClustering(n_clusters=2, memory_limit="20GB", scratch=tmp_path).fit(points)
    assert not isinstance(model.graph_.edges, np.ndarray)
    assert np.array_equal(model.labels_, ConvexClustering(n_clusters=2).fit_predict(points))


@pytest.mark.parametrize(
    ("settings", "graph", "message"),
    [
        ({"gamma": 1, "n_clusters": 2}, None, "not both"),
        ({"n_clusters": 2.5}, None, "n_clusters must be a whole number"),
        ({"gamma": -1}, None, "gamma"),
        ({"min_cluster_size": 0}, None, "min_cluster_size"),
        ({"n_neighbors": 0}, None, "n_neighbors"),
        ({}, distsolve.Graph([(0, 1)]), "2 nodes but there are 240"),
        ({}, -kneighbors_graph(POINTS, 2), "not negative"),
    ],
)
def test_bad_arguments_are_named(settings, graph, message):
    with pytest.raises(InputError, match=message):
        ConvexClustering(**settings).fit(POINTS, graph=graph)


def test_a_missing_value_is_named_by_row_and_column():
    points = POINTS.copy()
    points[7, 1] = np.nan
    with pytest.raises(InputError, match="NaN at row 7, column 1"):
        ConvexClustering().fit(points)
