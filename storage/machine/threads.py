"""A few threads that share out a list of work."""

import threading
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


class ThreadPool:
    """Threads that work through a list together with their caller.

    A solve takes thousands of rounds, and one through `ThreadPoolExecutor` costs several times
    more, as it makes a future for each item and leaves the caller asleep.
    """

    def __init__(self, size: int) -> None:
        self.size = max(size, 1)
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

    def map(
        self,
        function: Callable[[Item], Value],
        items: Iterable[Item],
        abandon: Callable[[], None] = lambda: None,
    ) -> list[Value]:
        """After an error no new item starts, and `abandon` is called to end those that have."""
        waiting = list(enumerate(items))
        helpers = min(len(self._threads), len(waiting) - 1)
        if helpers < 1:
            return [function(item) for _, item in waiting]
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
                abandon()
                outcomes.put(error)

        try:
            for _ in range(helpers):
                self._jobs.put(work)
            work()
            errors = [outcomes.get() for _ in range(helpers + 1)]
        except BaseException:  # An interrupt of the caller, outside its own share of the work.
            waiting.clear()
            abandon()
            raise
        for error in errors:
            if error is not None:
                raise error
        return results

    def close(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()
        self._threads = []
