"""The interface that solvers see: ask for one operation on all blocks, and get a few numbers."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

from distsolve._blocks.site import Call, Mail, Name, Site

Part = TypeVar("Part")
Value = TypeVar("Value")


class Executor(ABC):
    """Serves rounds of calls on `count` sites, and carries the halos between rounds."""

    # A graph with fewer edges than this is quicker to work on in one place than by rounds.
    small_edges: int

    def __init__(self, count: int) -> None:
        self.count = count
        self.rounds = 0
        self.keys = itertools.count(1)
        self.queued: list[Call] = []
        self.released: list[int] = []
        self._mail: list[Mail] = [{} for _ in range(count)]

    @property
    def sites(self) -> "Parts[Site]":
        return Parts(self, 0)

    def flush(self) -> list[Any]:
        """Run the queued calls as one round, and return each block's result of the last."""
        calls, self.queued = self.queued, []
        if self.released:
            # Last but one, so that the result stays that of the caller's own call.
            released, self.released = self.released, []
            calls.insert(-1, Call(Site.forget, (Name(0), released)))
        inboxes, self._mail = self._mail, [{} for _ in range(self.count)]
        replies = self.perform(calls, inboxes)
        self.rounds += 1
        for source, (_, outbox) in enumerate(replies):
            for destination, rows in outbox.items():
                self._mail[destination][source] = rows
        return [result for result, _ in replies]

    @abstractmethod
    def perform(self, calls: Sequence[Call], inboxes: list[Mail]) -> list[tuple[Any, Mail]]:
        """`Site.perform` on every site."""

    @abstractmethod
    def close(self) -> None:
        """Drop the sites, and free whatever serves them."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Parts(Generic[Part]):
    """An object with one part at each site. The parts are dropped when this handle is.

    Every method calls ``function(part, *args)`` on each part. An argument that is itself `Parts`
    becomes the part at the same site, and an `Each` becomes that block's value.
    """

    def __init__(self, executor: Executor, key: int) -> None:
        self.executor = executor
        self._name = Name(key)

    def __del__(self) -> None:
        if self._name.key:
            self.executor.released.append(self._name.key)

    def run(self, function: Callable[..., Value], *args: Any) -> list[Value]:
        """Take a round, and return the blocks' results in order."""
        self.queue(function, *args)
        return self.executor.flush()

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Take a round, and add up the blocks' numbers, or their tuples of numbers."""
        results = self.run(function, *args)
        if isinstance(results[0], tuple):
            return tuple(map(sum, zip(*results, strict=True)))
        return sum(results)

    def queue(self, function: Callable[..., Any], *args: Any, keep: int | None = None) -> None:
        """Make the call at the start of the next round. Halos it shares arrive after that round."""
        names = (arg._name if type(arg) is Parts else arg for arg in args)
        self.executor.queued.append(Call(function, (self._name, *names), keep))

    def derive(self, function: Callable[..., Value], *args: Any) -> "Parts[Value]":
        """Queue the call, and leave what it returns at the sites."""
        key = next(self.executor.keys)
        self.queue(function, *args, keep=key)
        return Parts(self.executor, key)
