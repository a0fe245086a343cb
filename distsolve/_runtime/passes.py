"""Passes over arrays in the user's order, by workers if those can read the arrays' files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsolve._runtime.options import Options
from distsolve._runtime.visibility import Files, files_of
from storage.arrays.chunks import ChunkWriter, SelfWriting
from storage.errors import InputError
from storage.machine.cores import allowed_cores
from storage.machine.runners import Threads, Workers

if TYPE_CHECKING:
    from distributed import Client

Value = TypeVar("Value")

# A pass has at most this many tasks, whoever runs them, so that its sums are always the same.
MOST_TASKS = 32


@dataclass(frozen=True)
class Passes:
    """Runs functions that read the arrays which it was made `over`."""

    client: "Client | None"
    files: Files | None
    threads: int

    @classmethod
    def over(cls, options: Options, *arrays: Any) -> "Passes":
        files = None if options.client is None else files_of(*arrays)
        return cls(options.client, files, 1 if options.limit else allowed_cores())

    def map(self, function: Callable[[list[slice]], Value], runs: Sequence[slice]) -> list[Value]:
        """The function's value for each of some consecutive lists of the runs."""
        size = -(-len(runs) // MOST_TASKS)
        batches = [list(runs[start : start + size]) for start in range(0, len(runs), size)]
        if (found := self.on_workers(function, batches)) is not None:
            return found
        return Threads(self.threads).run(partial(function, batch) for batch in batches)

    def on_workers(self, function: Callable[[Any], Value], items: list[Any]) -> list[Value] | None:
        """None if the workers cannot do it. This process then meets any fault, and reports it."""
        if self.client is None or self.files is None or len(items) < 2:
            return None
        tasks = (partial(_attempt, item) for item in items)
        found = Workers(self.client, "pass").run(tasks, self.files, function)
        return [value for (value,) in found] if all(found) else None


class MadeRows(SelfWriting):
    """An array whose rows a function makes on demand. Workers write it, if `passes` allow."""

    def __init__(
        self,
        shape: tuple[int, ...],
        make: Callable[[slice], NDArray],
        passes: Passes | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.shape, self.dtype, self._make, self._passes = shape, np.dtype(dtype), make, passes

    def __reduce__(self) -> tuple[Any, ...]:
        # What the function reads may be gone by the time a pickle is opened.
        return np.asarray, (np.asarray(self),)

    def read(self, start: int, stop: int) -> NDArray:
        return self._make(slice(start, stop))

    def write_chunks(self, writer: ChunkWriter) -> bool:
        parts = [own for k in range(MOST_TASKS) if (own := writer.stripes(k, MOST_TASKS))]
        if self._passes is None or len(writer.stripes()) < 2:
            return False
        return self._passes.on_workers(partial(_write, self._make, writer), parts) is not None


def copied(rows: Any, options: Options) -> Any:
    """The same array, which workers will write to a store if they can read it."""
    if (passes := Passes.over(options, rows)).files is None:
        return rows
    return MadeRows(rows.shape, rows.__getitem__, passes, rows.dtype)


def _attempt(item: Any, files: Files, function: Callable[[Any], Value]) -> tuple[Value, ...]:
    try:
        return (function(item),) if files.visible() else ()
    except (OSError, InputError):
        return ()


def _write(make: Callable[[slice], NDArray], writer: ChunkWriter, stripes: list[slice]) -> None:
    writer.prepare()
    for stripe in stripes:
        writer.write(stripe.start, make(stripe), durable=True)
