"""Settings of the whole process that some work needs, and that are put back when it ends."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# Setting either threshold stops glibc from raising both by itself. This is where they would end.
MAPPED_FROM, TRIMMED_FROM = 2**25, 2**26
# Free memory that a heap may keep at its end: enough for the small arrays of a batch of queries.
KEPT_BYTES = 2**22
# Where both thresholds start.
GLIBC_DEFAULT = 2**17
TRIM_VARIABLE, MMAP_VARIABLE = "MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"


class SharedSetting:
    """A context that is entered by the first of any overlapping calls, and left by the last.

    If each call saved and restored a setting, the last to end could restore another's value.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._lock, self._users = change, threading.Lock(), 0
        self._undo = ExitStack()

    @property
    def active(self) -> bool:
        return self._users > 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def _heap_thresholds(trimmed_from: int) -> Iterator[None]:
    if not small_heaps.active:
        _set_thresholds(MAPPED_FROM, trimmed_from)
    try:
        yield
    finally:
        if not small_heaps.active:
            _set_thresholds(*_own_thresholds())


def _reuse_heap() -> AbstractContextManager[object]:
    return _heap_thresholds(TRIMMED_FROM) if TRIM_VARIABLE in os.environ else nullcontext()


def _own_thresholds() -> tuple[int, int]:
    """Those that the process was started with, or else those that glibc would reach."""
    given = [os.environ.get(name, "") for name in (MMAP_VARIABLE, TRIM_VARIABLE)]
    if not any(given):
        return MAPPED_FROM, TRIMMED_FROM
    mapped, trimmed = (int(text) if text.isdigit() else GLIBC_DEFAULT for text in given)
    return mapped, trimmed


def _set_thresholds(mapped_from: int, trimmed_from: int) -> None:
    with suppress(AttributeError, OSError, TypeError):  # Only glibc has it.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, mapped_from)
        mallopt(M_TRIM_THRESHOLD, trimmed_from)


# Under a memory limit. `malloc_trim` leaves up to 64 MB in each thread's heap.
small_heaps = SharedSetting(lambda: _heap_thresholds(KEPT_BYTES))
# Dask starts workers that map and unmap every array of over 128 kB, at a fault for each page.
reused_heap = SharedSetting(_reuse_heap)
