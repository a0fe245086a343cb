"""What happens while one of this project's kernels compiles: the user is told, and time is saved.

Other libraries' use of Numba is left alone.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

from storage.machine import notices
from storage.machine.settings import SharedSetting

Dispatcher = TypeVar("Dispatcher")

# Compiling makes millions of objects, and going over them took a sixth of its time. So the youngest
# are collected after this many more, and the oldest never.
THRESHOLDS = 50_000, 10, 10**6


@contextmanager
def _compiling() -> Iterator[None]:
    notices.compiling()
    thresholds = gc.get_threshold()
    if thresholds[0]:
        gc.set_threshold(*THRESHOLDS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class _Listener(event.Listener):
    """Numba holds its global lock during these events, and sends none for a cached kernel."""

    _setting = SharedSetting(_compiling)

    def on_start(self, started: Any) -> None:
        if hasattr(started.data["dispatcher"], "is_ours"):
            self._setting.__enter__()

    def on_end(self, ended: Any) -> None:
        if hasattr(ended.data["dispatcher"], "is_ours"):
            self._setting.__exit__()


def watch(dispatcher: Dispatcher) -> Dispatcher:
    """Mark a kernel as this project's."""
    vars(dispatcher)["is_ours"] = True
    return dispatcher


event.register("numba:compile", _Listener())
