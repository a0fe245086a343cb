import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from distsolve import InputError
from graphs.neighbors import metrics, plan, queries, team
from storage.tables.points import open_points, write_points

RNG = np.random.default_rng(0)


def found(new, fitted, k, *arguments, missing=None, **options):
    tables = (open_points(table, missing=missing) for table in (new, fitted))
    parts = list(queries.nearest_rows(*tables, k, *arguments, **options))
    assert [run.start for run, _, _ in parts] == [0, *(run.stop for run, _, _ in parts[:-1])]
    return tuple(np.concatenate(arrays) for arrays in list(zip(*parts, strict=True))[1:])


def check(answer, squared, k, usable):
    squared = np.where(usable, squared, np.inf)
    rows = np.argsort(squared, axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(answer[0], rows)
    np.testing.assert_allclose(answer[1], np.take_along_axis(squared, rows, axis=1), atol=1e-12)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "MOST_ROWS", 300)
    monkeypatch.setattr(plan.Needs, "held", lambda *_: 10**9)
    monkeypatch.setattr(queries, "LEAST_DIVIDED", 0)
    monkeypatch.setattr(team, "CLUSTER_FROM", 2)
    monkeypatch.setattr(team, "WIDE_CLUSTER_FROM", 2)


@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize("where", ["threads", "limit", "workers"])
def test_ties_go_to_the_lower_usable_row(small_blocks, client, monkeypatch, d, divided, where):
    monkeypatch.setattr(queries, "DIVIDED_FROM", 0 if divided else np.inf)
    rng = np.random.default_rng(d)
    new, fitted = rng.integers(-1, 4, (700, d)) * 1.0, rng.integers(3, size=(1100, d)) * 1.0
    usable = (rng.random(1100) < 0.8) & (np.arange(1100) > 320)
    options = {"threads": {}, "limit": {"memory_limit": 1}, "workers": {"client": client}}[where]
    answer = found(new, fitted, 3, usable, **options)
    check(answer, cdist(new, fitted, "sqeuclidean"), 3, usable)


@pytest.mark.parametrize("kind", ["sparse", "masked", "manhattan"])
def test_other_measures_on_workers(small_blocks, client, monkeypatch, kind):
    monkeypatch.setattr(metrics, "DENSE_BYTES", 0)
    monkeypatch.setattr(metrics, "DENSE_FACTOR", 0)
    new, fitted = np.random.default_rng(0).normal(size=(2, 400, 6))
    if kind == "masked":
        new[::3, 2] = np.nan
    metric = "manhattan" if kind == "manhattan" else "euclidean"
    squared = pairwise_distances(new, fitted, metric.replace("eu", "nan_eu")) ** 2
    fitted = sparse.csr_array(fitted) if kind == "sparse" else fitted
    answer = found(new, fitted, 2, None, metric, missing=kind == "masked", client=client)
    check(answer, squared, 2, True)


@pytest.mark.parametrize("source", ["zarr", "dask"])
def test_many_queries_may_be_answered_approximately(client, monkeypatch, tmp_path, source):
    monkeypatch.setattr(team, "WIDE_CLUSTER_FROM", 2)
    rng = np.random.default_rng(0)
    new, fitted = rng.normal(size=(2, 6000, 6)) @ rng.normal(size=(6, 20))
    write_points(tmp_path / "new.zarr", new)
    lazy = tmp_path / "new.zarr" if source == "zarr" else da.from_array(new, chunks=(500, 20))
    rows, _ = found(lazy, fitted, 1, approximate=True, client=client)
    assert 0.97 < (rows[:, 0] == cdist(new, fitted).argmin(axis=1)).mean() < 1
    np.testing.assert_array_equal(rows, found(new, fitted, 1, approximate=True)[0])


def test_each_fitted_point_finds_itself_approximately():
    points = RNG.normal(size=(6000, 6)) @ RNG.normal(size=(6, 20))
    assert (found(points, points, 1, approximate=True)[0][:, 0] == np.arange(6000)).all()


def test_queries_beyond_the_range_of_float64_are_refused():
    with pytest.raises(InputError, match="Rescale"):
        found(np.full((1, 12), 1e200), RNG.normal(size=(20, 12)), 1)


@pytest.mark.parametrize(("n", "d"), [(50, 2), (50, 12), (4500, 2), (4500, 12)])
def test_nearest_others(n, d):
    points = np.random.default_rng(0).normal(size=(n, d))
    expected = np.argsort(cdist(points[:300], points), axis=1)[:, 1:4]
    np.testing.assert_array_equal(queries.nearest_others(points, 3)[:300], expected)
