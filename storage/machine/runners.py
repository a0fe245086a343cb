"""Two ways to run a stage's tasks: in this process's threads, or on a dask client's workers.

A task writes only new scratch arrays and returns references to them, so running one twice does no
harm.
"""

import pickle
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

# Fewer bytes than these travel with each task, and so outlast the loss of every worker.
SCATTERED_FROM = 2**20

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
        """Each task's result, given the `shared` values. If large, those go to each worker once."""
        import cloudpickle

        if not (tasks := list(tasks)):
            return []
        # Pickled here, since dask would go through each task's objects several times.
        common, sent = cloudpickle.dumps(shared), []
        calls = [partial(_run_on_worker, cloudpickle.dumps(task), self.frugal) for task in tasks]
        if len(common) < SCATTERED_FROM:
            calls = [partial(call, common) for call in calls]
        else:
            workers = await_workers(self.client)
            # Unhashed, so that two callers with equal values do not release each other's copy.
            options = {"workers": list(workers), "broadcast": True, "hash": False}
            sent = ask_workers(
                self.client, partial(self.client.scatter, [common], **options), workers
            )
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


def _run_on_worker(task: bytes, frugal: bool, shared: bytes) -> Any:
    with reused_heap:
        call = partial(pickle.loads(task), *pickle.loads(shared))
        return _run_alone(call, abandonment_check(), frugal)
