"""Serving blocks on a dask worker. Everything here runs on that worker."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from distsolve._blocks import channel
from distsolve._blocks.host import Host, Reply
from distsolve._blocks.site import Call, Mail
from storage.arrays.pages import Paging
from storage.machine.budget import trim_heap

if TYPE_CHECKING:
    from distributed import Worker

Request = tuple[Sequence[Call], dict[int, Mail]]
# What makes a `Host`: its blocks' numbers, its threads, and its paging.
Assignment = tuple[Sequence[int], int, Paging | None]


def open_channel(
    secret: bytes, assignments: dict[str, Assignment], dask_worker: "Worker"
) -> tuple[str, int] | None:
    """Start serving this worker's blocks, and say where. None if dask itself uses no sockets."""
    protocol = dask_worker.address.partition("://")[0]
    if protocol not in ("tcp", "tls"):
        return None
    tls = (
        dask_worker.security.get_listen_args("worker")["ssl_context"] if protocol == "tls" else None
    )
    listener = channel.listen(dask_worker.ip)
    address = listener.getsockname()[:2]
    work = listener, secret, tls, assignments[dask_worker.address]
    threading.Thread(target=_serve, args=work, name="distsolve", daemon=True).start()
    return address


def _serve(
    listener: socket.socket, secret: bytes, tls: ssl.SSLContext | None, assignment: Assignment
) -> None:
    """Answer until the driver hangs up or dies, which so frees the blocks."""
    if link := channel.accept(listener, secret, tls):
        with closing(link), closing(Host(*assignment)) as host, suppress(OSError):
            while True:
                link.send(_answer(host, link.receive()))
        trim_heap()


def _answer(host: Host, request: Request) -> list[Reply] | Exception:
    try:
        return host.answer(*request)
    except Exception as error:
        return error


_relayed: dict[str, Host] = {}


async def answer_relayed(
    name: str, assignment: Assignment, request: Request | None
) -> list[Reply] | Exception:
    """Answer a request that came through dask's scheduler. None ends the solve of that name."""
    if request is None:
        if host := _relayed.pop(name, None):
            host.close()
        return []
    if name not in _relayed:
        _relayed[name] = Host(*assignment)
    return await asyncio.to_thread(_answer, _relayed[name], request)
