"""Who runs a search's tasks, and where they keep their arrays."""

import pickle
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from graphs.neighbors.plan import UNLIMITED_TASK_BYTES, Needs, Plan
from graphs.neighbors.search.tree import TREE_COLUMNS
from storage.arrays.scratch import Scratch, new_scratch, shared_scratch, workers_blind_to
from storage.machine.budget import refusal, spare_bytes
from storage.machine.cores import allowed_cores
from storage.machine.headroom import measure_workers
from storage.machine.runners import Runner, Threads, Workers
from storage.machine.settings import small_heaps
from storage.machine.tasks import holding
from storage.machine.workers import await_workers, run_on_workers
from storage.staging import PathLike, folders_beside
from storage.tables.points import Points

if TYPE_CHECKING:
    from distributed import Client

# Below these numbers of points, narrow and wide, the search is over before tasks could be sent.
CLUSTER_FROM, WIDE_CLUSTER_FROM = 50_000, 10_000
# What a worker must have imported before its free memory is measured.
TASKS = "graphs.neighbors.pipeline"


@dataclass(frozen=True)
class Team:
    """`local` is this process's threads. The `searcher` is the `runner` of every other stage too,
    unless it is workers that share no folder.
    """

    plan: Plan
    scratch: Scratch
    local: Threads
    runner: Runner
    searcher: Runner

    @classmethod
    def of(cls, plan: Plan, scratch: Scratch, threads: Threads) -> "Team":
        return cls(plan, scratch, threads, threads, threads)

    def reader(self, points: Points) -> Runner:
        """Who runs the tasks that read these points."""
        if isinstance(self.runner, Threads) or not points.on_disk:
            return self.local
        return self.local if workers_blind_to(self.runner.client, points.path) else self.runner


@contextmanager
def team_for(
    needs: Needs,
    client: "Client | None" = None,
    memory_limit: int | None = None,
    scratch: PathLike | None = None,
) -> Iterator[Team]:
    """A team within the limit. Its scratch goes after an error, or once nothing refers to it."""
    with ExitStack() as stack:
        team = None
        if client is not None:
            stack.enter_context(holding(client))
            team = on_workers(needs, memory_limit, scratch, client)
        team = team or in_threads(needs, memory_limit, scratch)
        if memory_limit:
            stack.enter_context(small_heaps)
        try:
            yield team
        except BaseException:
            team.scratch.close()
            raise


def worth_sending(rows: int, columns: int, pairwise: bool = False) -> bool:
    """Whether workers can be faster than the calling process."""
    return rows >= (CLUSTER_FROM if columns <= TREE_COLUMNS and not pairwise else WIDE_CLUSTER_FROM)


def can_send(client: "Client", metric: Any) -> bool:
    """Whether the workers can call a metric, which may be any function of the user's."""
    import cloudpickle

    try:
        if callable(metric):
            run_on_workers(client, _opens, cloudpickle.dumps(metric))
    except ConnectionError:
        raise
    except Exception:
        return False
    return True


def _opens(pickled: bytes) -> None:
    pickle.loads(pickled)


def in_threads(needs: Needs, limit: int | None, parent: PathLike | None) -> Team:
    """With scratch in memory, if the limit has room for it."""
    cores = allowed_cores()
    if limit is None:
        return Team.of(needs.plan(UNLIMITED_TASK_BYTES, cores), Scratch(), Threads(cores))
    spare = spare_bytes(limit) - needs.driver()
    if needs.least_task > spare and needs.refusable:
        raise refusal(limit, needs.least_task - spare, _work(needs))
    fits = needs.held() + cores * needs.least_task <= spare
    spare -= needs.held() if fits else 0
    count = max(min(cores, spare // needs.least_task), 1)
    plan = needs.plan(min(spare / count, UNLIMITED_TASK_BYTES), count)
    return Team.of(plan, Scratch() if fits else new_scratch(parent), Threads(count, frugal=True))


def on_workers(
    needs: Needs, limit: int | None, parent: PathLike | None, client: "Client"
) -> Team | None:
    """None if the workers share no folder, and cannot each be given all the points."""
    points, threads = needs.points, await_workers(client)
    rooms = {w: room for w, room in measure_workers(client, TASKS).items() if w in threads}
    task_bytes: float = UNLIMITED_TASK_BYTES
    if limit is not None:
        # The driver reads the points itself if only it can, and labels components.
        busy = needs.connect or not points.on_disk
        shares = [(spare_bytes(limit) - needs.driver(), int(busy))]
        shares += [(room.spare(limit), threads[worker]) for worker, room in rooms.items()]
        shortfall = max(count * needs.least_task - spare for spare, count in shares)
        if shortfall > 0 and needs.refusable:
            raise refusal(limit, shortfall, _work(needs))
        task_bytes = min([task_bytes, *(spare / count for spare, count in shares if count)])
    # Dask's own limits are never refused: the least tasks may well fit.
    spares = {w: room.spare(room.dask_limit) for w, room in rooms.items() if room.dask_limit}
    task_bytes = min([task_bytes, *(spare / threads[worker] for worker, spare in spares.items())])
    plan, frugal = (
        needs.plan(task_bytes, sum(threads.values())),
        bool(limit) or task_bytes < UNLIMITED_TASK_BYTES,
    )
    local = Threads(1, frugal=True) if limit else Threads(allowed_cores())
    workers = Workers(client, "neighbors", frugal)
    if scratch := shared_scratch(client, [parent, *folders_beside(points.path)]):
        return Team(plan, scratch, local, workers, workers)
    task = needs.task(plan.rows)
    if limit or any(needs.held() + threads[w] * task > spare for w, spare in spares.items()):
        return None
    return Team(plan, Scratch(), local, local, workers)


def _work(needs: Needs) -> str:
    n, d = needs.points.shape
    return f"finding the neighbours of {n:,} points in {d:,} dimensions"
