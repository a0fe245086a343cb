"""The memory and disk that processes may have, and the refusal of work that needs more.

Each estimate counts only arrays that must exist at the same time, and is compared with all the
memory that a process may have, not with what is free just now. So nothing that could run is
refused, though something that passes may still run out.
"""

import math
import os
import shutil
import socket
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil

from storage.errors import InputError
from storage.machine.budget import address_space
from storage.machine.cores import cgroup_settings
from storage.machine.workers import run_on_workers
from storage.staging import PathLike, locate

if TYPE_CHECKING:
    from distributed import Client, Worker

# Any process that has imported the solver holds more than this, so less is not worth a look.
TRIFLE_BYTES = 100_000_000

SET_A_LIMIT = "Set a memory limit below that, which moves the work to disk"
MOVE_SCRATCH = "Put scratch on a larger disk"


@dataclass(frozen=True)
class Room:
    """The bytes of memory and of free scratch that some processes have between them.

    `limit` is what dask lets the most confined of them hold.
    """

    memory: float
    disk: float
    processes: int = 1
    holder: str = "this process may use"
    limit: int | None = None


def allowed_memory() -> float:
    """The most that this process could hold: by the machine, its cgroups and ``ulimit -v``."""
    return min(machine_memory(), address_space())


def dask_limit(worker: "Worker") -> int | None:
    """The resident size, mapped files included, at which dask would pause or kill this worker."""
    import dask

    memory = worker.memory_manager
    terminate = worker.nanny and dask.config.get("distributed.worker.memory.terminate")
    shares = [share for share in (memory.memory_pause_fraction, terminate) if share]
    return int(min(shares) * memory.memory_limit) if shares and memory.memory_limit else None


def free_disk(path: PathLike | None) -> float:
    """On the disk that a path is or will be on. By default, that of temporary files."""
    if not isinstance(place := locate(path or tempfile.gettempdir()), Path):
        return math.inf
    try:
        usage = shutil.disk_usage(next(filter(os.path.exists, (place, *place.parents))))
    except OSError:
        return math.inf
    # Some network and FUSE file systems report no size at all.
    return usage.free if usage.total else math.inf


def machine_memory() -> int:
    settings = cgroup_settings("memory", ["memory.limit_in_bytes"], ["memory.max"])
    return min([psutil.virtual_memory().total, *(limit for (limit,) in settings)]) + _swap()


def _swap() -> int:
    return psutil.swap_memory().total


class _Survey(NamedTuple):
    """Which machine a worker is on, all of its memory, the worker's share, and the free scratch."""

    machine: tuple[str, float]
    total: int
    share: float
    disk: float
    limit: int | None


def _survey(scratch: PathLike | None, dask_worker: "Worker") -> _Survey:
    machine, total = (socket.gethostname(), psutil.boot_time()), psutil.virtual_memory().total
    limit = dask_limit(dask_worker)
    return _Survey(machine, total + _swap(), allowed_memory(), free_disk(scratch), limit)


def available_room(client: "Client | None", scratch: PathLike | None) -> Room | None:
    """What the hosts of the blocks have, or None if that cannot be known yet."""
    if client is None:
        return Room(allowed_memory(), free_disk(scratch))
    if not (surveys := list(run_on_workers(client, _survey, scratch).values())):
        return None
    memory = 0.0
    for machine in {survey.machine for survey in surveys}:
        there = [survey for survey in surveys if survey.machine == machine]
        memory += min(there[0].total, sum(survey.share for survey in there))
    # Workers on one machine may have a disk each, and machines may share one.
    disk = sum(survey.disk for survey in surveys)
    limit = min((survey.limit for survey in surveys if survey.limit), default=None)
    return Room(memory, disk, len(surveys), f"the {len(surveys)} worker(s) have", limit)


def need_memory(needed: int, work: str, remedy: str, room: Room | None = None) -> None:
    if needed < TRIFLE_BYTES:
        return
    room = room or Room(allowed_memory(), 0)
    if needed > room.memory:
        raise capacity_error(
            work, needed, "memory", f"{room.holder} {format_size(room.memory)}", remedy
        )


def need_disk(needed: int, path: PathLike | None, work: str, remedy: str) -> None:
    if needed >= TRIFLE_BYTES and needed > (free := free_disk(path)):
        place = path or tempfile.gettempdir()
        raise capacity_error(
            work, needed, "disk", f"there is {format_size(free)} free for {place}", remedy
        )


def capacity_error(work: str, needed: int, kind: str, available: str, remedy: str) -> InputError:
    return InputError(
        f"{work} needs at least {format_size(needed)} of {kind}, and {available}. {remedy}."
    )


def format_size(count: float) -> str:
    # Python's integers have no bound, but its floats do.
    count = min(count, 1e300) / 1e6
    for unit in ("MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
