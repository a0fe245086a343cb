"""Telling the user that kernels are being compiled, here or on a client's workers.

The notice is a warning of the logger "distsolve", which Python prints unless told otherwise.
"""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

if TYPE_CHECKING:
    from distributed import Client, Worker

LOGGER = logging.getLogger("distsolve")
NOTICE = (
    "compiling distsolve's kernels for this machine, which can take half a minute; they are "
    "cached, and `distsolve compile` does this in advance"
)
TOPIC = "distsolve-compiling"
# One notice covers all the kernels that each start within these seconds of the last.
QUIET_SECONDS = 60.0

_last = -math.inf
_forward: Callable[[], None] | None = None
_listening: "WeakSet[Client]" = WeakSet()


def compiling() -> None:
    """A kernel starts to compile in this process."""
    if _forward is None:
        _tell()
    else:
        _forward()


def forward_from(worker: "Worker") -> None:
    """From now on, this process tells the worker's clients instead."""
    global _forward
    if not _listening:
        _forward = partial(worker.log_event, TOPIC, NOTICE)


def listen_to(client: "Client") -> None:
    if client not in _listening:
        _listening.add(client)
        client.subscribe_topic(TOPIC, _tell)


def _tell(event: Any = None) -> None:
    global _last
    if time.monotonic() > _last + QUIET_SECONDS:
        LOGGER.warning(NOTICE)
    _last = time.monotonic()
