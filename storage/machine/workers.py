"""Waiting for a dask cluster's workers, and for the results of tasks, without waiting for ever."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from storage.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

# A batch system may start the workers well after the driver, or replace a lost one.
WORKER_WAIT_SECONDS = 120.0
# Once there is a worker, how much longer to wait for as many as there were. A nanny needs less.
STRAGGLER_SECONDS = 10.0
# Looking at futures is free, but counting the workers asks the scheduler.
POLL_SECONDS, CENSUS_SECONDS = 0.1, 2.0


class WorkerLost(ConnectionError):
    """A worker that held blocks has gone."""


@contextmanager
def reaching(who: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WorkerLost(f"lost {who}: {error}") from error


def check_client(client: object) -> None:
    from distributed import Client

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"the client is {client.status}")


def await_workers(
    client: "Client", expected: float = 1, patience: float = STRAGGLER_SECONDS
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


def await_results(
    client: "Client",
    futures: Sequence["Future"],
    check: Callable[[Mapping[str, int] | None], None],
) -> list[Any]:
    """The futures' results. Meanwhile `check` is called, and may raise.

    Now and then it is given the threads of each worker that the scheduler knows, and else None.
    """

    async def gather() -> list[Any]:
        return await client.gather(list(futures), asynchronous=True)

    loop: Any = client.loop
    results = asyncio.run_coroutine_threadsafe(gather(), loop.asyncio_loop)
    census = time.monotonic() + CENSUS_SECONDS
    try:
        while True:
            try:
                results.exception(POLL_SECONDS)
            except TimeoutError:
                if client.status != "running":
                    raise ConnectionError(f"the client is {client.status}") from None
                if due := time.monotonic() > census:
                    census = time.monotonic() + CENSUS_SECONDS
                check(client.nthreads() if due else None)
            else:
                return results.result()
    finally:
        results.cancel()
