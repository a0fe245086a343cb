"""The interface that solvers see: ask for one operation on all blocks, and get a few numbers."""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

from distsolve._blocks import ledger
from distsolve._blocks.host import Reply
from distsolve._blocks.site import Call, Mail, Name, Site

Part = TypeVar("Part")
Value = TypeVar("Value")


class WorkerLost(ConnectionError):
    """A worker that held blocks has gone."""


class Executor(ABC):
    """Serves rounds of calls on `count` sites, and carries the halos between rounds."""

    # The cost of a round, as the number of edges that a sweep covers in the same time.
    round_edges: int

    def __init__(self, count: int, threads: int) -> None:
        self.count, self.threads = count, threads
        self.keys = itertools.count(1)
        self.queued: list[Call] = []
        self.released: list[int] = []
        # Whether rounds go in the ledger. The driver's own coarse levels do not.
        self.accounted = False
        self._mail: dict[int, Mail] = {}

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
        inboxes, self._mail, started = self._mail, {}, time.perf_counter()
        replies = self.perform(calls, inboxes)
        for source, reply in enumerate(replies):
            for destination, rows in reply.outbox.items():
                self._mail.setdefault(destination, {})[source] = rows
        if self.accounted and (account := ledger.current()):
            busy = sum(reply.seconds for reply in replies) / self.threads
            paging = sum(reply.paging_seconds for reply in replies) / self.threads
            account.rounds += 1
            account.halo_bytes += sum(reply.halo_bytes for reply in replies)
            account.compute += busy - paging
            account.paging += paging
            account.waiting += time.perf_counter() - started - busy
        return [reply.result for reply in replies]

    @abstractmethod
    def perform(self, calls: Sequence[Call], inboxes: dict[int, Mail]) -> list[Reply]:
        """`Host.answer` on every host."""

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
