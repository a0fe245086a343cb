"""Blocks on dask workers, as the driver sees them."""

import secrets
import uuid
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from distsolve._blocks import channel, host
from distsolve._blocks.parts import Executor
from distsolve._blocks.site import Call, Each, Mail
from storage.errors import InputError

# A batch system may start the workers well after the driver.
WORKER_WAIT_SECONDS = 120


class WorkerLost(ConnectionError):
    """A worker that held blocks has gone."""


class ClusterExecutor(Executor):
    """Keeps a run of neighbouring blocks on each worker, as many as it has threads by default."""

    # A round over sockets costs about as much as a sweep over this many edges.
    small_edges = 100_000

    def __init__(self, client: Client, count: int | None) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._client = client
        threads = _worker_threads(client)
        super().__init__(count or sum(threads.values()))
        shares = np.cumsum([0, *threads.values()]) / sum(threads.values())
        limits = np.rint(shares * self.count).astype(int)
        runs = zip(threads, map(range, limits, limits[1:]), strict=True)
        self._numbers = {worker: numbers for worker, numbers in runs if numbers}
        self._links: dict[str, channel.Channel | _Relay] = {}
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        client, secret = self._client, secrets.token_bytes(32)
        places = client.run(host.open_channel, secret, self._numbers, workers=list(self._numbers))
        reachable = True
        for worker in self._numbers:
            self._links[worker] = _Relay(client, worker)
            if places[worker] is None or not reachable:
                continue
            tls = client.security.get_connection_args("client")["ssl_context"]
            tls = tls if worker.startswith("tls://") else None
            try:
                check = partial(self._check, worker)
                self._links[worker] = channel.connect(tuple(places[worker]), secret, tls, check)
            except OSError as error:
                reachable = False
                warnings.warn(
                    f"cannot connect straight to the worker at {worker} ({error}), so each round "
                    "goes through the scheduler, far more slowly; run the driver in the cluster",
                    RuntimeWarning,
                    stacklevel=1,
                )

    def _check(self, worker: str) -> None:
        if worker not in self._client.nthreads():
            raise ConnectionError("the scheduler no longer knows it")

    def perform(self, calls: Sequence[Call], inboxes: list[Mail]) -> list[tuple[Any, Mail]]:
        replies: list[host.Reply] = []
        try:
            for worker, numbers in self._numbers.items():
                mail = {number: inboxes[number] for number in numbers}
                self._links[worker].send(([_narrowed(call, numbers) for call in calls], mail))
            for worker in self._numbers:
                replies.append(self._links[worker].receive())
        except OSError as error:
            raise WorkerLost(f"lost the worker at {worker}: {error}") from error
        results = []
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
            results += reply
        return results

    def close(self) -> None:
        while self._links:
            self._links.popitem()[1].close()


class _Relay:
    """In place of a channel, the slow way that always works: through dask's scheduler."""

    bytes_moved = 0

    def __init__(self, client: Client, worker: str) -> None:
        self._client, self._worker, self._name = client, worker, uuid.uuid4().hex

    def send(self, request: host.Request | None) -> None:
        work = host.answer_relayed, self._name, request
        self._reply = self._client.run(*work, workers=[self._worker])[self._worker]

    def receive(self) -> host.Reply:
        return self._reply

    def close(self) -> None:
        with suppress(OSError):
            self.send(None)


def _worker_threads(client: Client) -> dict[str, int]:
    if not client.nthreads():
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"no worker joined the scheduler within {WORKER_WAIT_SECONDS} seconds"
            ) from None
    return dict(sorted(client.nthreads().items()))


def _narrowed(call: Call, numbers: Sequence[int]) -> Call:
    """The call with only these blocks' values."""
    args = (
        Each({number: arg.values[number] for number in numbers}) if type(arg) is Each else arg
        for arg in call.args
    )
    return Call(call.function, tuple(args), call.keep)
