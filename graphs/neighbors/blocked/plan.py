"""How much memory each way of building the graph needs, and how large its blocks may be."""

import math
from dataclasses import dataclass

from graphs.graph import check_count_of_points
from storage.machine.capacity import MOVE_SCRATCH, SET_A_LIMIT, need_disk, need_memory
from storage.staging import PathLike
from storage.tables.edges import EDGE_BYTES
from storage.tables.points import Points

# Larger blocks are no faster: the tree leaves the cache, and the sorts grow.
MOST_ROWS = 2**18
# With no limit, a task may take this much, which any worker thread can be expected to have.
UNLIMITED_TASK_BYTES = 400_000_000
# Every block exchanges a piece with every other, so (n / rows)² reads must stay few beside the
# n points: a block has at least this many times √n rows.
LEAST_ROWS_PER_ROOT = 16
# Whatever its size, a task holds zarr's buffers, a tile of products and some freed memory.
TASK_BYTES = 30_000_000
# Marks in a full run. They are also the sample that space is cut by, to about 1/√256 of a cell.
LEAST_MARKS = 256
# PyNNDescent compiles its kernels in every process. Its lists, candidates and trees take about
# this much for each point and each place in its list.
DESCENT_BYTES, DESCENT_PLACE_BYTES = 700_000_000, 100


@dataclass(frozen=True)
class Plan:
    """Each of `n` rows chooses `width` others. A task holds `rows` of them, `threads` at once."""

    n: int
    width: int
    rows: int
    threads: int

    def blocks(self, count: float) -> int:
        """The number of blocks for so many rows: enough to hold them, and as many per thread."""
        return math.ceil(count / self.rows / self.threads) * self.threads

    @property
    def spacing(self) -> int:
        """Rows between the marks of a run: all runs together miss a range by a quarter of it."""
        runs = self.blocks(self.n)
        return max(self.n // runs // max(4 * runs, LEAST_MARKS), 1)


@dataclass(frozen=True)
class Needs:
    """The bytes that the graph of these points takes to build, beyond what the process holds."""

    points: Points
    width: int
    connect: bool

    def in_memory(self, threads: int, listed: int = 0) -> int:
        """For the whole search at once. `listed` is the length of PyNNDescent's lists, if used."""
        n, d = self.points.shape
        # Five copies of the points while tied rows are sorted; later keys, edges and weights.
        searching = max(40 * d + 8 * self.width, 24 * d + (40 if self.connect else 26) * self.width)
        descent = DESCENT_BYTES + n * listed * DESCENT_PLACE_BYTES if listed else 0
        held = max(n * (searching + 100) + descent, self.points.reading_bytes(n))
        return held + threads * TASK_BYTES

    def in_lists(self, columns: int, threads: int) -> int:
        """For a search of every pair, which holds two copies of so many dense columns."""
        return self.points.shape[0] * (20 * columns + 120 * self.width) + threads * TASK_BYTES

    def task(self, rows: int) -> int:
        """For one task on a block of so many rows."""
        d = self.points.shape[1]
        # Two blocks, each as read, as selected and in a tree; the lists, and their edges sorted.
        searching = rows * (64 * d + 80 * self.width + 100)
        return TASK_BYTES + max(searching, self.points.reading_bytes(rows))

    def driver(self) -> int:
        """For the calling process: each point's reach or component, and the runs' marks."""
        n, d = self.points.shape
        return n * (48 if self.connect else 8) + n * (d + self.width) // 2

    @property
    def least_rows(self) -> int:
        n = self.points.shape[0]
        return min(LEAST_ROWS_PER_ROOT * math.isqrt(n), n, MOST_ROWS)

    @property
    def least_task(self) -> int:
        return self.task(self.least_rows)

    def plan(self, task_bytes: float, threads: int) -> Plan:
        """The largest blocks whose tasks fit in `task_bytes`, or else the least."""
        n, rows = self.points.shape[0], MOST_ROWS
        while rows > self.least_rows and self.task(rows) > task_bytes:
            rows = max(rows * 15 // 16, self.least_rows)
        return Plan(n, self.width, rows, max(min(threads, n // self.least_rows), 1))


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
