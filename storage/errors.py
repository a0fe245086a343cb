"""The error raised for anything a user can put right."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The data, a parameter or a path cannot be used. The message names the cause and the place.

    Examples
    --------
    >>> import distsolve
    >>> try:
    ...     distsolve.solve([0.0, 1.0], distsolve.Graph([(0, 1)]), -1)
    ... except distsolve.InputError as error:
    ...     print(error)
    gamma must be a finite number that is not negative, not -1
    """


_on_command_line = ContextVar("on_command_line", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Meanwhile, messages offer the command line's flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def remedy(command_line: str, python: str) -> str:
    """What to tell the user to do, in the terms of the interface that is in use."""
    return command_line if _on_command_line.get() else python
