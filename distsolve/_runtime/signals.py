"""Holding back Ctrl-C and SIGTERM until the job has saved its place."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Signals:
    """While entered, notes the first stop signal instead of acting on it. A second acts at once.

    Only the main thread can handle signals, so in any other this does nothing.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}
        self._holding = True
        self.pending: int | None = None

    def __enter__(self) -> "Signals":
        for number in (signal.SIGINT, signal.SIGTERM) if self._enabled else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if failure is None:
            self.deliver()

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For a stretch in which there is nothing to save."""
        self.deliver()
        self._holding = False
        try:
            yield
        finally:
            self._holding = True

    def deliver(self) -> None:
        """Do what the pending signal would have done, but by an exception, so that files close."""
        number, self.pending = self.pending, None
        if number is None:
            return
        if not callable(self._handlers[number]):
            raise SystemExit(128 + number)
        self._handlers[number](number, None)

    def _note(self, number: int, frame: object) -> None:
        # A batch system may send SIGTERM both to a job's script and, through that, to the job.
        insistent = self.pending is not None and number == signal.SIGINT
        self.pending = number
        if insistent or not self._holding:
            self.deliver()
