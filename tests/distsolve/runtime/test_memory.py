import gc
import json
import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import zarr

from distsolve import ConvexClustering, Graph, InputError, knn_graph, solve, solve_path
from distsolve._runtime.layout import loading
from graphs.datasets import shells
from storage.arrays.chunks import StoredArray
from storage.tables.points import write_points

ROOMY = "64GB"


@pytest.fixture
def cramped(all_paged, monkeypatch):
    """Blocks of a few hundred points."""
    monkeypatch.setattr(loading.MemoryBudget, "block_bytes", lambda self, threads: 1.5e6)


@pytest.mark.parametrize(("method", "d"), [("ssnal", 3), ("admm", 3), ("ama", 3), ("ssnal", 9)])
def test_paged_blocks_give_a_certified_answer(method, d, cramped, tmp_path, verify):
    points = np.random.default_rng(0).normal(size=(2000, d))
    masses = np.linspace(1, 2, len(points))
    options = {"method": method, "sample_weight": masses, "scratch": tmp_path}
    result = solve(points, knn_graph(points), 0.3, memory_limit=ROOMY, **options)
    verify(points, result, masses)
    dual = np.asarray(result.dual)
    assert not isinstance(result.dual, np.ndarray)
    for key in (slice(300, 9000), -1, (slice(5), 0), [3, 1], slice(None, None, 7)):
        np.testing.assert_array_equal(result.dual[key], dual[key])
    assert (2 * result.dual == dual + dual).all()
    copy = pickle.loads(pickle.dumps(result))
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(copy.dual, dual)


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_paged_path_and_a_stored_result(on_workers, cramped, request, tmp_path, verify):
    points, _ = shells(2000)
    graph = knn_graph(points, phi=0.5)
    client = request.getfixturevalue("client") if on_workers else None
    for result in solve_path(points, graph, [0.5, 1.0], client=client, memory_limit=ROOMY):
        verify(points, result)
    result = solve(points, graph, 5, client=client, memory_limit=ROOMY, out=tmp_path / "r.zarr")
    assert isinstance(result.dual, StoredArray)
    verify(points, result)


def test_a_hub_too_large_for_any_block_is_refused(cramped):
    graph = Graph([(0, leaf) for leaf in range(1, 20_000)])
    with pytest.raises(InputError, match=r"too many to divide further, which needs \d+ MB"):
        solve(shells(20_000)[0], graph, 1, memory_limit=ROOMY)


def test_a_worker_that_cannot_see_the_scratch_folder_says_so(
    cramped, client, tmp_path, monkeypatch
):
    monkeypatch.setattr(loading, "workers_blind_to", lambda client, path: ["tcp://127.0.0.1:1"])
    points, _ = shells(500)
    with pytest.raises(InputError, match=r"127.0.0.1:1 cannot see the folder"):
        solve(points, knn_graph(points), 1, client=client, memory_limit=ROOMY, scratch=tmp_path)


@pytest.mark.parametrize("limit", ["lots", "GB", -1, 0, True, float("nan")])
def test_a_limit_must_be_a_size(limit):
    with pytest.raises(InputError, match="memory_limit must be a size"):
        solve([0.0, 1.0], Graph([(0, 1)]), 1, memory_limit=limit)


# A child's peak starts from its parent's, so a small process stands between.
MEASURE = """
import resource, subprocess, sys
status = subprocess.run([sys.executable, "-m", "distsolve", *sys.argv[1:]]).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_the_amount_named_in_a_refusal_is_enough_and_is_kept_to(tmp_path):
    write_points(tmp_path / "p.zarr", shells(400_000)[0])

    def run(limit):
        flags = f"cluster p.zarr --gamma 100 --phi 0.5 --out r.zarr --json --memory-limit {limit}MB"
        command = [sys.executable, "-c", MEASURE, *flags.split()]
        # As a batch system may set them.
        limits = 'ulimit -n 64 && ulimit -v 2500000 && exec "$@"'
        command, env = ["sh", "-c", limits, "sh", *command], os.environ | {"OMP_NUM_THREADS": "2"}
        options = {"cwd": tmp_path, "env": env, "capture_output": True, "text": True}
        return subprocess.run(command, timeout=600, **options)

    refused = run(100)
    assert refused.returncode == 2
    assert "finding neighbours" not in refused.stderr
    needed = int(re.search(r"needs (\d+) MB", refused.stderr)[1])
    finished = run(needed)
    assert finished.returncode == 0, finished.stderr
    report, peak = finished.stdout.splitlines()
    assert json.loads(report)["n_clusters"] == 2
    assert int(peak) <= needed * 1e6 < 700e6


def test_chunks_too_large_for_the_limit_are_refused_before_they_are_read(tmp_path):
    shape = 50_000_000, 64
    zarr.create_array(tmp_path / "p.zarr", shape=shape, chunks=shape, dtype=float)
    with (
        pytest.warns(UserWarning, match="absent chunks"),
        pytest.raises(InputError, match="too small for reading .* chunks of 50,000,000 rows"),
    ):
        ConvexClustering(gamma=1, memory_limit="20GB").fit(tmp_path / "p.zarr")


def test_no_block_has_more_entries_than_it_can_number(monkeypatch, verify):
    monkeypatch.setattr(loading, "MOST_BLOCK_ENTRIES", 9000)
    points, _ = shells(2000)
    verify(points, solve(points, knn_graph(points), 1, n_blocks=1))
    with pytest.raises(InputError, match="ends of edges, and the most is 9,000"):
        solve(shells(20_000)[0], Graph([(0, leaf) for leaf in range(1, 20_000)]), 1)


def test_the_widest_points_need_no_large_stack_from_the_caller():
    program = """
import concurrent.futures, threading, numpy, distsolve
threading.stack_size(2**20)
points = numpy.random.default_rng(0).normal(size=(4, 32_768))
graph = distsolve.Graph([(0, 1), (1, 2), (2, 3)])
run = concurrent.futures.ThreadPoolExecutor().submit
assert run(distsolve.solve, points, graph, 100, n_blocks=2).result().converged
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=600).returncode == 0
