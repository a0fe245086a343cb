"""The dask client that the flags ask for."""

import logging
import math
import signal
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from distsolve._cli.progress import Progress
from storage.errors import InputError
from storage.machine.capacity import Room, machine_memory, need_memory
from storage.machine.cores import allowed_cores
from storage.machine.tasks import holding
from storage.staging import absolute

if TYPE_CHECKING:
    from distributed import Client

# An idle dask worker's own memory.
WORKER_BYTES = 30_000_000
LOOPBACK = "127.0.0.1"
LOCAL_SETTINGS = {
    # Solves plan within the workers' limits. Killing one would only lose its blocks.
    "distributed.worker.memory.terminate": False,
    # These feed a dashboard, of which there is none. By default they take 4 % of a core a process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
}
# Workers launched together join a second or two apart, and blocks go only to those already there.
SETTLE_SECONDS = 3.0
POLL_SECONDS = 0.1


@contextmanager
def dask_client(args: Namespace, progress: Progress) -> Iterator["Client | None"]:
    """Yield a client, or None for threads. Only a cluster started here is shut down."""
    remote = args.scheduler is not None or args.scheduler_file is not None
    expected = getattr(args, "wait_workers", None)
    if expected and not remote:
        raise InputError("--wait-workers needs --scheduler or --scheduler-file")
    if args.workers:
        check_workers(args.workers)
        progress.stage(f"starting {args.workers} local worker(s)")
        with local_client(args.workers) as client:
            yield client
    elif remote:
        progress.stage("connecting to the scheduler")
        with _connect(args.scheduler, args.scheduler_file) as client:
            progress.stage(
                f"waiting for {expected} worker(s)" if expected else "waiting for workers"
            )
            threads = _settled_workers(client, expected)
            progress.stage(f"using {len(threads)} worker(s), {sum(threads.values())} thread(s)")
            # Between the graph and the solve, and while the result is written, no task runs.
            with holding(client):
                yield client
    else:
        yield None


@contextmanager
def local_client(n_workers: int, threads: int | None = None) -> Iterator["Client"]:
    """Workers on loopback, which share the allowed cores unless each is given its `threads`."""
    import dask
    from distributed import Client, LocalCluster

    # LocalCluster follows dask's setting that requires encryption, but not its default scheme.
    tls = dask.config.get("distributed.comm.default-scheme") == "tls"
    # Ctrl-C goes to the whole process group. Workers inherit this disposition and so leave the
    # shutdown to us, instead of each printing a traceback.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with dask.config.set(LOCAL_SETTINGS):
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=threads or max(1, allowed_cores() // n_workers),
                processes=True,
                host=LOOPBACK,
                protocol="tls://" if tls else None,
                # With no dashboard the scheduler still serves health checks, by default on 8787.
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                silence_logs=logging.CRITICAL,
            )
    finally:
        signal.signal(signal.SIGINT, handler)
    with cluster, Client(cluster) as client:
        yield client


def _connect(address: str | None, scheduler_file: str | None) -> "Client":
    from distributed import Client

    # Dask would wait for ever for the file, and start a cluster of its own given no address.
    if scheduler_file is not None:
        scheduler_file = str(path := absolute(scheduler_file))
        _await_file(path)
    elif not address:
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        return Client(address, scheduler_file=scheduler_file)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot connect to the scheduler at {address or scheduler_file}: {error}"
        ) from error


def _await_file(path: Path) -> None:
    """Give a scheduler that is still starting as long as dask gives one to answer."""
    import dask
    from dask.utils import parse_timedelta

    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + seconds
    while not path.is_file():
        if path.is_dir():
            raise InputError(f"the scheduler file {path} is a folder")
        if time.monotonic() > deadline:
            raise InputError(f"the scheduler file {path} does not exist after {seconds:g} seconds")
        time.sleep(POLL_SECONDS)


def _settled_workers(client: "Client", expected: int | None) -> dict[str, int]:
    """Each worker's threads, once those expected have come, or else once they stop arriving."""
    from storage.machine.workers import WORKER_WAIT_SECONDS, await_workers

    patience = math.inf if expected else SETTLE_SECONDS
    try:
        threads = await_workers(client, expected or math.inf, patience)
    except ConnectionError as error:
        raise InputError(f"no worker joined the scheduler: {error}") from None
    if expected and len(threads) < expected:
        # One node that fails to start should not cost a batch job its allocation.
        warnings.warn(
            f"only {len(threads)} of {expected} workers joined in {WORKER_WAIT_SECONDS:g} "
            "seconds; going on with those",
            RuntimeWarning,
            stacklevel=1,
        )
    return threads


def check_workers(count: int) -> None:
    """Local workers share this machine and its cgroup, but not one address space."""
    room = Room(machine_memory(), 0, holder="this machine has")
    need_memory(WORKER_BYTES * count, f"starting {count:,} workers", "Ask for fewer", room)
