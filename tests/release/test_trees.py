"""What was stored of the tree and the cut. `searches.zip` is never written again.

It has `points.npy`. Commit 07bc7cf wrote the files `cut*`, for three clusters: a result, a job that
was interrupted in its refit, and a pickle. The first writer of format version 2 wrote `tree*`.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import distsolve
from distsolve import ConvexClustering, InputError
from distsolve._models.clustering import grouping

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(autouse=True)
def points(tmp_path, monkeypatch):
    zipfile.ZipFile(Path(__file__).with_name("fixtures") / "searches.zip").extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return np.load("points.npy")


def test_a_stored_and_a_pickled_tree_open(points, verify):
    recorded = json.loads(Path("tree.json").read_text())
    model = pickle.loads(Path("tree.pickle").read_bytes())
    assert zarr.open_group("tree.zarr").attrs["format_version"] == 2
    for result in (distsolve.open_result("tree.zarr"), model.result_):
        verify(points, result)
        tree = result.tree
        assert tree.cut(3).tolist() == result.labels.tolist()
        assert tree.cut(5).tolist() == recorded["five"]
        assert tree.linkage().tolist() == recorded["linkage"]
        assert list(tree.scores.values()) == recorded["scores"]
        assert result.probabilities.tolist() == recorded["probabilities"]
        for name in ("leaves", "cores", "core_gammas", "points", "gammas", "gaps"):
            assert getattr(tree, name).tolist() == recorded[name]
    assert np.array_equal(model.predict(points), model.labels_)


def test_a_result_with_no_tree_is_still_version_1(points):
    ConvexClustering(n_clusters=3, search="cut", out="new.zarr").fit(points)
    assert zarr.open_group("new.zarr").attrs["format_version"] == 1


@pytest.mark.parametrize("out", ["cut.zarr", "cut-unfinished.zarr"])
def test_an_earlier_cut_goes_on_with_no_search(out, points, verify, monkeypatch):
    earlier = pickle.loads(Path("cut.pickle").read_bytes())
    assert earlier.result_.tree is earlier.search is None
    assert np.array_equal(earlier.predict(points), earlier.labels_)
    for name in ("grow", "cut_groups"):
        monkeypatch.delattr(grouping, name)
    with pytest.raises(InputError, match="n_clusters"):
        ConvexClustering(n_clusters=4, out=out, resume=True).fit(points)
    model = ConvexClustering(n_clusters=3, out=out, resume=True).fit(points)
    assert np.array_equal(model.labels_, earlier.labels_)
    assert model.tree_ is None
    verify(points, distsolve.open_result(out))
    assert not Path(f"{out}.checkpoint").exists()
