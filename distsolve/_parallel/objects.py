"""What solvers see of parallel work: objects with a part on each block, and an executor.

A *rank* is a process that holds blocks. A *round* calls functions on every block, and then
delivers the halos. A *collective* is a function that every rank runs at once, on equal arguments.
It may take many rounds, whose results every rank receives, so all ranks take the same branches.

In threads there is one rank, which is also the driver, and a collective is a plain call. On a
cluster the driver holds only handles, and each collective is a dask task.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

from distsolve._parallel.subdomain import Subdomain

Part = TypeVar("Part")
Value = TypeVar("Value")
# An iteration that yields between its steps, and returns its outcome.
Steps = Generator[None, None, Value]


class Group(NamedTuple):
    """Some blocks: all their numbers, those of them that this rank holds, and their ranks."""

    numbers: Sequence[int] = ()
    local: Sequence[Subdomain] = ()
    ranks: Sequence[int] = ()


class Call(NamedTuple):
    """``function(part, *args)`` for each part of `target`. The results become `out`'s parts."""

    function: Callable[..., Any]
    target: "Distributed[Any]"
    args: tuple[Any, ...]
    out: "Distributed[Any] | None" = None


class Executor(ABC):
    """Runs rounds and collectives on `count` blocks, whose places are `subdomains`."""

    count: int
    subdomains: "Distributed[Subdomain]"
    everyone = Group()

    @abstractmethod
    def queue(self, call: Call) -> None:
        """Make the call in the next round."""

    @abstractmethod
    def run(self, call: Call) -> list[Any]:
        """Take a round that ends with this call, and return its results in the blocks' order."""

    @abstractmethod
    def fetch(self, call: Call) -> list[Any]:
        """As `run`, for large results that only the driver needs."""

    @abstractmethod
    def end_round(self) -> object:
        """Calls queued after this find the halos that calls queued before it have sent."""

    @abstractmethod
    def scatter(self, values: Sequence[Value] | Mapping[int, Value]) -> "Distributed[Value]":
        """Give each block the value at its number."""

    @abstractmethod
    def collective(self, function: Callable[..., Value], *args: Any) -> Value:
        """Run ``function(*args)`` on every rank. A `Replicated` argument becomes its value.

        On a cluster the arguments are copies, so changes to them are lost.
        """

    @abstractmethod
    def replicate(self, function: Callable[..., Value], *args: Any) -> "Replicated[Value]":
        """As `collective`, but each rank keeps its own result."""

    @abstractmethod
    def iterate(
        self, pause: Callable[[], None], function: Callable[..., Steps[Value]], *args: Any
    ) -> Value:
        """Run a collective's steps. The driver calls `pause` first, and between some of them."""

    @abstractmethod
    def close(self) -> None:
        """Drop the blocks, and free whatever serves them."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Distributed(Generic[Part]):
    """An object with one part on each block of a group. `parts` are this rank's, in no order.

    Every method calls ``function(part, *args)`` on each part. An argument that is itself
    `Distributed` becomes the part on the same block.
    """

    def __init__(self, executor: Executor, group: Group | None = None) -> None:
        self.executor, self.group = executor, group or executor.everyone
        self.parts: dict[int, Part] = {}

    def run(self, function: Callable[..., Value], *args: Any) -> list[Value]:
        """Take a round, and return all blocks' results in order. They should be small."""
        return self.executor.run(Call(function, self, args))

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Take a round, and add up the blocks' numbers, or their tuples of numbers."""
        results = self.run(function, *args)
        if isinstance(results[0], tuple):
            return tuple(map(sum, zip(*results, strict=True)))
        return sum(results)

    def fetch(self, function: Callable[..., Value], *args: Any) -> list[Value]:
        """Take a round, and bring each block's result to the driver, and not to every rank."""
        return self.executor.fetch(Call(function, self, args))

    def queue(self, function: Callable[..., Any], *args: Any) -> None:
        """Make the call at the start of the next round. Its halos arrive after that round."""
        self.executor.queue(Call(function, self, args))

    def derive(self, function: Callable[..., Value], *args: Any) -> "Distributed[Value]":
        """Queue the call, and leave what it returns on the blocks."""
        out: Distributed[Value] = Distributed(self.executor, self.group)
        self.executor.queue(Call(function, self, args, out))
        return out


class Replicated(Generic[Value]):
    """An object of which each rank has its own `value`. The driver of a cluster has none."""

    value: Value


def finish(steps: Steps[Value], pause: Callable[[], None] = lambda: None) -> Value:
    """Take all the steps, with a pause before each."""
    while True:
        pause()
        try:
            next(steps)
        except StopIteration as end:
            return end.value
