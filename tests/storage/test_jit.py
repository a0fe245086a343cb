import errno
import gc
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
from numba.core import caching

from storage.machine import jit, notices
from storage.machine.jit import kernel
from storage.machine.kernel_files import KernelFiles
from storage.machine.tasks import holding


def divide(a, b):
    return a / b


def test_kernels_are_cached_release_the_gil_and_take_options():
    compiled = kernel(fastmath=True)(divide)
    assert compiled.targetoptions["nogil"]
    assert compiled.targetoptions["fastmath"]
    assert compiled.stats.cache_path is not None


def test_a_kernel_runs_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(self):
        raise PermissionError

    # File modes would not stop a test run by root.
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = kernel(divide)
    assert compiled.stats.cache_path is None
    assert compiled(1.0, 0.0) == math.inf


PACKAGE = {
    "__init__": "",
    "constants": "BASE = 1",
    "derived": "from .constants import BASE\nDERIVED = BASE + 0",
    "tables": "def compute():\n    return 1",
    "inlined": "import numba\n@numba.njit(forceinline=True)\ndef piece():\n    return 1",
    "overloads": """
from numba.extending import overload
def stub(): ...
@overload(stub)
def _stub():
    return lambda: 1
""",
    "intrinsics": """
from numba import types
from numba.extending import intrinsic
@intrinsic
def emit(typing_context):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, 1)
""",
    "dispatch": """
from numba.extending import overload
def method(norm): ...
@overload(method, strict=False)
def _method(norm):
    return norm.instance_class.method
""",
    "norms": """
from typing import NamedTuple
class Norm(NamedTuple):
    order: float = 2.0
    def method(self):
        return 1
def make():
    return Norm()
""",
    "unrelated": "def describe():\n    return 1",
}
# Each kernel has a module of its own: its imports, its arguments and the value that it returns.
KERNELS = {
    "constant": ("from toy.derived import (\n    DERIVED as D,  # (renamed)\n)", "", "D"),
    "computed": ("from toy.tables import compute\nVALUE = compute()", "", "VALUE"),
    "function": ("from toy import inlined", "", "inlined.piece()"),
    "overloaded": ("from toy.overloads import stub", "", "stub()"),
    "intrinsic": ("import toy.intrinsics", "", "toy.intrinsics.emit()"),
    "argument": ("from toy.dispatch import method", "norm", "method(norm)"),
}
RUN = """
import importlib, json, sys
from toy.norms import make
report = {}
for name in sys.argv[1:]:
    run = importlib.import_module(f"toy.{name}").run
    value = run(make()) if name == "argument" else run()
    report[name] = [value, "cached" if run.stats.cache_hits else "compiled"]
print(json.dumps(report))
"""


def test_an_edit_recompiles_the_kernels_that_inline_it_and_no_others(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    for name, text in PACKAGE.items():
        (package / f"{name}.py").write_text(text)
    for name, (imports, arguments, value) in KERNELS.items():
        (package / f"{name}.py").write_text(
            "from storage.machine.jit import kernel\nfrom toy.unrelated import describe\n"
            f"{imports}\n@kernel\ndef run({arguments}):\n    return {value}\n"
        )
    # Python's own bytecode cache would miss an edit of equal length within the same second.
    env = {**os.environ, "PYTHONPATH": str(Path(jit.__file__).parents[2])}
    env |= {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run_after(*modules, old="1", new="2"):
        for module in modules:
            path = package / f"{module}.py"
            path.write_text(path.read_text().replace(old, new))
        command = [sys.executable, "-c", RUN, *KERNELS]
        return json.loads(subprocess.check_output(command, cwd=tmp_path, env=env))

    assert run_after() == dict.fromkeys(KERNELS, [1, "compiled"])
    assert run_after("unrelated") == dict.fromkeys(KERNELS, [1, "cached"])

    first, second = ["constant", "function", "argument"], ["computed", "overloaded", "intrinsic"]
    assert run_after("constants", "inlined", "norms") == {
        **dict.fromkeys(first, [2, "compiled"]),
        **dict.fromkeys(second, [1, "cached"]),
    }
    assert run_after("tables", "overloads", "intrinsics") == {
        **dict.fromkeys(first, [2, "cached"]),
        **dict.fromkeys(second, [2, "compiled"]),
    }
    assert run_after("norms", old="Norm(", new="Renamed(") == {
        **dict.fromkeys(KERNELS, [2, "cached"]),
        "argument": [2, "compiled"],
    }


def test_processes_that_save_at_once_keep_their_own_code(tmp_path):
    first, second = (KernelFiles(tmp_path, "k-1.py311", "stamp") for _ in range(2))
    assert first.load("two columns") is second.load("three columns") is None
    second.save("three columns", 3)
    first.save("two columns", 2)
    assert (second.load("two columns"), first.load("three columns")) == (2, 3)


@pytest.mark.parametrize("damage", ["empty", "cut short", "one bit", "another's code"])
def test_a_damaged_file_is_ignored_and_replaced(damage, tmp_path):
    files = KernelFiles(tmp_path, "k-1.py311", "stamp")
    files.save("b", "other code")
    (other,) = tmp_path.iterdir()
    files.save("a", "code")
    (path,) = set(tmp_path.iterdir()) - {other}
    sound = path.read_bytes()
    damaged = {"empty": b"", "cut short": sound[:-3], "one bit": sound.replace(b"code", b"bode")}
    path.write_bytes(damaged.get(damage, other.read_bytes()))
    assert files.load("a") is None
    files.save("a", "code")
    assert (files.load("a"), files.load("b")) == ("code", "other code")


def test_saving_removes_only_this_kernel_s_outdated_files(tmp_path):
    old, other = (
        KernelFiles(tmp_path, "k-1.py311", "old"),
        KernelFiles(tmp_path, "j-1.py311", "old"),
    )
    old.save("a", 1)
    other.save("a", 2)
    (tmp_path / "k-1.py311.nbi").touch()
    KernelFiles(tmp_path, "k-1.py311", "new").save("a", 3)
    assert (old.load("a"), other.load("a"), len(list(tmp_path.iterdir()))) == (None, 2, 2)


def test_a_spent_quota_costs_only_the_cache(monkeypatch):
    def refuse(self):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    compiled = kernel(lambda a: a + 1)
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled(1) == 2


def test_the_user_is_told_once_of_our_kernels_alone(monkeypatch, caplog):
    monkeypatch.setattr(notices, "_last", -math.inf)
    thresholds = gc.get_threshold()
    numba.njit(lambda a: a + 1)(1)
    assert not caplog.messages
    for _ in range(2):
        kernel(cache=False)(lambda a: a + 1)(1)
    assert caplog.messages == [notices.NOTICE]
    assert gc.get_threshold() == thresholds


def test_the_user_is_told_of_a_worker_s_compiling(client, monkeypatch, caplog):
    monkeypatch.setattr(notices, "_last", -math.inf)
    with holding(client):
        assert client.submit(lambda: kernel(cache=False)(lambda a: a + 1)(1)).result() == 2
    deadline = time.monotonic() + 30
    while notices.NOTICE not in caplog.messages and time.monotonic() < deadline:
        time.sleep(0.01)
    assert notices.NOTICE in caplog.messages
