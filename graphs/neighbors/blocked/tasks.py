"""Two ways to run a stage's tasks: in this process's threads, or on a dask client's workers.

A task is a call with no arguments. It writes only new scratch arrays and returns references to
them, so running one twice does no harm.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from storage.errors import InputError
from storage.machine.budget import trim_heap

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")

# Long enough for a nanny or a batch system to replace a worker.
WORKER_WAIT_SECONDS = 120.0
# Looking at the futures is free, but counting the workers asks the scheduler.
POLL_SECONDS, CENSUS_SECONDS = 0.01, 1.0

_STAGE_OVER: ContextVar[threading.Event | None] = ContextVar("stage_over", default=None)


def stop_if_abandoned() -> None:
    """End a long task in a thread if its stage has failed or was interrupted."""
    if (over := _STAGE_OVER.get()) and over.is_set():
        raise CancelledError


@dataclass(frozen=True)
class Threads:
    """Runs `count` tasks at once, here."""

    count: int

    def run(self, tasks: Iterable[Callable[[], Outcome]]) -> list[Outcome]:
        over = threading.Event()
        with ThreadPoolExecutor(self.count, initializer=_STAGE_OVER.set, initargs=(over,)) as pool:
            try:
                return list(pool.map(_run_alone, tasks))
            finally:
                over.set()


@dataclass(frozen=True)
class Workers:
    """Runs tasks on a cluster. Dask repeats those of a lost worker."""

    client: "Client"

    def run(self, tasks: Iterable[Callable[[], Outcome]]) -> list[Outcome]:
        from distributed import KilledWorker

        client = self.client
        # Inside a partial, dask does not search the arguments for futures.
        futures = [client.submit(partial(_run_on_worker, task), pure=False) for task in tasks]
        try:
            # After a failure too: a task still running would write to scratch that was removed.
            self._await(futures)
            # A worker may go between finishing a task and handing over its outcome.
            gather = partial(client.gather, futures, asynchronous=True)
            return client.sync(gather, callback_timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise ConnectionError(
                f"no dask worker has answered for {WORKER_WAIT_SECONDS:g} seconds, so the "
                "neighbour search cannot go on; see the workers' logs"
            ) from None
        except KilledWorker as error:
            raise ConnectionError(
                "dask workers keep dying during the neighbour search; if they run out of memory, "
                "set a memory limit below theirs"
            ) from error
        finally:
            for future in futures:
                future.release()

    def _await(self, futures: list[Any]) -> None:
        counted = seen = time.monotonic()
        while not all(future.done() and future.status != "lost" for future in futures):
            time.sleep(POLL_SECONDS)
            if (now := time.monotonic()) > counted + CENSUS_SECONDS:
                counted = now
                if self.client.status == "running" and self.client.nthreads():
                    seen = now
                elif now > seen + WORKER_WAIT_SECONDS:
                    raise TimeoutError


Runner = Threads | Workers


class _SerialBlas:
    """BLAS has one setting for the process, so only the last task to end may restore it."""

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._limits = threadpool_limits(1, "blas")
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limits.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


def _run_alone(task: Callable[[], Outcome]) -> Outcome:
    try:
        with _SERIAL_BLAS.held():
            return task()
    finally:
        # Each thread has a heap of its own, which would keep the peak of every task it ran.
        trim_heap()


def _run_on_worker(task: Callable[[], Outcome]) -> Outcome:
    from distributed import get_worker

    try:
        return _run_alone(task)
    except InputError as error:
        raise InputError(f"{error} (on the worker at {get_worker().address})") from None
