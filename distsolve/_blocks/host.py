"""The blocks that live on one dask worker. Everything here runs on that worker."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any

from distsolve._blocks import channel
from distsolve._blocks.site import Call, Mail, Site
from distsolve._blocks.threads import Team
from graphs.cores import allowed_cores

if TYPE_CHECKING:
    from distributed import Worker

Request = tuple[Sequence[Call], dict[int, Mail]]
Reply = list[tuple[Any, Mail]] | Exception


class Host:
    """Serves rounds on some sites. Halos between them never leave the worker."""

    def __init__(self, numbers: Sequence[int], threads: int) -> None:
        self._sites = [Site(number) for number in numbers]
        self._team = Team(min(threads, allowed_cores(), len(numbers)))
        self._kept: dict[int, Mail] = {number: {} for number in numbers}

    def answer(self, request: Request) -> Reply:
        calls, inboxes = request

        def perform(site: Site) -> tuple[Any, Mail]:
            return site.perform(calls, inboxes[site.number] | self._kept[site.number])

        try:
            replies = self._team.map(perform, self._sites)
        except Exception as error:
            return error
        self._kept = {number: {} for number in self._kept}
        for site, (_, outbox) in zip(self._sites, replies, strict=True):
            for destination in outbox.keys() & self._kept.keys():
                self._kept[destination][site.number] = outbox.pop(destination)
        return replies

    def close(self) -> None:
        self._team.close()
        self._sites.clear()


def open_channel(
    secret: bytes, numbers: dict[str, Sequence[int]], dask_worker: "Worker"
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
    work = listener, secret, tls, numbers[dask_worker.address], dask_worker.state.nthreads
    threading.Thread(target=_serve, args=work, name="distsolve", daemon=True).start()
    return address


def _serve(
    listener: socket.socket,
    secret: bytes,
    tls: ssl.SSLContext | None,
    numbers: Sequence[int],
    threads: int,
) -> None:
    """Answer until the driver hangs up or dies, which so frees the blocks."""
    if link := channel.accept(listener, secret, tls):
        with closing(link), closing(Host(numbers, threads)) as host, suppress(OSError):
            while True:
                link.send(host.answer(link.receive()))


_relayed: dict[str, Host] = {}


async def answer_relayed(name: str, request: Request | None, dask_worker: "Worker") -> Reply:
    """Answer a request that came through dask's scheduler. None ends the solve of that name."""
    if request is None:
        if host := _relayed.pop(name, None):
            host.close()
        return []
    if name not in _relayed:
        _relayed[name] = Host(list(request[1]), dask_worker.state.nthreads)
    return await asyncio.to_thread(_relayed[name].answer, request)
