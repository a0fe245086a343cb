"""Two ways to run a stage's tasks: in this process's threads, or on a dask client's workers.

A task writes only new scratch arrays and returns references to them, so running one twice does no
harm.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from storage.machine.budget import trim_heap
from storage.machine.settings import reused_heap
from storage.machine.tasks import Abandoned, abandonment_check, run_tasks, task_name
from storage.machine.threads import ThreadPool
from storage.machine.workers import ask_workers, await_workers

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")

_CHECK: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


def stop_if_abandoned() -> None:
    """End a long task if its stage has failed or was interrupted."""
    _CHECK.get()()


@dataclass(frozen=True)
class Threads:
    """Runs `count` tasks at once, here. If `frugal`, each gives its memory back to the system."""

    count: int
    frugal: bool = False

    def run(self, tasks: Iterable[Callable[..., Outcome]], *shared: Any) -> list[Outcome]:
        """Each task's result, given the `shared` values. Of several errors, the first task's."""
        listed, over = list(tasks), threading.Event()
        errors: dict[int, Exception] = {}

        def check() -> None:
            if over.is_set():
                raise Abandoned

        def run(number: int) -> Any:
            try:
                return _run_alone(partial(listed[number], *shared), check, self.frugal)
            except Abandoned:
                return None
            except Exception as error:
                errors[number] = error
                raise

        with closing(ThreadPool(min(self.count, len(listed)))) as pool:
            try:
                return pool.map(run, range(len(listed)), over.set)
            except Exception as error:
                first = errors[min(errors)] if errors else error
        raise first


@dataclass(frozen=True)
class Workers:
    """Runs tasks on a cluster, named after their `work`. Those of a lost worker are repeated."""

    client: "Client"
    work: str
    frugal: bool = False

    def run(self, tasks: Iterable[Callable[..., Outcome]], *shared: Any) -> list[Outcome]:
        """Each task's result, given the `shared` values, which go to each worker once."""
        if not (tasks := list(tasks)):
            return []
        sent = []
        if shared:
            workers = await_workers(self.client)
            # Unhashed, so that two callers with equal values do not release each other's copy.
            options = {"workers": list(workers), "broadcast": True, "hash": False}
            send = partial(self.client.scatter, list(shared), **options)
            sent = ask_workers(self.client, send, workers)
        calls = [partial(_run_on_worker, task, self.frugal) for task in tasks]
        return run_tasks(self.client, f"{self.work}-{task_name(tasks[0])}", calls, *sent)


Runner = Threads | Workers


def _run_alone(task: Callable[[], Outcome], check: Callable[[], None], frugal: bool) -> Outcome:
    token = _CHECK.set(check)
    try:
        return task()
    finally:
        _CHECK.reset(token)
        if frugal:
            # Each thread has a heap of its own, which would keep the peak of every task it ran.
            trim_heap()


def _run_on_worker(task: Callable[..., Outcome], frugal: bool, *shared: Any) -> Outcome:
    with reused_heap:
        return _run_alone(partial(task, *shared), abandonment_check(), frugal)
