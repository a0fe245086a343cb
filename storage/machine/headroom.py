"""The memory that dask workers have left, under the user's limit and under dask's own."""

import os
import socket
import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING

from storage.machine.budget import spare_bytes
from storage.machine.capacity import dask_limit
from storage.machine.cores import allowed_cores
from storage.machine.workers import run_on_workers

if TYPE_CHECKING:
    from distributed import Client, Worker


@dataclass(frozen=True)
class Headroom:
    """A worker's cores, its `dask_limit`, and the bytes `taken` from any limit before work starts.

    `most` is what its address space leaves, whatever the limit.
    Workers that are threads of one `process` are its `tenants`, and share what it has left.
    """

    cores: int
    dask_limit: int | None
    taken: int
    process: tuple[str, int]
    most: int
    tenants: int = 1

    def spare(self, limit: int) -> int:
        return min(limit - self.taken, self.most) // self.tenants


def measure_workers(
    client: "Client", module: str, workers: Collection[str] | None = None
) -> dict[str, Headroom]:
    """Each worker's headroom, once it has imported the `module` that its tasks will need."""
    found = run_on_workers(client, _measure, module, workers=workers)
    tenants = Counter(room.process for room in found.values())
    return {worker: replace(room, tenants=tenants[room.process]) for worker, room in found.items()}


def _measure(module: str, dask_worker: "Worker") -> Headroom:
    import_module(module)
    # Containers may share a host name and process ids, but then hardly this address as well.
    process = socket.gethostname(), hash((os.getpid(), id(os)))
    taken, most = -spare_bytes(0), spare_bytes(sys.maxsize)
    return Headroom(allowed_cores(), dask_limit(dask_worker), taken, process, most)
