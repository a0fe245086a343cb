"""A problem's blocks: loaded when they are first needed, and again if a worker is lost."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.layout.loading import Layout, load
from distsolve._runtime.options import Options
from distsolve._runtime.signals import Signals
from storage.arrays.scratch import Scratch
from storage.machine.tasks import holding
from storage.machine.workers import WorkerLost, await_workers

Value = TypeVar("Value")

# Workers that die this often with no progress between are being killed by the job itself.
MOST_LOSSES = 4


class Residence:
    """With an output, stop signals wait for the next `pause`."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        self.inputs, self._options = inputs, options
        self._blocks, self._signals = ExitStack(), Signals(enabled=options.out is not None)
        self._layout: Layout | None = None
        self._scratches: list[Scratch] = []
        self._workers, self._losses = 1, 0
        for table in inputs.tables:
            table.check_readable(options.limit)

    def __enter__(self) -> Self:
        self._signals.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            self._unload()
            # A traceback would keep these alive.
            for scratch in self._scratches if exception[0] else ():
                scratch.close()
        finally:
            self._signals.__exit__(*exception)

    def pause(self) -> None:
        """Stop here if a signal has come."""
        self._signals.deliver()

    def surviving(self, work: Callable[[Layout], Value]) -> Value:
        """Do the work, and do it again on new blocks whenever a worker is lost."""
        while True:
            try:
                return work(self._layout or self._load())
            except WorkerLost as error:
                self._unload()
                self._signals.deliver()
                self._losses += 1
                if self._losses == MOST_LOSSES:
                    raise WorkerLost(
                        f"{error}, the last of {MOST_LOSSES} losses with no progress between; if "
                        "the workers run out of memory, set a memory limit below theirs"
                    ) from error
                warnings.warn(f"{error}; going on from the last checkpoint", RuntimeWarning, 1)

    def _start(self) -> Iterate | None:
        return self.inputs.start

    def _load(self) -> Layout:
        with self._signals.at_once():
            threads = None
            if self._options.client is not None:
                threads = await_workers(self._options.client, self._workers)
                self._workers = len(threads)
                self._blocks.enter_context(holding(self._options.client, threads))
            loading = load(self.inputs, self._options, threads, self._start())
            self._layout = self._blocks.enter_context(loading)
            self._scratches.append(self._layout.scratch)
        return self._layout

    def _unload(self) -> None:
        self._layout = None
        self._blocks.close()
