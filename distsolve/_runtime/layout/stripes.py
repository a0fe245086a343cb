"""Each rank's stripe of the inputs: the consecutive rows that it reads before any has a block.

A rank reads an array on disk for itself, if every rank can. The driver hands out any other as
plain runs of rows.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from distsolve._parallel.objects import Distributed, Executor, Replicated
from distsolve._parallel.rank import Rank
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.visibility import Files, files_of
from distsolve._solvers.model import Samples
from storage.arrays.joined import JoinedRows
from storage.arrays.runs import RUN_EDGES, RUN_VALUES, runs
from storage.arrays.scratch import Piece, Scratch, new_scratch

Item = TypeVar("Item")
Value = TypeVar("Value")

# The driver hands out about this much at a time, and holds it two or three times over.
HANDOUT_BYTES, LIMITED_HANDOUT_BYTES = 2**26, 2**24


class Spill(NamedTuple):
    """Under a limit: where a rank keeps rows, and how many runs it may work on at once."""

    folder: str | None
    width: int


@dataclass(frozen=True)
class HandedRows:
    """The rows of an array from `first` on, under their numbers in the whole."""

    shape: tuple[int, ...]
    first: int
    rows: JoinedRows

    def __getitem__(self, run: slice) -> NDArray:
        return self.rows.read(run.start - self.first, run.stop - self.first)


class Stripe:
    """One rank's share of the named `arrays`, in proportion to its blocks."""

    def __init__(self, rank: Rank, spill: Spill | None) -> None:
        self.rank, self.scratch, self.width = rank, Scratch(), rank.pool.size
        self.arrays: dict[str, Any] = {}
        self._handed: dict[str, list[Piece]] = {}
        if spill:
            self.width = min(self.width, spill.width)
            usable = spill.folder and os.path.isdir(spill.folder)
            self.scratch = new_scratch(spill.folder if usable else None)

    @property
    def blocks(self) -> range:
        return range(*self.rank.bounds[self.rank.number : self.rank.number + 2])

    def runs(self, name: str, columns: int = 1) -> list[slice]:
        """At least one run, to be read with up to this many columns beside the array's own."""
        length, *width = self.arrays[name].shape
        size = min(RUN_VALUES // max([columns, *width]), RUN_EDGES)
        return _runs_of(self.blocks, self.rank.count, length, size)

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """In as many threads as memory allows."""
        step = self.width if self.width < self.rank.pool.size else max(len(items), 1)
        batches = (items[start : start + step] for start in range(0, len(items), step))
        return [value for batch in batches for value in self.rank.pool.map(function, batch)]

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value on the first rank, and nothing on the others."""
        sources = self.rank.everyone.ranks if self.rank.number == 0 else []
        received = self.rank.exchange({0: value}, sources)
        return [received[source] for source in sources]

    def broadcast(self, value: Value | None) -> Value:
        """The first rank's value."""
        first = self.rank.allgather(value if self.rank.number == 0 else None)[0]
        assert first is not None
        return first

    def accept(self, handout: Distributed[list[tuple[str, NDArray]]]) -> None:
        for block in self.blocks:
            for name, rows in handout.parts.pop(block):
                self._handed.setdefault(name, []).append(self.scratch.keep(rows))

    def open(self, direct: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
        """Take up the arrays that it reads for itself, and those of these shapes that it has."""
        self.arrays = dict(direct)
        for name, shape in shapes.items():
            first = shape[0] * self.blocks.start // self.rank.count
            rows = JoinedRows(self._handed.pop(name), self.scratch)
            self.arrays[name] = HandedRows(shape, first, rows)

    def close(self) -> None:
        self.arrays.clear()
        self.scratch.close()


def named_arrays(inputs: Inputs, start: Iterate | None) -> dict[str, Any]:
    samples = inputs.samples
    arrays = {
        "points": inputs.points,
        "masses": inputs.masses,
        "table": samples and Samples(samples.tables),
        "nodes": samples and samples.nodes,
        "edges": inputs.graph.edges,
        "weights": inputs.graph.weights,
        "centroids": start and start.centroids,
        "dual": start and start.dual,
    }
    return {name: array for name, array in arrays.items() if array is not None}


def hand_out(
    executor: Executor, stripes: Replicated[Stripe], arrays: dict[str, Any], limited: bool
) -> None:
    """Let every rank read its stripe of these arrays."""
    handed = {}
    if not isinstance(executor, Rank):
        files = {name: found for name, array in arrays.items() if (found := files_of(array))}
        seen = executor.collective(_seen_by_all, executor, files) if files else set()
        handed = {name: array for name, array in arrays.items() if name not in seen}
    size = LIMITED_HANDOUT_BYTES if limited else HANDOUT_BYTES
    for number, handout in enumerate(_handouts(handed, executor.count, size)):
        if number:  # Every rank must have put the last one away.
            executor.collective(Rank.allgather, executor, None)
        executor.replicate(Stripe.accept, stripes, executor.scatter(handout))
    direct = {name: array for name, array in arrays.items() if name not in handed}
    shapes = {name: tuple(array.shape) for name, array in handed.items()}
    executor.replicate(Stripe.open, stripes, direct, shapes)


def _handouts(
    arrays: dict[str, Any], count: int, size: int
) -> Iterator[list[list[tuple[str, NDArray]]]]:
    """Runs for each block, about `size` bytes at a time. Each array is read from first to last."""
    handout: list[list[tuple[str, NDArray]]] = [[] for _ in range(count)]
    held = 0
    for name, array in arrays.items():
        length, *width = array.shape
        for block in range(count):
            for run in _runs_of(
                range(block, block + 1), count, length, RUN_VALUES // max([1, *width])
            ):
                if held >= size:
                    yield handout
                    handout, held = [[] for _ in range(count)], 0
                rows = np.ascontiguousarray(array[run])
                handout[block].append((name, rows))
                held += rows.nbytes
    if arrays:
        yield handout


def _runs_of(blocks: range, count: int, length: int, size: int) -> list[slice]:
    start, stop = length * blocks.start // count, length * blocks.stop // count
    return [slice(start + run.start, start + run.stop) for run in runs(stop - start, size)]


def _seen_by_all(rank: Rank, files: dict[str, Files]) -> set[str]:
    return set.intersection(*rank.allgather({name for name in files if files[name].visible()}))
