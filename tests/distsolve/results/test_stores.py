import errno
import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from distsolve import ClusterPath, Graph, InputError, Iteration, KKTResiduals, Result, open_result
from distsolve._results.path import PathStep
from distsolve._results.stores import check_output, save_path, save_result
from storage.arrays import chunks

pytestmark = pytest.mark.filterwarnings("error")


def make_result(gamma=1.0, n=30, m=40, k=4):
    rng = np.random.default_rng(0)
    graph = Graph(rng.integers(n, size=(m, 2)), rng.random(m), n, parameters={"phi": 0.5})
    labels = np.arange(n) % k
    return Result(
        centroids=gamma * rng.normal(size=(k, 2))[labels],
        labels=labels,
        dual=gamma * rng.normal(size=(m, 2)),
        n_clusters=np.int64(k),
        objective=np.float64(gamma / 3),
        gap=1e-7,
        converged=np.True_,
        kkt=KKTResiduals(1e-8, 0.0, np.inf),
        history=(Iteration("admm", gamma, 0.1, 2.0, np.inf, 5, 0),),
        graph=graph,
        gamma=gamma,
        norm=np.inf,
        tol=1e-6,
        method="ssnal",
    )


def make_step(result, keep_dual):
    shared = {item.name for item in fields(PathStep)} - {"labels", "centres", "dual"}
    centres, dual = result.centroids[: result.n_clusters], result.dual if keep_dual else None
    return PathStep(
        result.labels, centres, dual, **{name: getattr(result, name) for name in shared}
    )


def assert_same(found, expected):
    for name in (field.name for field in fields(Result) if field.name != "graph"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    for name in ("edges", "weights", "n_nodes", "parameters"):
        np.testing.assert_equal(getattr(found.graph, name), getattr(expected.graph, name))


@pytest.fixture
def store(tmp_path):
    save_result(make_result(), tmp_path / "r.zarr")
    return tmp_path / "r.zarr"


@pytest.mark.parametrize(
    "result",
    [make_result(), make_result(gamma=0.0, n=1, m=0, k=1), replace(make_result(), dual=None)],
)
def test_round_trip_and_other_readers(tmp_path, result):
    path = tmp_path / "r.zarr"
    save_result(result, path)
    assert_same(open_result(path), result)
    np.testing.assert_array_equal(Graph(path).edges, result.graph.edges)

    group = zarr.open(path, mode="r")
    assert group.attrs["format_version"] == 1
    np.testing.assert_array_equal(group["centroids"][:], result.centroids)
    dataset = xr.open_zarr(path).load()
    assert dataset.centroids.dims == ("point", "feature")
    assert dataset.labels.dtype == dataset.edges.dtype == np.int64
    np.testing.assert_array_equal(dataset.labels, result.labels)
    np.testing.assert_array_equal(dataset.weights, result.graph.weights)
    for metadata in path.rglob("zarr.json"):
        json.loads(metadata.read_text(), parse_constant=pytest.fail)


def test_lazy_arrays_in_and_out(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 32)
    monkeypatch.setattr("storage.arrays.lazy.EAGER_BYTES", 300)
    result = make_result()
    save_result(replace(result, dual=da.from_array(result.dual, 7)), tmp_path / "a.zarr")
    opened = open_result(tmp_path / "a.zarr")
    assert isinstance(opened.labels, np.ndarray)
    assert not isinstance(opened.dual, np.ndarray)
    for key in (3, -1, slice(5, 9), slice(None, None, 3), (slice(2, 30), 1), [1, 8]):
        np.testing.assert_array_equal(opened.dual[key], result.dual[key])
    save_result(opened, tmp_path / "b.zarr")
    np.testing.assert_array_equal(np.asarray(open_result(tmp_path / "b.zarr").dual), result.dual)


def test_check_output(store, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_group(tmp_path / "data.zarr", attributes={"format_version": 1})
    check_output(store, True)
    check_output(tmp_path / "new.zarr", False)
    for arguments, message in [
        ((store, False), "exists already"),
        ((tmp_path / "no/r.zarr", False), "does not exist"),
        ((tmp_path / "notes.txt/r.zarr", False), "does not exist"),
        ((tmp_path / "notes.txt", True), "not a result store"),
        ((tmp_path / "data.zarr", True), "not a result store"),
        ((tmp_path, True), "not a result store"),
        ((store, True, [None, store / "centroids"]), "destroy the input"),
    ]:
        with pytest.raises(InputError, match=message):
            check_output(*arguments)
    (store / "figure.png").touch()
    with pytest.raises(InputError, match="also holds figure.png"):
        save_result(make_result(), store, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"r.zarr", "notes.txt", "data.zarr"}


def test_overwrite_through_a_link_keeps_the_link(store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    save_result(make_result(2.0), tmp_path / "link", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert_same(open_result(store), make_result(2.0))


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(errno.ENOSPC, "disk full"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
@pytest.mark.parametrize("moment", ["writing", "renaming"])
def test_a_failed_overwrite_leaves_the_old_result(store, monkeypatch, failure, seen, moment):
    move = Path.replace

    def fail_to_commit(source, target):
        if target == store:
            raise failure
        return move(source, target)

    class Failing:
        shape = (40, 2)

        def __getitem__(self, rows):
            raise failure

    result = make_result(2.0)
    if moment == "writing":
        result = replace(result, dual=Failing())
    else:
        monkeypatch.setattr(Path, "replace", fail_to_commit)
    with pytest.raises(seen):
        save_result(result, store, overwrite=True)
    assert_same(open_result(store), make_result())
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("name", ["centroids", "labels", "dual", "edges", "weights"])
@pytest.mark.parametrize("damage", ["remove chunk", "cut chunk", "remove array"])
def test_damage_is_an_error(store, name, damage):
    chunk = next(path for path in (store / name / "c").rglob("*") if path.is_file())
    if damage == "remove chunk":
        chunk.unlink()
    elif damage == "cut chunk":
        chunk.write_bytes(chunk.read_bytes()[:-9])
    else:
        shutil.rmtree(store / name)
    with pytest.raises(InputError, match=name):
        open_result(store)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"format_version": 3}, "upgrade distsolve"),
        ({"kind": "other"}, "not a result store"),
        ({"certificate": {}}, "damaged"),
    ],
)
def test_unreadable_attributes(store, attributes, message):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"] |= attributes
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=message):
        open_result(store)


def write_path(path, results, keep_dual=False, overwrite=False):
    steps = [make_step(result, keep_dual) for result in results]
    save_path(ClusterPath(results[0].graph, steps), path, overwrite)


@pytest.mark.parametrize("keep_dual", [False, True])
@pytest.mark.parametrize("stored", [False, True])
def test_paths(tmp_path, keep_dual, stored):
    graph = make_result().graph
    results = [replace(make_result(gamma=12.0 / k, k=k), graph=graph) for k in range(12, 0, -1)]
    results[3] = replace(results[3], converged=False, gap=0.5)
    if stored:
        write_path(tmp_path / "p.zarr", results, keep_dual)
        path = open_result(tmp_path / "p.zarr")
    else:
        path = ClusterPath(graph, [make_step(r, keep_dual) for r in results])

    expected = [result if keep_dual else replace(result, dual=None) for result in results]
    assert len(path) == 12
    assert not path.converged
    assert path.n_clusters.tolist() == list(range(12, 0, -1))
    assert path.gammas.tolist() == [result.gamma for result in results]
    assert path.objectives.tolist() == [result.objective for result in results]
    assert path.gaps.tolist() == [result.gap for result in results]
    for found, result in zip(path, expected, strict=True):
        assert_same(found, result)
    assert_same(path[-2], expected[-2])
    with pytest.raises(IndexError, match="no step 12"):
        path[12]


def test_xarray_opens_a_path_and_its_steps(tmp_path):
    write_path(tmp_path / "p.zarr", [make_result(1.0), make_result(2.0, k=2)])
    assert xr.open_zarr(tmp_path / "p.zarr").n_clusters.values.tolist() == [4, 2]
    assert xr.open_zarr(tmp_path / "p.zarr", group="steps/1").centres.shape == (2, 2)
    assert xr.open_zarr(tmp_path / "p.zarr/steps/0").centres.shape == (4, 2)


def test_an_unfinished_path_is_not_a_store(store):
    class Unreadable:
        shape = (30,)

        def __getitem__(self, rows):
            raise KeyboardInterrupt

    step = make_step(make_result(2.0), False)
    path = ClusterPath(make_result().graph, [step, replace(step, labels=Unreadable())])
    with pytest.raises(KeyboardInterrupt):
        save_path(path, store, overwrite=True)
    assert_same(open_result(store), make_result())


def test_an_open_path_does_not_read_its_replacement(tmp_path):
    write_path(tmp_path / "p.zarr", [make_result(1.0)])
    path = open_result(tmp_path / "p.zarr")
    write_path(tmp_path / "p.zarr", [make_result(2.0)], overwrite=True)
    with pytest.raises(InputError, match="replaced"):
        path[0]
