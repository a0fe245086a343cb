"""Messages between ranks by ZeroMQ, in place of dask's comms."""

import itertools
import os
import signal
from concurrent.futures import CancelledError

import dask
import numpy as np
import pytest
from distributed import Future

from distsolve import InputError, solve
from distsolve._cli.workers import local_client
from distsolve._parallel import cluster, zeromq
from distsolve._parallel.cluster import Cluster
from distsolve._parallel.comms import WorkerComms
from distsolve._parallel.rank import Rank


@pytest.fixture(autouse=True)
def chosen():
    with dask.config.set({"distsolve.comms": "zeromq"}):
        yield


def test_the_result_is_the_same_and_dask_carries_only_the_ports(
    start_cluster, small, monkeypatch, verify
):
    client = start_cluster(n_workers=3)
    with dask.config.set({"distsolve.comms": "dask"}):
        plain = solve(*small, 1, client=client, n_blocks=5)
    monkeypatch.delattr(WorkerComms, "exchange")
    result = solve(*small, 1, client=client, n_blocks=5)
    verify(small[0], result)
    np.testing.assert_array_equal(result.dual, plain.dual)


def test_a_message_of_another_solve_is_dropped(start_cluster):
    def gathered(rank):
        rank.allgather(None)
        for outlet in rank.comms._outlets.values():
            outlet.send(bytes(len(rank.comms._header)) + b"not a pickle")
        return rank.allgather(rank.number)

    client = start_cluster()
    with Cluster(client, client.nthreads(), 2, None) as ranks:
        assert ranks.collective(gathered, ranks) == [0, 1]


@pytest.mark.parametrize("number", [0, 1])
def test_an_error_arrives_as_itself(
    number, start_cluster, small, monkeypatch, new_blocks, eventually
):
    client, rounds, end_round = start_cluster(), itertools.count(), Rank.end_round

    def failing(rank):
        if rank.number == number and next(rounds) == 20:
            raise MemoryError("no room")
        return end_round(rank)

    monkeypatch.setattr(Rank, "end_round", failing)
    with pytest.raises(MemoryError, match="no room"):
        solve(*small, 1, client=client)
    assert eventually(lambda: not new_blocks())
    assert solve(*small, 1, client=client).converged


def test_a_cancelled_solve_leaves_nothing(start_cluster, small, new_blocks, eventually):
    client = start_cluster()

    def cancel(line):
        keys = [key for key in client.futures if key.startswith("distsolve-blocks")]
        client.cancel([Future(keys[-1], client)])

    with pytest.raises(CancelledError):
        solve(*small, 1, client=client, callback=cancel)
    assert eventually(lambda: not new_blocks())


def test_a_dead_worker_is_survived(small, verify):
    lines = itertools.count()

    def kill(line):
        if next(lines) == 3:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    with local_client(2) as client, pytest.warns(RuntimeWarning, match="lost the worker"):
        result = solve(*small, 1, client=client, checkpoint_every=0, callback=kill)
    verify(small[0], result)


def test_a_port_that_cannot_be_reached_is_named(start_cluster, small, monkeypatch):
    start = zeromq.ZeroMQComms.__init__

    def deaf(comms, *args):
        start(comms, *args)
        comms._inlet.unbind(comms._inlet.last_endpoint)
        args[1].allgather(b"", [0, 1])

    monkeypatch.setattr(zeromq.ZeroMQComms, "__init__", deaf)
    monkeypatch.setattr(zeromq, "_timeout", lambda name: 0.5)
    with pytest.raises(
        ConnectionError, match="ZeroMQ cannot reach tcp://127.0.0.1:.*distsolve.comms"
    ):
        solve(*small, 1, client=start_cluster())


def test_what_it_cannot_serve_is_refused(start_cluster, small, monkeypatch):
    with pytest.raises(InputError, match="for plain TCP, but a worker is at ws://"):
        solve(*small, 1, client=start_cluster(protocol="ws"))
    client = start_cluster()
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="the worker at tcp://.* lacks pyzmq"):
        solve(*small, 1, client=client)
    with (
        dask.config.set({"distsolve.comms": "mpi"}),
        pytest.raises(InputError, match="'dask' or 'zeromq', not 'mpi'"),
    ):
        solve(*small, 1, client=client)
