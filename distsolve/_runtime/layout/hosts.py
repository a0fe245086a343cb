"""The processes that will hold blocks: their threads, and the memory that they have left."""

import math
import sys
from typing import TYPE_CHECKING

from distsolve._runtime.layout.memory import LEAST_THREAD_BYTES, WORKING_SHARE, MemoryBudget
from storage.machine.budget import spare_bytes
from storage.machine.cores import allowed_cores
from storage.machine.headroom import measure_workers

if TYPE_CHECKING:
    from distributed import Client

HERE = "this process"


def measure_hosts(
    client: "Client | None", threads: dict[str, int], limit: int | None, n: int
) -> tuple[dict[str, int], MemoryBudget | None]:
    """The threads that each host may really use, and the memory that is left.

    The user's `limit` binds every process, and is refused if it is too small. Dask's limit binds
    only its worker, and is never refused: the estimates are cautious, and a small problem may fit.
    """
    if client is None:
        spare = spare_bytes(limit) if limit else 0
        budget = MemoryBudget(limit, spare, spare).check(n) if limit else None
        return {HERE: min(threads[HERE], allowed_cores())}, budget

    rooms = measure_workers(client, __name__, threads)
    threads = {host: min(count, rooms[host].cores) for host, count in threads.items()}
    budgets = []
    if limit is not None:
        spare = min(room.spare(limit) for room in rooms.values())
        budgets.append(MemoryBudget(limit, spare_bytes(limit), spare).check(n))
    driver_spare = budgets[0].driver_spare if budgets else sys.maxsize
    least = math.ceil(LEAST_THREAD_BYTES / WORKING_SHARE)
    budgets += [
        MemoryBudget(room.dask_limit, driver_spare, max(room.spare(room.dask_limit), least))
        for room in rooms.values()
        if room.dask_limit
    ]
    if not budgets:
        return threads, None
    host_spare = min(budget.host_spare for budget in budgets)
    return threads, MemoryBudget(min(budget.limit for budget in budgets), driver_spare, host_spare)
