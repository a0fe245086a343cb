"""Where a solve's time and traffic go, for scaling experiments."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Ledger:
    """Totals over the solves made while recording. Times are seconds of the wall clock.

    Attributes
    ----------
    rounds : int
        Operations on all blocks, not counting those on coarse levels that the driver holds.
    halo_bytes : int
        Sent between blocks, whether or not they share a process.
    compute, paging : float
        The time that the blocks' threads worked, and that they spent in the system bringing paged
        state in and out, each as a mean over the threads.
    waiting : float
        The rest of the rounds' time: messages, and threads idle until the slowest finishes.
    transfer : float
        Dividing the input among the blocks, and gathering and writing results and checkpoints.
    """

    rounds: int = 0
    halo_bytes: int = 0
    compute: float = 0.0
    paging: float = 0.0
    waiting: float = 0.0
    transfer: float = 0.0


_current: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


def current() -> Ledger | None:
    return _current.get()


@contextmanager
def recording() -> Iterator[Ledger]:
    ledger = Ledger()
    token = _current.set(ledger)
    try:
        yield ledger
    finally:
        _current.reset(token)


@contextmanager
def transferring() -> Iterator[None]:
    """Count all of this time, rounds included, as transfer."""
    ledger, started = _current.get(), time.perf_counter()
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)
        if ledger:
            ledger.transfer += time.perf_counter() - started
