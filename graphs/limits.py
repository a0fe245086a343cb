"""Size limits, and the refusal of requests that cannot fit. docs/memory.md states them.

Each estimate counts only arrays that must exist at the same time, and is compared with all the
memory that a process may have, not with what is free just now. So nothing that could run is
refused, though something that passes may still run out.

There are n points in d columns, and m edges.
"""

import math
import os
import resource
import shutil
import socket
import tempfile
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from graphs.cores import cgroup_settings
from storage.errors import InputError
from storage.staging import PathLike, absolute

if TYPE_CHECKING:
    from distributed import Client

# A point's number must fit 31 bits.
MOST_POINTS = 2**31 - 1
MOST_STEPS = 1_000_000
# Any process that has imported the solver holds more than this, so less is not worth a look.
TRIFLE_BYTES = 100_000_000
# Two ends and a weight.
EDGE_BYTES = 24
# A path step's certificate, history and array headers, as objects or as stored metadata.
STEP_BYTES = 1000
# An idle dask worker's own memory.
WORKER_BYTES = 30_000_000

SET_A_LIMIT = "Set a memory limit below that, which moves the work to disk"
MOVE_SCRATCH = "Put scratch on a larger disk"


@dataclass(frozen=True)
class Room:
    """The bytes of memory and of free scratch that some processes have between them."""

    memory: float
    disk: float
    processes: int = 1
    holder: str = "this process may use"


def check_count_of_points(n: int, subject: str, remedy: str) -> None:
    """Refuse more points than can be numbered. `subject` says where the count came from."""
    if n > MOST_POINTS:
        raise InputError(
            f"{subject}, and the most supported is {MOST_POINTS:,} points: the labels alone would "
            f"take {_size(8 * int(n))}. {remedy}."
        )


def check_count_of_steps(steps: int) -> None:
    if steps > MOST_STEPS:
        raise InputError(f"a path can have at most {MOST_STEPS:,} steps; ask for fewer")


def check_edge_list(m: int) -> None:
    remedy = "Give the path of an edge list and set a memory limit, which leaves it on disk"
    _need_memory(EDGE_BYTES * m, f"holding {m:,} edges", remedy)


def check_generated(n: int, d: int, shuffle: bool, out: PathLike) -> None:
    work, remedy = f"generating {n:,} points", "Ask for fewer"
    _need_memory(8 * n * (d + 1) * (1 + shuffle), work, remedy)
    _need_disk(8 * n * d, out, work, remedy)
    check_count_of_points(n, f"{n:,} points were asked for", remedy)


def check_workers(count: int) -> None:
    """Local workers share this machine and its cgroup, but not one address space."""
    room = Room(_shared_memory(), 0, holder="this machine has")
    _need_memory(WORKER_BYTES * count, f"starting {count:,} workers", "Ask for fewer", room)


def fewest_edges(n: int, n_neighbors: int) -> int:
    """Of a neighbour graph: an edge is chosen by at most its two ends."""
    return n * min(n_neighbors, n - 1) // 2


def check_search(shape: tuple[int, int], n_neighbors: int, folder: PathLike | None = None) -> None:
    """Refuse a neighbour graph that is too large for memory or, by blocks, for its `folder`."""
    (n, d), m = shape, fewest_edges(shape[0], n_neighbors)
    check_count_of_points(n, f"there are {n:,} points", "Cluster a sample")
    work = f"a graph of {n:,} points with {n_neighbors:,} neighbours each ({m:,} edges or more)"
    if folder is None:
        _need_memory(8 * n * d + EDGE_BYTES * m, work, f"{SET_A_LIMIT}, or use fewer neighbours")
    else:
        # The links, of 16 bytes, stay until the last edge is written.
        _need_disk((16 + EDGE_BYTES) * m, folder, work, f"{MOVE_SCRATCH}, or use fewer neighbours")


def check_recovery(shape: tuple[int, int], m: int) -> None:
    n, d = shape
    work = f"the recovery interval of {n:,} points with {m:,} edges"
    _need_memory(16 * n * d + (16 + EDGE_BYTES) * m, work, "Use a sample of the points")


def check_precisions(classes: int, d: int) -> None:
    """The covariances, their checks and the two fitted stacks, however well the variables split."""
    work = f"fitting {classes:,} precision matrices of {d:,} variables"
    _need_memory(32 * classes * d * d, work, "Use fewer columns or classes")


def check_precision_block(classes: int, d: int) -> None:
    """Newton's steps hold a dozen stacks of matrices, and two dozen of their triangles."""
    work = f"solving for {d:,} linked variables in {classes:,} classes"
    _need_memory(192 * classes * d * d, work, "Raise l1, which splits them, or use fewer columns")


def block_bytes(n: int, d: int, m: int) -> int:
    """What the blocks hold under any method: four arrays on the nodes, the dual, and indices."""
    return n * (24 + 32 * d) + m * (32 + 8 * d)


def answer_bytes(n: int, d: int, m: int, steps: int, keep_duals: bool, stored: bool) -> int:
    """What a result takes, or a path of so many steps. Stored labels may compress to nothing."""
    if not steps:
        return 8 * d * (n + m)
    return steps * (STEP_BYTES + 4 * n * (not stored) + 8 * d * m * keep_duals)


def check_solve(
    shape: tuple[int, int],
    m: int,
    steps: int = 0,
    keep_duals: bool = False,
    *,
    client: "Client | None" = None,
    limit: int | None = None,
    scratch: PathLike | None = None,
    out: PathLike | None = None,
) -> None:
    """Refuse a solve, or a path of so many `steps`, whose blocks or answer have no room."""
    n, d = shape
    check_count_of_points(n, f"there are {n:,} points", "Cluster a sample")
    work = _solving(shape, m, steps)
    fewer = "use fewer " + "steps or " * (steps > 0) + "neighbours"
    fewer += ", or keep no duals" * keep_duals
    answer = answer_bytes(n, d, m, steps, keep_duals, stored=True)
    # Of the answer, what is sure to be in this process while the blocks are at work.
    on_disk = limit is not None or (steps > 0 and out is not None)
    if on_disk or (client is not None and not steps):
        held = STEP_BYTES * steps
    else:
        held = answer_bytes(n, d, m, steps, keep_duals and client is None, stored=False)

    remedy = (
        fewer.capitalize()
        if held > block_bytes(n, d, m) and steps
        else f"{SET_A_LIMIT}, or {fewer}"
    )
    here = client is None and limit is None
    _need_memory(held + here * block_bytes(n, d, m), work, remedy)
    if not here:
        check_blocks(shape, m, client, limit, scratch)
    if out is not None:
        _need_disk(answer, out, work, f"Write the output to a larger disk, or {fewer}")
    elif limit is not None and client is None:
        _need_disk(answer, scratch, work, f"{MOVE_SCRATCH}, or {fewer}")
    check_count_of_steps(steps)


def check_blocks(
    shape: tuple[int, int],
    m: int,
    client: "Client | None",
    limit: int | None,
    scratch: PathLike | None,
) -> None:
    """Refuse blocks that their hosts can neither hold nor, under a limit, page."""
    needed, work = block_bytes(*shape, m), _solving(shape, m)
    if needed < TRIFLE_BYTES or (room := _room(client, scratch)) is None:
        return
    if limit is None:
        remedy = f"{SET_A_LIMIT}, " + "add workers, " * bool(client) + "or use fewer neighbours"
        _need_memory(needed, work, remedy, room)
    elif needed > min(room.memory, room.processes * limit) and needed > room.disk:
        holder = room.holder if client else f"{scratch or tempfile.gettempdir()} has"
        remedy = f"{MOVE_SCRATCH}, or use fewer neighbours"
        raise _refusal(work, needed, "disk", f"{holder} {_size(room.disk)} free", remedy)


def allowed_memory() -> float:
    """The most that this process could hold: by the machine, its cgroups and ``ulimit -v``."""
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    unlimited = address_space == resource.RLIM_INFINITY
    return min(_shared_memory(), math.inf if unlimited else address_space)


def free_disk(path: PathLike | None) -> float:
    """On the disk that a path is or will be on. By default, that of temporary files."""
    place = absolute(path or tempfile.gettempdir())
    try:
        usage = shutil.disk_usage(next(filter(os.path.exists, (place, *place.parents))))
    except OSError:
        return math.inf
    # Some network and FUSE file systems report no size at all.
    return usage.free if usage.total else math.inf


def _shared_memory() -> int:
    settings = cgroup_settings("memory", ["memory.limit_in_bytes"], ["memory.max"])
    return min([psutil.virtual_memory().total, *(limit for (limit,) in settings)]) + _swap()


def _swap() -> int:
    return psutil.swap_memory().total


def _survey(scratch: PathLike | None) -> tuple[tuple[str, float], int, float, float]:
    """Which machine this is, all of its memory, this process's share, and the free scratch."""
    machine = socket.gethostname(), psutil.boot_time()
    return machine, psutil.virtual_memory().total + _swap(), allowed_memory(), free_disk(scratch)


def _room(client: "Client | None", scratch: PathLike | None) -> Room | None:
    """What the hosts of the blocks have, or None if that cannot be known yet."""
    if client is None:
        return Room(allowed_memory(), free_disk(scratch))
    try:
        surveys = list(client.run(_survey, scratch).values())
    except OSError:  # A lost worker is the solver's to deal with.
        return None
    memory = disk = 0.0
    for machine in {survey[0] for survey in surveys}:
        _, totals, shares, disks = zip(*(s for s in surveys if s[0] == machine), strict=True)
        memory += min(totals[0], sum(shares))
        # Workers on one machine may have a disk each, and machines may share one.
        disk += sum(disks)
    holder = f"the {len(surveys)} worker(s) have"
    return Room(memory, disk, len(surveys), holder) if surveys else None


def _need_memory(needed: int, work: str, remedy: str, room: Room | None = None) -> None:
    if needed < TRIFLE_BYTES:
        return
    room = room or Room(allowed_memory(), 0)
    if needed > room.memory:
        raise _refusal(work, needed, "memory", f"{room.holder} {_size(room.memory)}", remedy)


def _need_disk(needed: int, path: PathLike | None, work: str, remedy: str) -> None:
    if needed >= TRIFLE_BYTES and needed > (free := free_disk(path)):
        place = path or tempfile.gettempdir()
        raise _refusal(work, needed, "disk", f"there is {_size(free)} free for {place}", remedy)


def _solving(shape: tuple[int, int], m: int, steps: int = 0) -> str:
    problem = f"{shape[0]:,} points in {shape[1]:,} dimension(s) with {m:,} or more edges"
    return f"a path of {steps:,} steps on {problem}" if steps else f"solving for {problem}"


def _refusal(work: str, needed: int, kind: str, available: str, remedy: str) -> InputError:
    return InputError(
        f"{work} needs at least {_size(needed)} of {kind}, and {available}. {remedy}."
    )


def _size(count: float) -> str:
    # Python's integers have no bound, but its floats do.
    count = min(count, 1e300) / 1e6
    for unit in ("MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
