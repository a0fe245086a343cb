"""How much memory the search needs, and how large its tasks may be."""

import math
from dataclasses import dataclass
from itertools import pairwise

from graphs.graph import check_count_of_points
from storage.machine.capacity import MOVE_SCRATCH, SET_A_LIMIT, need_disk, need_memory
from storage.staging import PathLike
from storage.tables.edges import EDGE_BYTES
from storage.tables.points import Points

# Larger tasks are no faster: the tree leaves the cache, and the sorts grow.
MOST_ROWS = 2**17
# With no limit, a task may take this much, which any worker thread can be expected to have.
UNLIMITED_TASK_BYTES = 400_000_000
# Every task exchanges a piece with every other, so (n / rows)² reads must stay few beside the
# n points: a task has at least this many times √n rows.
LEAST_ROWS_PER_ROOT = 16
# Fewer rows than these are sorted sooner than they are shared out.
LEAST_SHARED = 4096
# Searches of wide points take long and vary, so each thread gets several blocks, of these sizes.
BLOCKS_PER_THREAD, LEAST_SEARCHED, MOST_SEARCHED = 4, 1024, 2**16
# Whatever its size, a task holds zarr's buffers, a tile of distances and some freed memory.
TASK_BYTES = 30_000_000
# Marks in a full run. Planes are cut by as many points, to about 1/√256 of a region.
LEAST_MARKS = 256


@dataclass(frozen=True)
class Plan:
    """Each of `n` rows chooses `width` others. A task holds `rows` of them, `threads` at once."""

    n: int
    width: int
    rows: int
    threads: int

    def blocks(self, count: float) -> int:
        """The number of blocks for so many rows: enough to hold them, and as many per thread."""
        least = max(LEAST_ROWS_PER_ROOT * math.isqrt(self.n), LEAST_SHARED)
        threads = max(min(self.threads, self.n // least), 1)
        return math.ceil(count / self.rows / threads) * threads

    @property
    def runs(self) -> list[slice]:
        """The rows that each task reads."""
        count = self.blocks(self.n)
        bounds = sorted({self.n * run // count for run in range(count + 1)})
        return [slice(*pair) for pair in pairwise(bounds)]

    @property
    def spacing(self) -> int:
        """Rows between the marks of a run: all runs together miss a range by a quarter of it."""
        runs = self.blocks(self.n)
        return max(self.n // runs // max(4 * runs, LEAST_MARKS), 1)

    @property
    def searched_rows(self) -> int:
        """The most in a block that is not searched by a tree."""
        return self.shared_out(self.n)

    def shared_out(self, count: int) -> int:
        """The most of so many queries that one task searches for."""
        share = math.ceil(1.02 * count / (BLOCKS_PER_THREAD * self.threads))
        return min(max(share, LEAST_SEARCHED), MOST_SEARCHED, self.rows)


@dataclass(frozen=True)
class Needs:
    """The bytes that a search of these points takes, beyond what the process holds.

    A row is held as so many `columns` of float64, and is `read` whole or else in short runs. Other
    points may be the `queries`. Work that is not `refusable` is a small part of a job that has its
    own check of the limit: where that leaves no room, it takes the least that it can.
    """

    points: Points
    width: int
    columns: int
    connect: bool = False
    read: bool = True
    queries: Points | None = None
    refusable: bool = True

    def held(self) -> int:
        """What scratch holds at most, if it is in memory."""
        # The points before and after a stage; or the points and links; or the links and edges.
        d, k = self.columns, self.width
        answers = 0 if self.queries is None else 16 * k * self.queries.shape[0]
        return self.points.shape[0] * (max(16 * d, 8 * d + 16 * k, 48 * k) + 64) + answers

    def task(self, rows: int) -> int:
        """For one task on so many rows."""
        # Two blocks, each as read, as selected and in a tree; the lists, and their edges sorted.
        searching = rows * (48 * self.columns + 80 * self.width + 100)
        tables = filter(None, (self.points, self.queries))
        reading = max(table.reading_bytes(rows if self.read else 1) for table in tables)
        # The cells' centres, as read and as searched.
        return TASK_BYTES + max(searching, reading) + self.points.shape[0] * self.columns // 6

    def driver(self) -> int:
        """For the calling process: the sample, the runs' marks, and to connect, the components."""
        n = self.points.shape[0]
        sample = 800 * math.isqrt(n) * self.columns
        return sample + n * (48 if self.connect else 0) + n * (self.columns + self.width) // 8

    @property
    def least_rows(self) -> int:
        n = self.points.shape[0]
        return min(LEAST_ROWS_PER_ROOT * math.isqrt(n), n, MOST_ROWS)

    @property
    def least_task(self) -> int:
        return self.task(self.least_rows)

    def plan(self, task_bytes: float, threads: int) -> Plan:
        """The largest tasks that fit in `task_bytes`, or else the least."""
        rows = MOST_ROWS
        while rows > self.least_rows and self.task(rows) > task_bytes:
            rows = max(rows * 15 // 16, self.least_rows)
        return Plan(self.points.shape[0], self.width, rows, threads)


def fewest_edges(n: int, n_neighbors: int) -> int:
    """Of a neighbour graph: an edge is chosen by at most its two ends."""
    return n * min(n_neighbors, n - 1) // 2


def check_search(shape: tuple[int, int], n_neighbors: int, folder: PathLike | None = None) -> None:
    """Refuse a neighbour graph that is too large for memory or, by blocks, for its `folder`."""
    (n, d), m = shape, fewest_edges(shape[0], n_neighbors)
    check_count_of_points(n, f"there are {n:,} points", "Cluster a sample")
    work = f"a graph of {n:,} points with {n_neighbors:,} neighbours each ({m:,} edges or more)"
    if folder is None:
        need_memory(8 * n * d + EDGE_BYTES * m, work, f"{SET_A_LIMIT}, or use fewer neighbours")
    else:
        # The links, of 16 bytes, stay until the last edge is written.
        need_disk((16 + EDGE_BYTES) * m, folder, work, f"{MOVE_SCRATCH}, or use fewer neighbours")
