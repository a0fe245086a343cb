"""Which search a job runs, what it says of it, and what a resumed job does not repeat."""

import json

import numpy as np
import pytest

import distsolve
from distsolve import ConvexClustering, InputError
from distsolve._cli import main
from distsolve._runtime import neighbors
from graphs import graph as graphs
from graphs.neighbors import lists, pipeline, recall
from storage.stores.checkpoints import Checkpoint

RNG = np.random.default_rng(0)
GROUP = np.arange(5000) % 3
POINTS = RNG.normal(size=(5000, 4)) @ RNG.normal(size=(4, 12)) + 30 * np.eye(12)[GROUP]


class Stop(Exception):
    pass


def stop(*_):
    raise Stop


@pytest.fixture(autouse=True)
def _any_size_is_large(monkeypatch):
    monkeypatch.setattr(recall, "LEAST_WORK", 0)
    monkeypatch.setattr(recall, "OPEN_SHARE", 1)


@pytest.mark.parametrize(
    ("kind", "parameters", "expected"),
    [
        ("ConvexClustering", {"n_clusters": 3}, None),
        ("ConvexClustering", {"approximate": False}, False),
        ("ConvexClustering", {"gamma": 0}, False),
        ("ConvexClustering", {"phi": 0}, False),
        ("ConvexClustering", {"gamma": 1, "approximate": True}, True),
        ("TrimmedClustering", {}, None),
        ("TrimmedClustering", {"gamma": 1}, False),
        ("SparseConvexClustering", {"gamma": 1, "approximate": True}, True),
        ("EvolvingClustering", {"approximate": True}, True),
        ("NetworkLasso", {}, False),
        ("NetworkLasso", {"approximate": True}, True),
        ("NetworkTrimmedLasso", {}, None),
        ("EvolvingNetworkLasso", {"approximate": True}, True),
    ],
)
def test_a_stated_model_is_exact_unless_asked(monkeypatch, kind, parameters, expected):
    def search(division, approximate, *_):
        raise Stop(approximate)

    monkeypatch.setattr(pipeline, "search", search)
    with pytest.raises(Stop) as stopped:
        getattr(distsolve, kind)(**parameters).fit(POINTS[:50], POINTS[:50, 0])
    assert stopped.value.args == (expected,)


def test_the_model_and_its_store_say_which_search_ran(tmp_path):
    model = ConvexClustering(n_clusters=3, out=tmp_path / "out.zarr").fit(POINTS)
    said = model.graph_.parameters
    assert (said["search"], said["recall"] >= 0.98) == ("approximate", True)
    assert distsolve.open_result(tmp_path / "out.zarr").graph.parameters == said
    assert (model.labels_ == GROUP).all()
    assert (model.predict(POINTS + 0.01) == GROUP).all()
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize(
    ("flags", "search"),
    [
        ("--clusters 3", "approximate"),
        ("--clusters 3 --no-approximate", "exact"),
        ("--gamma 0", "exact"),
        ("--gamma 0 --approximate", "approximate"),
    ],
)
def test_the_summary_says_which_search_ran(tmp_path, capsys, flags, search):
    np.save(source := tmp_path / "points.npy", POINTS)
    files = [str(source), "--out", str(tmp_path / "out.zarr")]
    assert main(["cluster", *files, "--json", "--quiet", *flags.split()]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["search"] == search
    assert 0.98 <= facts["recall"] <= 1


def test_a_job_stopped_in_the_search_keeps_its_finished_lists(tmp_path, monkeypatch):
    expected, searched = ConvexClustering(n_clusters=3).fit(POINTS), []
    job = {"n_clusters": 3, "out": tmp_path / "out.zarr", "resume": True}
    monkeypatch.setattr(neighbors, "LISTS_SAVED_FROM", 0)

    def saving(found, file, save=lists._save):
        if len(searched) == 2 and stopping:
            raise Stop
        searched.extend([found.rows])
        save(found, file)

    monkeypatch.setattr(lists, "_save", saving)
    stopping = True
    with pytest.raises(Stop):
        ConvexClustering(**job).fit(POINTS)
    with pytest.raises(InputError, match="cannot resume .* n_neighbors"):
        ConvexClustering(**job, n_neighbors=5).fit(POINTS)
    stopping = False
    model = ConvexClustering(**job).fit(POINTS)
    assert sorted(np.concatenate(searched)) == list(range(len(POINTS)))
    np.testing.assert_array_equal(model.graph_.weights, expected.graph_.weights)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize("limit", [None, "1TB"])
def test_a_job_stopped_in_the_solve_keeps_its_graph(tmp_path, monkeypatch, limit):
    job = {"gamma": 0.01, "approximate": True, "out": tmp_path / "out.zarr", "memory_limit": limit}
    with pytest.raises(Stop):
        ConvexClustering(**job, callback=stop).fit(POINTS)
    expected = distsolve.knn_graph(POINTS, approximate=True)
    monkeypatch.setattr(pipeline, "search", stop)
    monkeypatch.setattr(graphs, "LAZY_BYTES", 0)
    model = ConvexClustering(**job, resume=True).fit(POINTS)
    assert not Checkpoint.beside(job["out"]).folder.exists()
    np.testing.assert_array_equal(model.graph_.edges, expected.edges)


@pytest.mark.parametrize("finished", [False, True])
def test_a_job_that_began_with_an_exact_graph_goes_on_with_it(tmp_path, monkeypatch, finished):
    job = {"n_clusters": 3, "out": tmp_path / "out.zarr"}
    monkeypatch.setattr(neighbors, "LEAST_SECONDS", np.inf)
    if finished:
        ConvexClustering(**job, approximate=False).fit(POINTS)
    else:
        with pytest.raises(Stop):
            ConvexClustering(**job, approximate=False, callback=stop).fit(POINTS)
    assert ConvexClustering(**job, resume=True).fit(POINTS).graph_.parameters["search"] == "exact"
