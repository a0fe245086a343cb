"""The processes that will hold blocks: their threads, and the memory that they have left."""

from typing import TYPE_CHECKING

from distsolve._runtime.layout.memory import MemoryBudget
from storage.machine.budget import spare_bytes
from storage.machine.cores import allowed_cores

if TYPE_CHECKING:
    from distributed import Client

HERE = "this process"


def measure_hosts(
    client: "Client | None", threads: dict[str, int], limit: int | None, n: int
) -> tuple[dict[str, int], MemoryBudget | None]:
    """The threads that each host may really use, and the memory that is left."""
    if client is None:
        measured = {HERE: _measure(limit)}
    else:
        from storage.machine.workers import reaching

        with reaching("a worker"):
            measured = client.run(_measure, limit, workers=list(threads))
    threads = {host: min(count, measured[host][0]) for host, count in threads.items()}
    if limit is None:
        return threads, None
    host_spare = min(spare for _, spare in measured.values())
    return threads, MemoryBudget(limit, spare_bytes(limit), host_spare).check(n, client is None)


def _measure(limit: int | None) -> tuple[int, int]:
    return allowed_cores(), spare_bytes(limit) if limit else 0
