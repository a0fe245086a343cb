import gc
import logging
import time
from contextlib import ExitStack

import pytest
from distributed import Client, LocalCluster
from distributed.comm import inproc

from distsolve import knn_graph
from distsolve._solvers.block import Block
from graphs.datasets import shells


@pytest.fixture(scope="session")
def small():
    points, _ = shells(600)
    return points, knn_graph(points, phi=0.5)


@pytest.fixture
def start_cluster(monkeypatch):
    """Starts single-threaded workers in this process, which takes a fraction of a second."""
    # Or dask would look for a route to the outside, to name its addresses.
    monkeypatch.setattr(inproc.global_manager, "_ip", "127.0.0.1")
    monkeypatch.setattr("storage.machine.workers.CENSUS_SECONDS", 0.2)
    monkeypatch.setattr("storage.machine.workers.STRAGGLER_SECONDS", 0)
    defaults = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "memory_limit": 0,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with ExitStack() as stack:

        def start(**options):
            cluster = stack.enter_context(LocalCluster(**defaults | options))
            return stack.enter_context(Client(cluster, set_as_default=False))

        yield start


@pytest.fixture
def crashes():
    """What dask logs as an error. Its logger does not propagate to pytest's."""
    messages, handler = [], logging.Handler(logging.ERROR)
    handler.emit = lambda record: messages.append(record.getMessage())
    logging.getLogger("distributed").addHandler(handler)
    yield messages
    logging.getLogger("distributed").removeHandler(handler)


@pytest.fixture
def new_blocks():
    """Counts a test's blocks that still exist. As on an idle worker, no collector runs."""
    gc.freeze()
    gc.disable()
    yield lambda: sum(type(item) is Block for item in gc.get_objects())
    gc.enable()
    gc.unfreeze()


@pytest.fixture(scope="session")
def eventually():
    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        return condition()

    return wait
