import itertools
import resource
import shutil
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import zarr
from scipy import sparse

from distsolve import Graph, InputError, knn_graph, recovery_interval, solve, solve_path
from distsolve._cli import main
from distsolve._cli.workers import check_workers
from distsolve._runtime import size_checks
from distsolve._runtime.layout.memory import Footprint
from graphs.graph import adopt
from storage.arrays.pages import Pager
from storage.machine import capacity, cores

GB = 10**9


def machine(monkeypatch, memory, disk):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=memory))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(total=0))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1, free=disk))


@pytest.fixture
def laptop(monkeypatch):
    """1 GB of memory and 50 GB of disk. A request that gets as far as its points fails the test."""
    machine(monkeypatch, GB, 50 * GB)
    monkeypatch.setattr("storage.tables.points.Points.read", lambda *_: pytest.fail("work began"))


def hollow(n, m, d=3):
    """Points and a graph of any size, which take no memory."""
    graph = adopt(np.broadcast_to([0, 1], (m, 2)), np.broadcast_to(1.0, m), n, {})
    return np.broadcast_to(0.0, (n, d)), graph


def peak_of(work):
    work()  # Compiling takes memory too.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (
            lambda: knn_graph(hollow(10**6, 0)[0], n_neighbors=999_999),
            "499,999,500,000 edges.* 12 TB of memory.* 1 GB.* fewer neighbours",
        ),
        (
            lambda: knn_graph(hollow(10**6, 0)[0], n_neighbors=10**4, memory_limit="100GB"),
            "200 GB of disk.* 50 GB free.* larger disk",
        ),
        (lambda: knn_graph(hollow(10**12, 0)[0]), "2,147,483,647 points"),
        (lambda: Graph([(0, 1)], n_nodes=10**12), "n_nodes is 1,000,000,000,000.* 8 TB"),
        (lambda: Graph([(0, 10**12)]), "names node 1,000,000,000,000.* row numbers"),
        (lambda: Graph(sparse.coo_array((10**12, 10**12))), "1,000,000,000,000 rows"),
        (lambda: Graph(hollow(2, 10**12)[1].edges), "24 TB of memory"),
        (lambda: solve(*hollow(10**8, 10**9), 1), "94.4 GB of memory.* 1 GB.* memory limit"),
        (lambda: solve(*hollow(10**8, 10**9), 1, memory_limit="8GB"), "68 GB of disk.* 50 GB"),
        (lambda: solve(*hollow(10**7, 10**8), 1, memory_limit="1TB"), "6.8 GB of memory"),
        (lambda: solve(*hollow(2, 1, 40_000), 1), "40,000 columns"),
        (lambda: solve_path(*hollow(9, 9), n_steps=10**9), "1,000,000,000 steps.* 1.04 TB"),
        (lambda: solve_path(*hollow(10**6, 9), n_steps=1000), "4.12 GB of memory.* fewer steps"),
        (lambda: solve_path(*hollow(9, 10**6), n_steps=99, keep_duals=True), "keep no duals"),
        (
            lambda: solve_path(*hollow(9, 10**6), n_steps=9999, keep_duals=True, out="r.zarr"),
            "240 GB of disk.* r.zarr",
        ),
        (lambda: solve_path(*hollow(9, 9), itertools.count()), "at most 1,000,000 steps"),
        (lambda: recovery_interval(*hollow(2, 10**9), [0, 1]), "40 GB of memory"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(request_, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(InputError, match=message):
        request_()
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("laptop")
@pytest.mark.filterwarnings("ignore:.*absent chunks")
def test_edge_list_files(tmp_path):
    (tmp_path / "ids.txt").write_text("0 1\n1 1000000000000\n")
    with pytest.raises(InputError, match="names node 1,000,000,000,000"):
        Graph(tmp_path / "ids.txt")
    zarr.open_group(tmp_path / "e.zarr").create_array("edges", shape=(10**12, 2), dtype="i8")
    with pytest.raises(InputError, match="24 TB of memory"):
        Graph(tmp_path / "e.zarr")


@pytest.mark.usefixtures("laptop")
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("generate shells --n 1000000000000 x.zarr", "32 TB of memory"),
        ("cluster p.npy --gamma 1 --neighbors 999999 --out x.zarr", "4,999,950,000 or more edges"),
        ("path p.npy --steps 1000000000 --out x.zarr", "1 TB of memory"),
    ],
)
def test_the_command_line(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("p.npy", np.zeros(100_000, np.int8))
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["p.npy"]


@pytest.mark.usefixtures("laptop")
def test_too_many_local_workers():
    check_workers(8)
    with pytest.raises(InputError, match="100,000 workers needs at least 3 TB"):
        check_workers(100_000)


@pytest.mark.usefixtures("laptop")
def test_a_limit_or_enough_machines_make_room(monkeypatch):
    def cluster(*hosts, dask_limit=None):
        surveys = (capacity._Survey((host, 0), 4 * GB, 4 * GB, GB, dask_limit) for host in hosts)
        return SimpleNamespace(surveys=dict(enumerate(surveys)))

    monkeypatch.setattr(capacity, "run_on_workers", lambda client, *_: client.surveys)
    problem = (10**7, 3), 10**8  # The blocks take 6.8 GB.
    size_checks.check_solve(*problem, limit=GB)
    size_checks.check_solve(*problem, client=cluster("a", "b"))
    size_checks.check_solve(*problem, client=cluster(*"abcdefg"), limit=GB // 2)
    size_checks.check_solve(*problem, client=cluster(*"aaaaaaa", dask_limit=GB // 2))
    size_checks.check_solve(*problem, client=cluster())
    with pytest.raises(InputError, match=r"2 worker\(s\) have 4 GB.* add workers"):
        size_checks.check_solve(*problem, client=cluster("a", "a"))
    with pytest.raises(InputError, match=r"6.8 GB of disk.* have 2 GB free"):
        size_checks.check_solve(*problem, client=cluster("a", "b"), limit=GB)


def test_real_workers_are_asked(client):
    with pytest.raises(InputError, match=r"56 PB of memory, and the 2 worker\(s\) have"):
        solve(*hollow(2, 10**15), 1, client=client)


@pytest.mark.parametrize(
    ("membership", "files", "address_space", "expected"),
    [
        ("0::/", {"memory.max": "max"}, resource.RLIM_INFINITY, 1000),
        ("0::/job/task", {"job/memory.max": "300", "job/task/memory.max": "max"}, 900, 300),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": "200"}, 900, 200),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": str(2**63 - 4096)}, 900, 900),
    ],
)
def test_the_tightest_bound_on_memory(
    membership, files, address_space, expected, monkeypatch, tmp_path
):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(cores, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (address_space, address_space))
    machine(monkeypatch, 1000, 0)
    assert capacity.allowed_memory() == expected


@pytest.mark.parametrize("d", [1, 3, 6, 7, 128, 32_768])
def test_the_estimate_is_within_the_documented_formula(d):
    for n, m in [(1, 0), (0, 1)]:
        least = size_checks.block_bytes(n, d, m) + size_checks.answer_bytes(
            n, d, m, 0, False, False
        )
        assert least <= Footprint(d).working_bytes(n, m)


@pytest.mark.filterwarnings("ignore::distsolve.ConvergenceWarning")
@pytest.mark.parametrize(("d", "k"), [(2, 1), (2, 30), (40, 1), (40, 30)])
def test_a_machine_with_just_the_memory_that_was_used_is_not_refused(d, k, monkeypatch):
    points = np.random.default_rng(0).normal(size=(2000, d))
    graph = knn_graph(points, n_neighbors=k)
    monkeypatch.setattr(capacity, "TRIFLE_BYTES", 0)
    for work in (
        lambda: knn_graph(points, n_neighbors=k),
        lambda: solve(points, graph, 0, method="ama"),
        lambda: solve(points, graph, 1, max_iter=1),
        lambda: solve_path(points, graph, [0] * 9, keep_duals=False, method="ama"),
        lambda: solve_path(points, graph, [0] * 9, keep_duals=True, method="ama"),
    ):
        with monkeypatch.context() as patch:
            machine(patch, peak := peak_of(work), 0)
            work()
            machine(patch, peak // 30, 0)
            with pytest.raises(InputError, match="of memory"):
                work()


def test_paged_blocks_take_at_least_the_estimate(monkeypatch):
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    graph, sizes, allocate = knn_graph(points), [], Pager.allocate
    monkeypatch.setattr("distsolve._runtime.layout.loading.STATE_OVER_WORKING", 10**9)
    monkeypatch.setattr(Pager, "allocate", lambda *a: sizes.append(a[2]) or allocate(*a))
    solve(points, graph, 0, method="ama", memory_limit="100GB")
    assert sum(sizes) >= size_checks.block_bytes(*points.shape, len(graph.edges))
