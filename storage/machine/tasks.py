"""Named dask tasks: submitting them, running a batch, and holding workers between batches."""

import importlib
import pickle
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from storage.errors import InputError
from storage.machine.notices import listen_to
from storage.machine.workers import (
    POLL_SECONDS,
    Census,
    await_results,
    await_workers,
    check_connected,
    name_worker,
    run_on_workers,
    take_census,
)

if TYPE_CHECKING:
    from distributed import Client, Future

Value = TypeVar("Value")

DISTRIBUTION = "distsolve"
# Above dask's default of 0, so that a busy worker's next free thread goes to these tasks.
PRIORITY = 100


class Abandoned(CancelledError):
    """The running task is no longer wanted."""


def task_name(function: Callable[..., Any]) -> str:
    """What the dashboard calls a task that runs this function."""
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return name.strip("_<>").replace("_", "-").lower()


def submit(
    client: "Client",
    name: str,
    work: Callable[..., Any],
    *args: Any,
    workers: Collection[str] | None = None,
    priority: int = PRIORITY,
) -> "Future":
    """Dask searches `args` for futures, but not the arguments inside a partial."""
    check_connected(client)
    # Dask groups tasks by the words of a key, and would take a bare hex suffix for one at times.
    key = f"{DISTRIBUTION}-{name}-0{uuid.uuid4().hex}"
    allowed = None if workers is None else list(workers)
    return client.submit(work, *args, key=key, workers=allowed, priority=priority)


def run_tasks(
    client: "Client", name: str, tasks: Iterable[Callable[..., Value]], *shared: "Future"
) -> list[Value]:
    """Each task's result, given the `shared` values. A task must be harmless to run twice.

    Dask repeats the tasks of a worker that dies, and this repeats the batch if one stalls. An error
    is raised only once all tasks have ended, so that the caller may remove the files that they use.
    """
    calls = [partial(_run_task, task) for task in tasks]
    with _off_thread_pool():
        while True:
            census = take_census(client)
            if not census.threads:
                _await_any_worker(client, name)
                continue
            allowed = census.threads if census.stalled else None
            futures = [
                submit(client, name, call, *shared, workers=allowed, priority=0) for call in calls
            ]
            try:
                results = await_results(client, futures, partial(_check_batch, census), "skip")
                _raise_failure(client, name, futures)
                return results
            except _Stalled:
                pass
            finally:
                for future in futures:
                    future.release()


@contextmanager
def holding(client: "Client", workers: Collection[str] | None = None) -> Iterator[None]:
    """Check the workers' installs, and keep the cluster from looking idle while the driver works.

    Each worker runs a task that uses no thread. Adaptive scaling retires no such worker.
    """
    checked = _check_installs(client, workers)
    futures = [submit(client, "hold", _hold, workers=[address]) for address in checked]
    try:
        with _off_thread_pool():
            yield
    finally:
        for future in futures:
            future.release()


def abandonment_check() -> Callable[[], None]:
    """In a task: a function that raises `Abandoned` once the task is no longer wanted."""
    from distributed import get_worker
    from distributed.core import Status

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    alive = Status.running, Status.paused, Status.closing_gracefully

    def check() -> None:
        if (
            worker.status not in alive
            or not task
            or task.state not in ("executing", "long-running")
        ):
            raise Abandoned

    return check


@contextmanager
def sendable_errors(address: str) -> Iterator[None]:
    """In a task: errors name the worker, and keep their type though a part cannot be pickled."""
    try:
        yield
    except Exception as error:
        error.args = tuple(map(_sendable, error.args))
        vars(error).update({name: _sendable(value) for name, value in vars(error).items()})
        for link in ("__cause__", "__context__"):
            if isinstance(text := _sendable(getattr(error, link)), str):
                setattr(error, link, Exception(text))
        name_worker(error, address)
        raise


class _Stalled(Exception):
    """Some tasks of a batch may be waiting for a worker that will not run them."""


def _check_batch(start: Census, now: Census | None) -> None:
    if now is None:
        return
    confined = start.stalled and start.threads.keys() - now.threads.keys() - now.paused.keys()
    if confined or now.stalled - start.stalled or not (now.threads or now.paused):
        raise _Stalled


def _await_any_worker(client: "Client", name: str) -> None:
    try:
        await_workers(client)
    except ConnectionError as error:
        raise type(error)(f"no dask worker can run the {name} tasks: {error}") from None


def _raise_failure(client: "Client", name: str, futures: list["Future"]) -> None:
    from distributed import KilledWorker

    check_connected(client)
    for future in futures:
        if future.cancelled():
            raise CancelledError(f"the {name} tasks were cancelled")
        if future.status == "error":
            if isinstance(error := future.exception(), KilledWorker):
                raise ConnectionError(
                    f"dask workers keep dying in the {name} tasks; if they run out of memory, "
                    "set a memory limit below theirs"
                ) from error
            raise error.with_traceback(future.traceback())


def _run_task(task: Callable[..., Value], *shared: Any) -> Value:
    from distributed import get_worker

    worker = get_worker()
    with sendable_errors(worker.contact_address or worker.address):
        return task(*shared)


def _hold() -> None:
    from distributed import secede

    check = abandonment_check()
    secede()
    with suppress(Abandoned):
        while True:
            check()
            time.sleep(2 * POLL_SECONDS)


@contextmanager
def _off_thread_pool() -> Iterator[None]:
    """A driver that is itself a task gives up its thread, which its own tasks may need."""
    from distributed import rejoin, secede
    from distributed.threadpoolexecutor import thread_state as pool_state
    from distributed.utils import thread_state

    if not (hasattr(thread_state, "key") and getattr(pool_state, "proceed", False)):
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()


def _check_installs(client: "Client", workers: Collection[str] | None) -> list[str]:
    # Being local, this is pickled whole, and so runs on a worker that lacks this module.
    def version(package: str, wanted: str, dask_worker: Any) -> str:
        if (found := importlib.import_module(package).__version__) == wanted:
            importlib.import_module("storage.machine.notices").forward_from(dask_worker)
        return found

    ours = importlib.import_module(DISTRIBUTION).__version__
    listen_to(client)
    theirs = run_on_workers(client, version, DISTRIBUTION, ours, workers=workers)
    for address, found in theirs.items():
        if found != ours:
            raise InputError(
                f"the worker at {address} has {DISTRIBUTION} {found}, and this process has {ours}; "
                "install the same version on both"
            )
    return list(theirs)


def _sendable(value: Any) -> Any:
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(value))
    except Exception:
        return repr(value)
    return value
