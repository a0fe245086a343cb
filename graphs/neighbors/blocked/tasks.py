"""Two ways to run a stage's tasks: in this process's threads, or on a dask client's workers.

A task is a call with no arguments. It writes only new scratch arrays and returns references to
them, so running one twice does no harm.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from storage.machine.budget import trim_heap
from storage.machine.settings import one_blas_thread
from storage.machine.tasks import Abandoned, abandonment_check, run_tasks, task_name
from storage.machine.threads import ThreadPool

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")

_CHECK: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


def stop_if_abandoned() -> None:
    """End a long task if its stage has failed or was interrupted."""
    _CHECK.get()()


@dataclass(frozen=True)
class Threads:
    """Runs `count` tasks at once, here."""

    count: int

    def run(self, tasks: Iterable[Callable[[], Outcome]]) -> list[Outcome]:
        over = threading.Event()

        def check() -> None:
            if over.is_set():
                raise Abandoned

        def run(task: Callable[[], Outcome]) -> Any:
            # The pool raises the first error to arrive, which must be the cause.
            with suppress(Abandoned):
                return _run_alone(task, check)

        with closing(ThreadPool(self.count)) as pool:
            return pool.map(run, tasks, over.set)


@dataclass(frozen=True)
class Workers:
    """Runs tasks on a cluster. Those of a lost worker are repeated."""

    client: "Client"

    def run(self, tasks: Iterable[Callable[[], Outcome]]) -> list[Outcome]:
        if not (tasks := list(tasks)):
            return []
        name = f"neighbors-{task_name(tasks[0])}"
        return run_tasks(self.client, name, [partial(_run_on_worker, task) for task in tasks])


Runner = Threads | Workers


def _run_alone(task: Callable[[], Outcome], check: Callable[[], None]) -> Outcome:
    token = _CHECK.set(check)
    try:
        with one_blas_thread:
            return task()
    finally:
        _CHECK.reset(token)
        # Each thread has a heap of its own, which would keep the peak of every task it ran.
        trim_heap()


def _run_on_worker(task: Callable[[], Outcome]) -> Outcome:
    return _run_alone(task, abandonment_check())
