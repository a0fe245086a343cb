"""Blocks on dask workers, as the driver sees them."""

import secrets
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
from distributed import Client

from distsolve._blocks import channel, worker
from distsolve._blocks.host import Reply
from distsolve._blocks.parts import Executor, WorkerLost
from distsolve._blocks.site import Call, Each, Mail
from storage.arrays.pages import Paging
from storage.errors import InputError

# A batch system may start the workers well after the driver, or replace a lost one.
WORKER_WAIT_SECONDS = 120.0
# Once there is a worker, how much longer to wait for as many as there were. A nanny needs less.
STRAGGLER_SECONDS = 10.0
POLL_SECONDS = 0.1


class ClusterExecutor(Executor):
    """Keeps a run of neighbouring blocks on each worker, in proportion to its threads."""

    # A round over sockets costs about as much as a sweep over this many edges.
    round_edges = 100_000

    def __init__(
        self, client: Client, threads: dict[str, int], count: int, paging: Paging | None
    ) -> None:
        super().__init__(count, min(count, sum(threads.values())))
        self._client = client
        shares = np.cumsum([0, *threads.values()]) / sum(threads.values())
        limits = np.rint(shares * count).astype(int)
        runs = zip(threads, map(range, limits, limits[1:]), strict=True)
        self._assignments: dict[str, worker.Assignment] = {
            address: (numbers, threads[address], paging) for address, numbers in runs if numbers
        }
        self._links: dict[str, channel.Channel | _Relay] = {}
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        client, secret, reachable = self._client, secrets.token_bytes(32), True
        with reaching("a worker"):
            opening = worker.open_channel, secret, self._assignments
            places = client.run(*opening, workers=list(self._assignments))
        for address, assignment in self._assignments.items():
            self._links[address] = _Relay(client, address, assignment)
            if places[address] is None or not reachable:
                continue
            tls = client.security.get_connection_args("client")["ssl_context"]
            tls = tls if address.startswith("tls://") else None
            check = partial(self._check, address)
            try:
                self._links[address] = channel.connect(tuple(places[address]), secret, tls, check)
            except OSError as error:
                with reaching(f"the worker at {address}"):
                    client.run(time.time, workers=[address])
                reachable = False
                warnings.warn(
                    f"cannot connect straight to the worker at {address} ({error}), so each round "
                    "goes through the scheduler, far more slowly; run the driver in the cluster",
                    RuntimeWarning,
                    stacklevel=1,
                )

    def _check(self, address: str) -> None:
        if address not in self._client.nthreads():
            raise ConnectionError("the scheduler no longer knows it")

    def perform(self, calls: Sequence[Call], inboxes: dict[int, Mail]) -> list[Reply]:
        for address, (numbers, _, _) in self._assignments.items():
            mail = {number: inboxes[number] for number in numbers if number in inboxes}
            with reaching(f"the worker at {address}"):
                self._links[address].send(([_narrowed(call, numbers) for call in calls], mail))
        answers = []
        for address, link in self._links.items():
            with reaching(f"the worker at {address}"):
                answers.append(link.receive())
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return [reply for answer in answers for reply in answer]

    def close(self) -> None:
        while self._links:
            self._links.popitem()[1].close()


class _Relay:
    """In place of a channel, the slow way that always works: through dask's scheduler."""

    def __init__(self, client: Client, address: str, assignment: worker.Assignment) -> None:
        self._run = partial(client.run, worker.answer_relayed, uuid.uuid4().hex, assignment)
        self._address = address

    def send(self, request: worker.Request | None) -> None:
        self._answer = self._run(request, workers=[self._address])[self._address]

    def receive(self) -> list[Reply]:
        return self._answer

    def close(self) -> None:
        if hasattr(self, "_answer"):
            with suppress(OSError):
                self.send(None)


@contextmanager
def reaching(who: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WorkerLost(f"lost {who}: {error}") from error


def check_client(client: object) -> None:
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"the client is {client.status}")


def await_workers(
    client: Client, expected: float = 1, patience: float = STRAGGLER_SECONDS
) -> dict[str, int]:
    """Each worker's threads, once `expected` are there or none has come for `patience` seconds."""
    started = changed = time.monotonic()
    threads: dict[str, int] = {}
    while True:
        present, now = client.nthreads(), time.monotonic()
        if present != threads:
            threads, changed = present, now
        late = now > started + WORKER_WAIT_SECONDS
        if len(threads) >= expected or (threads and (late or now > changed + patience)):
            return dict(sorted(threads.items()))
        if late:
            raise ConnectionError(
                f"the cluster has had no worker for {WORKER_WAIT_SECONDS:g} seconds"
            )
        time.sleep(POLL_SECONDS)


def _narrowed(call: Call, numbers: Sequence[int]) -> Call:
    """The call with only these blocks' values."""
    args = (
        Each({number: arg.values[number] for number in numbers}) if type(arg) is Each else arg
        for arg in call.args
    )
    return Call(call.function, tuple(args), call.keep)
