"""Several ranks in this process, on dask workers that share its kernels and its patches."""

import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster

from distsolve import knn_graph, solve
from distsolve._linalg import multigrid
from distsolve._parallel.cluster import Cluster
from distsolve._parallel.rank import Rank
from distsolve._runtime.layout import loading
from graphs.datasets import shells
from storage.machine.threads import ThreadPool


@pytest.fixture(scope="module")
def five():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=5, threads_per_worker=2, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("count", [1, 2, 3, 5, 13])
def test_every_rank_gets_all_results_in_order(count, five):
    def agreed(values):
        found = values.run(lambda value: 10 * value)
        return values.executor.allgather(found), values.derive(str)

    with Cluster(five, five.nthreads(), count, None) as cluster:
        seen, texts = cluster.collective(agreed, cluster.scatter(range(count)))
        assert seen == [list(range(0, 10 * count, 10))] * min(count, 5)
        assert texts.fetch(str.zfill, 2) == [f"{number:02}" for number in range(count)]


def test_parts_go_when_their_handle_does(five):
    with Cluster(five, five.nthreads(), 5, None) as cluster:

        def held():
            return cluster.collective(lambda rank: rank.allgather(len(rank._objects)), cluster)

        before, numbers = held(), cluster.subdomains.derive(getattr, "number")
        assert held() == [count + 1 for count in before]
        del numbers
        assert held() == before


@pytest.mark.parametrize(
    ("d", "blocks", "paged"), [(3, 5, False), (3, 23, False), (3, 20, True), (8, 10, True)]
)
def test_ranks_take_the_steps_that_threads_take(d, blocks, paged, five, monkeypatch, verify):
    # So that coarse levels pass through several groups of ranks on their way to one.
    monkeypatch.setattr(
        multigrid,
        "_blocks_worth_having",
        lambda level, *_: (len(level.group.numbers) + 1) // 3 or 1,
    )
    monkeypatch.setattr(multigrid, "VISIT_OVERHEAD", 0)
    points = shells(2500)[0] @ np.linalg.qr(np.random.default_rng(0).normal(size=(d, 3)))[0].T
    graph, options = knn_graph(points, phi=0.5), {"n_blocks": blocks}
    if paged:
        monkeypatch.setattr(loading, "STATE_OVER_WORKING", 1e9)
        options["memory_limit"] = "64GB"
    here = solve(points, graph, 3, **options)
    there = solve(points, graph, 3, client=five, **options)
    verify(points, there)
    assert [line.cg_steps for line in there.history] == [line.cg_steps for line in here.history]
    np.testing.assert_allclose(there.centroids, here.centroids, atol=1e-9)


def test_a_failed_thread_frees_those_that_wait_for_it():
    pool, barrier = ThreadPool(3), threading.Barrier(3)

    def work(item):
        if item == 2:
            raise ValueError("the cause")
        with pytest.raises(threading.BrokenBarrierError):
            barrier.wait(30)

    with pytest.raises(ValueError, match="the cause"):
        pool.map(work, range(3), barrier.abort)
    assert pool.map(abs, [-1, -2, -3, -4]) == [1, 2, 3, 4]
    pool.close()


def test_more_threads_than_cores_change_nothing(monkeypatch):
    monkeypatch.setattr(multigrid, "BLOCK_EDGES", 20)
    points = shells(6000)[0]
    graph, results = knn_graph(points, phi=0.5), []
    for threads in (1, 7):
        monkeypatch.setattr(loading, "_executor", lambda *_, t=threads: Rank([0, 16], t))
        results.append(solve(points, graph, 3, n_blocks=16))
    np.testing.assert_array_equal(results[0].dual, results[1].dual)
