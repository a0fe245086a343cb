"""The table of moved names is complete and true, and serves nothing but old pickles."""

import ast
import os
import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import distsolve
from storage.legacy import MOVED

PACKAGES = ("distsolve", "graphs", "storage")
ROOT = Path(distsolve.__file__).parents[1]


def names_in(content):
    """The classes and functions that a pickle of protocol 4 names, read without opening it."""
    pushed, memo = [], []
    for opcode, argument, _ in pickletools.genops(content):
        if opcode.name == "STACK_GLOBAL":
            yield ".".join(pushed[-2:])
        if opcode.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif opcode.name != "FRAME":
            pushed.append(memo[argument] if opcode.name.endswith("BINGET") else argument)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_opens_as_the_new(old):
    module, _, name = old.rpartition(".")
    home, _, new_name = MOVED[old].rpartition(".")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found is getattr(import_module(home), new_name)
    assert home in ("distsolve", found.__module__)


def test_the_table_has_every_name_in_the_fixtures(release):
    named = {name for path in Path("pickles").iterdir() for name in names_in(path.read_bytes())}
    ours = {name for name in named if name.startswith(PACKAGES)}
    assert len(ours) > len(distsolve.__all__)
    assert ours - set(MOVED) == set()


def test_other_names_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("distsolve._structured.absent")
    for module in ("distsolve._result", "graphs.neighbors"):
        with pytest.raises(AttributeError, match="has no attribute 'absent'"):
            _ = import_module(module).absent


def test_the_source_imports_nothing_by_an_old_name():
    places = (old.rsplit(".", 1) for old in MOVED)
    moved = {f"{home}.{name}" for home, name in places if name not in vars(import_module(home))}
    stale = [
        f"{path.relative_to(ROOT)}: {node.module}.{alias.name}"
        for package in PACKAGES
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if f"{node.module}.{alias.name}" in moved
    ]
    assert stale == []


def test_an_old_module_imports_nothing_until_a_name_is_asked_for():
    code = "import sys, distsolve._structured.kmeans.model; print('numpy' in sys.modules)"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code]
    assert subprocess.check_output(command, env=environment, text=True) == "False\n"


class Subclass(distsolve.ConvexClustering):
    def __init__(self, norm=1):
        super().__init__(norm=norm)


@pytest.mark.parametrize(("cls", "norm"), [(distsolve.ConvexClustering, 2), (Subclass, 1)])
def test_a_parameter_that_a_pickle_lacks_takes_its_default(cls, norm):
    state = cls().__getstate__() | {"tol": 0.5}
    del state["norm"], state["n_neighbors"]
    model = cls.__new__(cls)
    model.__setstate__(state)
    assert (model.norm, model.n_neighbors, model.tol) == (norm, 10, 0.5)
