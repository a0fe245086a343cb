from collections import Counter

import numpy as np
import pytest
from distributed import Client, LocalCluster

from distsolve import knn_graph, solve, solve_path
from distsolve._blocks import channel
from graphs.datasets import shells

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def problem():
    points, _ = shells(3000)
    return points, knn_graph(points, phi=0.5)


@pytest.mark.parametrize(
    "options",
    [{}, {"norm": 1}, {"norm": np.inf}, {"method": "admm"}, {"method": "ama"}, {"n_blocks": 5}],
)
def test_workers_agree_with_threads(options, problem, client, verify):
    points, graph = problem
    masses = np.linspace(0.5, 2, len(points))
    remote = solve(points, graph, 0.7, sample_weight=masses, client=client, **options)
    local = solve(points, graph, 0.7, sample_weight=masses, **options)
    verify(points, remote, masses)
    bound = 2 * np.sqrt(2e-6 * local.objective / masses.min())
    assert np.linalg.norm(remote.centroids - local.centroids) <= bound


def test_a_path_on_workers(problem, client, verify):
    path = solve_path(*problem, n_steps=8, client=client)
    assert (path[0].n_clusters, path[-1].n_clusters) == (3000, 1)
    for result in path:
        verify(problem[0], result)


def test_each_worker_holds_its_own_block_read_from_zarr(client, monkeypatch, tmp_path):
    points, _ = shells(40_000)
    graph, moved, transfer = knn_graph(points), Counter(), channel.Channel._transfer

    def counted(link, move, data):
        moved[link] += len(data)
        return transfer(link, move, data)

    def note(line):
        before_gathering.extend(moved.values())

    before_gathering = []
    monkeypatch.setattr(channel.Channel, "_transfer", counted)
    solve(points, graph, 50, method="ama", tol=1e9, client=client, scratch=tmp_path, callback=note)
    # Loading and 50 steps together move less than the edges and one dual would, and evenly.
    assert len(before_gathering) == 2
    assert sum(before_gathering) < 8 * points.nbytes
    assert max(before_gathering) < 1.5 * min(before_gathering)
    assert not list(tmp_path.iterdir())


def test_a_firewall_only_slows_the_solve(problem, client, monkeypatch, verify):
    def refuse(*args):
        raise ConnectionRefusedError("refused")

    monkeypatch.setattr(channel, "connect", refuse)
    with pytest.warns(RuntimeWarning, match="through the scheduler"):
        verify(problem[0], solve(*problem, 50, client=client, n_blocks=3))


def test_workers_in_this_process(problem, verify):
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "processes": False,
        "protocol": "tcp",
        **LOOPBACK,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        verify(problem[0], solve(*problem, 50, client=client))


def test_with_no_shared_folder_blocks_travel_over_the_network(problem, client, monkeypatch, verify):
    monkeypatch.setattr(
        "storage.arrays.scratch.workers_blind_to", lambda client, path: ["a worker"]
    )
    verify(problem[0], solve(*problem, 50, client=client))
