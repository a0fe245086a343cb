"""Choosing where the graph is built: in memory, by blocks in threads, or by blocks on workers."""

from typing import TYPE_CHECKING

from graphs.neighbors.blocked.pipeline import Pipeline
from graphs.neighbors.blocked.plan import UNLIMITED_TASK_BYTES, Needs
from graphs.neighbors.blocked.tasks import Runner, Threads, Workers
from graphs.neighbors.search.exact import TREE_COLUMNS
from storage.arrays.scratch import new_scratch, shared_scratch, workers_blind_to
from storage.errors import InputError
from storage.machine.budget import refusal, spare_bytes
from storage.machine.cores import allowed_cores
from storage.machine.headroom import measure_workers
from storage.machine.workers import await_workers
from storage.staging import PathLike, folders_beside
from storage.tables.points import Points

if TYPE_CHECKING:
    from distributed import Client

# Below these numbers of points, narrow and wide, the search is over before tasks could be sent.
CLUSTER_FROM, WIDE_CLUSTER_FROM = 50_000, 10_000


def worth_sending(points: Points) -> bool:
    """Whether workers can be faster than the calling process."""
    n, d = points.shape
    return n >= (CLUSTER_FROM if d <= TREE_COLUMNS else WIDE_CLUSTER_FROM)


def in_threads(needs: Needs, limit: int, parent: PathLike | None) -> Pipeline | None:
    """Blocks that keep this process within the limit, or None if it has room for everything."""
    spare, cores = spare_bytes(limit), allowed_cores()
    if (whole := needs.in_memory(cores)) <= spare:
        return None
    if (least := needs.driver() + needs.least_task) > spare:
        raise refusal(limit, min(least, whole) - spare, _work(needs))
    spare -= needs.driver()
    threads = Threads(min(cores, spare // needs.least_task))
    plan = needs.plan(spare / threads.count, threads.count)
    return Pipeline(plan, threads, threads, new_scratch(parent))


def on_workers(
    needs: Needs, limit: int | None, parent: PathLike | None, client: "Client"
) -> Pipeline | None:
    """Blocks that keep every process within the limit, or None if they share no folder."""
    points, threads = needs.points, await_workers(client)
    if points.on_disk and (blind := workers_blind_to(client, points.path)):
        raise InputError(
            f"the worker at {blind[0]} cannot see {points.path}; "
            "put the points on a file system that all the workers share"
        )
    rooms = {w: room for w, room in measure_workers(client, __name__).items() if w in threads}
    task_bytes: float = UNLIMITED_TASK_BYTES
    if limit is not None:
        # The driver sorts the points itself if only it can read them, and labels components.
        busy = needs.connect or not points.on_disk
        here = spare_bytes(limit) - needs.driver()
        shares = [(here, int(busy))]
        shares += [(room.spare(limit), threads[worker]) for worker, room in rooms.items()]
        if (shortfall := max(count * needs.least_task - spare for spare, count in shares)) > 0:
            raise refusal(limit, shortfall, _work(needs))
        task_bytes = min((spare / count for spare, count in shares if count), default=0)
    # Dask's own limits are never refused: the least blocks may well fit.
    for worker, room in rooms.items():
        if room.dask_limit:
            task_bytes = min(task_bytes, room.spare(room.dask_limit) / threads[worker])
    scratch = shared_scratch(client, [parent, *folders_beside(points.path)])
    if scratch is None:
        return None
    workers = Workers(client)
    reader: Runner = workers if points.on_disk else Threads(1 if limit else allowed_cores())
    return Pipeline(needs.plan(task_bytes, sum(threads.values())), reader, workers, scratch)


def workers_hold_all(needs: Needs, client: "Client") -> bool:
    """Whether each thread of each worker can search all the points, within dask's limits."""
    threads, rooms = await_workers(client), measure_workers(client, __name__)
    return all(
        threads.get(worker, 0) * needs.in_memory(1) <= room.spare(room.dask_limit)
        for worker, room in rooms.items()
        if room.dask_limit
    )


def _work(needs: Needs) -> str:
    n, d = needs.points.shape
    return f"finding the neighbours of {n:,} points in {d:,} dimensions"
