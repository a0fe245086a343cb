"""Refusing a solve or a path that cannot fit, for n points in d columns and m edges.

Each estimate counts only arrays that must exist at the same time.
"""

import tempfile
from typing import TYPE_CHECKING

from graphs.graph import check_count_of_points
from storage.errors import InputError
from storage.machine import capacity
from storage.machine.capacity import (
    MOVE_SCRATCH,
    SET_A_LIMIT,
    available_room,
    capacity_error,
    format_size,
    need_disk,
    need_memory,
)
from storage.staging import PathLike

if TYPE_CHECKING:
    from distributed import Client

MOST_STEPS = 1_000_000
# A path step's certificate, history and array headers, as objects or as stored metadata.
STEP_BYTES = 1000


def check_count_of_steps(steps: int) -> None:
    if steps > MOST_STEPS:
        raise InputError(f"a path can have at most {MOST_STEPS:,} steps; ask for fewer")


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
    fewer = "use fewer steps or neighbours" if steps > 0 else "use fewer neighbours"
    if keep_duals:
        fewer += ", or keep no duals"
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
    need_memory(held + block_bytes(n, d, m) if here else held, work, remedy)
    if not here:
        check_blocks(shape, m, client, limit, scratch)
    if out is not None:
        need_disk(answer, out, work, f"Write the output to a larger disk, or {fewer}")
    elif limit is not None and client is None:
        need_disk(answer, scratch, work, f"{MOVE_SCRATCH}, or {fewer}")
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
    if needed < capacity.TRIFLE_BYTES or (room := available_room(client, scratch)) is None:
        return
    if limit is None:
        if room.limit and needed <= room.disk:  # Dask's own limit brings paging.
            return
        workers = "add workers, " if client else ""
        remedy = f"{SET_A_LIMIT}, {workers}or use fewer neighbours"
        need_memory(needed, work, remedy, room)
    elif needed > min(room.memory, room.processes * limit) and needed > room.disk:
        holder = room.holder if client else f"{scratch or tempfile.gettempdir()} has"
        remedy = f"{MOVE_SCRATCH}, or use fewer neighbours"
        raise capacity_error(
            work, needed, "disk", f"{holder} {format_size(room.disk)} free", remedy
        )


def _solving(shape: tuple[int, int], m: int, steps: int = 0) -> str:
    problem = f"{shape[0]:,} points in {shape[1]:,} dimension(s) with {m:,} or more edges"
    return f"a path of {steps:,} steps on {problem}" if steps else f"solving for {problem}"
