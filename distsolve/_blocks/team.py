"""A few threads that share out a list of work."""

import threading
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


class Team:
    """Threads that work through a list together with their caller.

    A solve takes thousands of rounds, and one through `ThreadPoolExecutor` costs several times
    more, as it makes a future for each item and leaves the caller asleep.
    """

    def __init__(self, size: int) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads = [
            threading.Thread(target=self._serve, name="distsolve", daemon=True)
            for _ in range(size - 1)
        ]
        for thread in self._threads:
            thread.start()

    def _serve(self) -> None:
        for job in iter(self._jobs.get, None):
            job()
            del job

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        if not self._threads:
            return [function(item) for item in items]
        waiting = list(enumerate(items))
        results: list[Any] = [None] * len(waiting)
        pending: Iterator[tuple[int, Item]] = iter(waiting)
        outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

        def work() -> None:
            try:
                for index, item in pending:
                    results[index] = function(item)
                outcomes.put(None)
            except BaseException as error:
                waiting.clear()
                outcomes.put(error)

        for _ in self._threads:
            self._jobs.put(work)
        work()
        for error in [outcomes.get() for _ in range(len(self._threads) + 1)]:
            if error is not None:
                raise error
        return results

    def close(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()
        self._threads = []
