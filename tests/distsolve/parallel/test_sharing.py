"""A solve among a cluster's other users: what they see of it, and what it leaves behind."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from dask.utils import key_split
from distributed import Client, Future, get_client, get_task_stream

from distsolve import knn_graph, solve, solve_path
from distsolve._runtime.layout import hosts
from graphs.datasets import shells
from graphs.neighbors import pipeline, team
from storage.machine import headroom
from storage.tables.points import open_points

ENDLESS = {"method": "ama", "tol": 1e-300, "max_iter": 10**9}
MB = 10**6


def is_held(client):
    def ask(dask_scheduler):
        idle = [dask_scheduler.check_idle(), dask_scheduler.check_idle()]
        return not any(idle) and not dask_scheduler.workers_to_close(target=0)

    return client.run_on_scheduler(ask)


def is_idle(client):
    return not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())


@pytest.mark.parametrize("protocol", ["inproc", "ws"])
def test_other_protocols(protocol, start_cluster, small, verify):
    client = start_cluster(protocol=protocol, host=None if protocol == "inproc" else "127.0.0.1")
    assert all(address.startswith(protocol) for address in client.nthreads())
    verify(small[0], solve(*small, 1, client=client))


def test_tasks_have_readable_names(start_cluster, small, monkeypatch):
    monkeypatch.setattr(team, "CLUSTER_FROM", 0)
    with get_task_stream(client := start_cluster()) as stream:
        solve(small[0], knn_graph(small[0], client=client), 1, client=client)
    names = {key_split(task["key"]) for task in stream.data}
    assert {"distsolve-blocks", "distsolve-neighbors-link-block"} <= names
    assert all(name.startswith("distsolve-") and name.replace("-", "").isalpha() for name in names)


def test_workers_are_held_while_the_driver_works(start_cluster, small, monkeypatch, eventually):
    client, seen = start_cluster(), {}

    def looking(stage, function=lambda _: None):
        def look(*args):
            seen.setdefault(stage, set()).add(eventually(lambda: is_held(client)))
            return function(*args)

        return look

    monkeypatch.setattr(team, "CLUSTER_FROM", 0)
    monkeypatch.setattr(pipeline, "key_ranges", looking("search", pipeline.key_ranges))
    monkeypatch.setattr(hosts, "measure_workers", looking("loading", hosts.measure_workers))
    graph = knn_graph(small[0], client=client)
    solve_path(small[0], graph, [0.01, 0.02], client=client, callback=looking("callback"))
    assert seen == {"search": {True}, "loading": {True}, "callback": {True}}
    assert eventually(lambda: not is_held(client))


def test_an_adaptive_cluster_starts_a_worker_for_a_solve(start_cluster, small, verify):
    client = start_cluster(n_workers=0)
    client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
    verify(small[0], solve(*small, 1, client=client))


def cancel(client):
    keys = [key for key in client.futures if key.startswith("distsolve-blocks")]
    client.cancel([Future(keys[-1], client)])


@pytest.mark.parametrize(
    ("stop", "at_once", "error"),
    [
        (lambda _: os.kill(os.getpid(), signal.SIGINT), False, KeyboardInterrupt),
        (lambda _: 1 / 0, True, ZeroDivisionError),
        (cancel, True, CancelledError),
        (cancel, False, CancelledError),
        (Client.close, True, ConnectionError),
        (Client.close, False, ConnectionError),
    ],
)
def test_a_stopped_solve_leaves_nothing(
    stop, at_once, error, start_cluster, small, crashes, eventually, new_blocks, verify
):
    other = start_cluster()
    stopping = threading.Timer(0.1, lambda: stop(client))

    def callback(line):
        if at_once:
            stop(client)
        elif stopping.ident is None:
            stopping.start()

    with Client(other.cluster, set_as_default=False) as client, pytest.raises(error):
        solve(*small, 1, client=client, callback=callback, **ENDLESS)
    assert eventually(lambda: is_idle(other))
    assert eventually(lambda: not new_blocks())
    verify(small[0], solve(*small, 1, client=other))
    assert not crashes


def test_a_restart_cancels_a_solve(start_cluster, small):
    client = start_cluster()
    with pytest.raises(CancelledError):
        solve(*small, 1, client=client, callback=lambda _: client.restart(wait_for_workers=False))


KILLED_DRIVER = """
import os, sys, distsolve, distributed
points, client = [[0.0] * 3, [1.0] * 3, [3.0] * 3], distributed.Client(sys.argv[1])
graph, die = distsolve.Graph([(0, 1), (1, 2)]), lambda line: os.kill(os.getpid(), 9)
distsolve.solve(points, graph, 1, client=client, callback=die, scratch=sys.argv[2])
"""


def test_the_tasks_of_a_killed_driver_end(start_cluster, crashes, eventually, tmp_path):
    client = start_cluster()
    command = [sys.executable, "-c", KILLED_DRIVER, client.scheduler.address, tmp_path]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    assert eventually(lambda: is_idle(client))
    assert not crashes


def test_solves_from_threads_and_clients_share_the_workers(start_cluster, small, verify):
    client, barrier = start_cluster(), threading.Barrier(3, timeout=120)

    def run(client):
        waits = [barrier.wait]  # All hold their blocks at once.
        return solve(*small, 1, client=client, callback=lambda _: waits and waits.pop()())

    with Client(client.cluster, set_as_default=False) as other, ThreadPoolExecutor(3) as pool:
        for result in pool.map(run, [client, client, other]):
            verify(small[0], result)


def test_a_solve_inside_a_task_that_has_the_only_thread(start_cluster, small, verify):
    client = start_cluster(n_workers=1)
    future = client.submit(lambda: solve(*small, 1, client=get_client()))
    verify(small[0], future.result(timeout=120))


@pytest.mark.parametrize(
    ("dask_limit", "limit", "n", "binding"),
    [
        ("10GB", None, 600, None),
        ("1GB", None, 600, None),
        ("1GB", None, 60_000, 800 * MB),
        ("1GB", "64GB", 60_000, 800 * MB),
        ("64GB", "2GB", 60_000, 2000 * MB),
    ],
)
def test_the_smaller_limit_decides_whether_to_page(
    dask_limit, limit, n, binding, start_cluster, monkeypatch
):
    class Planned(Exception):
        pass

    def planned(client, threads, count, paging, *_):
        raise Planned(paging)

    # As if the worker, and it alone, had little left of the binding limit.
    taken = (binding or 900 * MB) - 85 * MB
    monkeypatch.setattr(headroom, "spare_bytes", lambda limit: limit - taken)
    monkeypatch.setattr(hosts, "spare_bytes", lambda limit: limit)
    monkeypatch.setattr("distsolve._parallel.cluster.Cluster", planned)
    client = start_cluster(n_workers=1, memory_limit="1TB")
    memory = client.cluster.workers[0].memory_manager
    client.cluster.workers[0].periodic_callbacks["memory_monitor"].stop()
    memory.memory_limit = int(dask_limit[:-2]) * 1000 * MB
    points, _ = shells(n)
    with pytest.raises(Planned) as plan:
        solve(points, knn_graph(points), 1, client=client, memory_limit=limit)
    (paging,) = plan.value.args
    assert paging.limit == binding if binding else paging is None


def test_the_graph_search_makes_smaller_blocks_under_dask_s_limit(start_cluster, monkeypatch):
    client, needs = start_cluster(), team.Needs(open_points(shells(10_000)[0]), 10, 3)

    def teams():
        sharing = team.on_workers(needs, None, None, client)
        with monkeypatch.context() as patch:
            patch.setattr(team, "shared_scratch", lambda *_: None)
            return sharing, team.on_workers(needs, None, None, client)

    free, each_with_all_points = teams()
    assert each_with_all_points is not None
    monkeypatch.setattr(headroom, "dask_limit", lambda worker: 100 * MB)
    confined, each_with_all_points = teams()
    assert confined.plan.rows == needs.least_rows < free.plan.rows
    assert each_with_all_points is None


def test_paged_blocks_on_several_ranks_touch_only_what_is_mapped(start_cluster, all_paged, verify):
    points, _ = shells(6000)
    options = {"client": start_cluster(), "memory_limit": "64GB", "n_blocks": 6}
    verify(points, solve(points, knn_graph(points, phi=0.5), 20, **options))
