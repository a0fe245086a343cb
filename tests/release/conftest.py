"""Each test that takes `release` runs for every release, in a folder that holds its files."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distsolve

# It is a script, and the search for doctests would import it.
collect_ignore = ["write_fixtures.py"]

FIXTURES = Path(__file__).parent / "fixtures"


class Release:
    """What write_fixtures.py wrote for one version."""

    def __init__(self, folder):
        self.folder, self.files = folder, zipfile.Path(folder / "files.zip")
        self.manifest = json.loads((self.files / "manifest.json").read_text())
        self.data = {name: np.array(rows) for name, rows in self.manifest["data"].items()}

    def arguments(self, names):
        frame = pd.DataFrame(self.data["points"], columns=["a", "b"])
        return {key: (self.data | {"frame": frame}).get(name, name) for key, name in names.items()}

    def construct(self, case, **more):
        parameters = case["parameters"] | more
        if "loss" in parameters:
            parameters["loss"] = getattr(__import__("user_loss"), parameters["loss"])
        return getattr(distsolve, case["class"])(**parameters)


RELEASES = [Release(folder) for folder in sorted(FIXTURES.iterdir()) if folder.is_dir()]
# A test with one of these arguments runs for each name of that kind.
NAMES = {
    "value": lambda manifest: manifest["values"],
    "estimator": lambda manifest: manifest["estimators"],
    "evolving": lambda manifest: [n for n, e in manifest["estimators"].items() if "update" in e],
    "unfinished_solve": lambda manifest: manifest["checkpoints"]["solves"],
    "unfinished_fit": lambda manifest: manifest["checkpoints"]["estimators"],
}


def pytest_generate_tests(metafunc):
    if kind := next((kind for kind in NAMES if kind in metafunc.fixturenames), None):
        cases = [(release, name) for release in RELEASES for name in NAMES[kind](release.manifest)]
        ids = [f"{release.folder.name}-{name}" for release, name in cases]
        metafunc.parametrize(("release", kind), cases, ids=ids, indirect=["release"])
    elif "release" in metafunc.fixturenames:
        ids = [release.folder.name for release in RELEASES]
        metafunc.parametrize("release", RELEASES, ids=ids, indirect=True)


@pytest.fixture
def release(request, tmp_path, monkeypatch):
    request.param.files.root.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield request.param
    sys.modules.pop("user_loss", None)


@pytest.fixture(scope="session")
def assert_holds():
    """Check that an object has every attribute and value that a release recorded of it."""

    def check(found, recorded, where="the object"):
        if isinstance(found, BaseException):
            assert {"class": type(found).__name__, "message": str(found)} == recorded
        elif isinstance(found, distsolve.ClusterPath):
            assert found.gammas.tolist() == recorded["gammas"]
            check(list(found), recorded["steps"], where)
        elif isinstance(recorded, dict):
            for name, value in recorded.items():
                part = found[name] if isinstance(found, dict) else getattr(found, name)
                check(part, value, f"{where}.{name}")
        elif isinstance(found, list | tuple):
            for index, (part, value) in enumerate(zip(found, recorded, strict=True)):
                check(part, value, f"{where}[{index}]")
        else:
            np.testing.assert_array_equal(np.asarray(found), recorded, err_msg=where)

    return check
