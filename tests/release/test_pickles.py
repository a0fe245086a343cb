"""A release's pickles open, and its estimators go on working."""

import importlib.metadata
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import distsolve

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore:X does not have valid feature names",
    "ignore:left out of the features",
)


def read(release, name):
    """The pickle, unless it holds zarr's own objects, which no other zarr promises to open."""
    content = Path(f"pickles/{name}.pickle").read_bytes()
    written = release.manifest["libraries"]["zarr"]
    if b"zarr.core" in content and importlib.metadata.version("zarr") != written:
        pytest.skip(f"the pickle holds an array of zarr {written}")
    return content


def load(release, name):
    return pickle.loads(read(release, name))


def answer(release, model, case):
    method = "predict" if "predict" in case else "score"
    return getattr(model, method)(**release.arguments(case[method]))


def test_a_value_opens(release, value, assert_holds):
    assert_holds(load(release, value), release.manifest["values"][value])


def test_public_classes_and_functions_open_as_themselves(release):
    public = load(release, "public")
    assert public == {name: getattr(distsolve, name) for name in public}


def test_every_released_estimator_has_a_pickle(release):
    released = {name for name, value in load(release, "public").items() if hasattr(value, "fit")}
    assert {case["class"] for case in release.manifest["estimators"].values()} == released


def test_a_graph_can_be_solved_on(release, verify):
    points, result = release.data["points"], load(release, "result")
    verify(points, result)
    again = distsolve.solve(points, load(release, "graph"), result.gamma)
    assert again.objective == pytest.approx(result.objective, rel=1e-5)


def test_an_estimator_opens_and_predicts(release, estimator, assert_holds):
    model, case = load(release, estimator), release.manifest["estimators"][estimator]
    assert type(model) is getattr(distsolve, case["class"])
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_holds(copy, case["fitted"])
        np.testing.assert_allclose(answer(release, copy, case), case["answer"], atol=1e-6)


def test_an_estimator_has_every_parameter_of_a_new_one(release, estimator):
    model = load(release, estimator)
    new = release.construct(release.manifest["estimators"][estimator])
    assert model.get_params() == clone(model).get_params() == new.get_params()
    assert repr(model) == repr(new)


def test_an_estimator_fits_again(release, estimator):
    model, case = load(release, estimator), release.manifest["estimators"][estimator]
    if "out" in case["parameters"]:
        model.set_params(out="again.zarr")
    for fitted in (clone(model), model):
        fitted.set_params(**{"overwrite": True} if "out" in case["parameters"] else {})
        fitted.fit(**release.arguments(case["fit"]))
        assert [name for name in case["fitted"] if not hasattr(fitted, name)] == []
        # A search may settle on any gamma that gives its number of clusters.
        if "n_clusters" in case["parameters"]:
            np.testing.assert_array_equal(fitted.labels_, case["fitted"]["labels_"])
        else:
            assert fitted.objective_ == pytest.approx(case["objective"], rel=1e-5)


def test_an_evolving_estimator_updates(release, evolving):
    model, case = load(release, evolving), release.manifest["estimators"][evolving]
    model.update(**release.arguments(case["update"]))
    recorded = case["after_update"]
    assert model.resolved_ == recorded["resolved_"]
    np.testing.assert_array_equal(model.labels_, recorded["labels_"])
    # The change and the stale gap come from the pickled solution.
    for name in ("objective_", "change_", "stale_gap_"):
        assert getattr(model, name) == pytest.approx(recorded[name], rel=1e-5)


def test_an_evolving_estimator_keeps_its_solution_for_the_same_data(release, evolving):
    model, case = load(release, evolving), release.manifest["estimators"][evolving]
    model.update(**release.arguments(case.get("updated", {"X": case["fit"]["X"]})))
    assert not model.resolved_
    assert model.objective_ == case["fitted"]["objective_"]


# Each starts from another of the three packages.
@pytest.mark.parametrize(
    ("name", "expression", "keys"),
    [
        ("edges-lazy", "opened[:]", ("values", "edges-lazy")),
        ("graph-lazy", "opened.edges", ("values", "graph-lazy", "edges")),
        ("convex-npy", "opened.labels_", ("estimators", "convex-npy", "fitted", "labels_")),
    ],
)
def test_a_pickle_opens_with_nothing_imported(release, name, expression, keys):
    code = (
        f"import pickle, sys; opened = pickle.load(sys.stdin.buffer); print({expression}.tolist())"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(distsolve.__file__).parents[1])}
    process = subprocess.run(
        [sys.executable, "-c", code],
        input=read(release, name),
        capture_output=True,
        env=environment,
    )
    assert process.returncode == 0, process.stderr.decode()
    recorded = release.manifest
    for key in keys:
        recorded = recorded[key]
    assert json.loads(process.stdout) == recorded
