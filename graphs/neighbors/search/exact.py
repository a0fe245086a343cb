"""The exact neighbours of some rows among some points, in threads or on dask workers."""

import time
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from graphs.neighbors.search.distances import NOBODY, Floats, Ints
from graphs.neighbors.search.products import Products
from graphs.neighbors.search.tree import Tree
from storage.machine.settings import one_blas_thread
from storage.machine.tasks import run_tasks
from storage.machine.threads import ThreadPool
from storage.machine.workers import ask_workers, await_workers

if TYPE_CHECKING:
    from distributed import Client

# Up to this many columns the tree wins even on data that fills them all.
TREE_COLUMNS = 8

# Queries searched together: enough to pay for preparing each tile of a product search.
BLOCK_SIZE = 1024

# A race between the searches costs about one block, so it is run only for many more queries.
RACE_FROM = 8 * BLOCK_SIZE

# Queries the tree is timed on. Few, since where it loses each one visits every candidate.
RACE_QUERIES = 16


def nearest(
    queries: Floats,
    query_groups: Ints,
    candidates: Floats,
    groups: Ints,
    k: int,
    *,
    reach: Floats | None = None,
    threads: int = 1,
) -> Ints:
    """For each query, its k nearest candidates outside its own group, nearest first.

    Ties go to the lower index, so a query's answer depends neither on the other queries nor on
    the search used. Groups are numbers from 0; one for each point keeps a point from finding
    itself. ``reach`` is the largest squared distance of interest to each query. Places that no
    candidate fills hold ``NOBODY``.
    """
    index = fastest_index(queries, query_groups, candidates, groups, k)
    if isinstance(index, Tree):
        # Queries that follow each other in space find the same leaves in the cache.
        order = (index if queries is candidates else Tree(queries, query_groups)).order
    else:
        order = np.arange(len(queries))
    found = np.empty((len(queries), k), np.int64)

    def search(rows: Ints) -> None:
        limit = np.inf if reach is None else reach[rows, None]
        found[rows] = _search(index, queries.take(rows, axis=0), query_groups[rows], k, limit)

    blocks = np.array_split(order, -(-len(order) // BLOCK_SIZE))
    with closing(ThreadPool(min(threads, len(blocks)))) as pool:
        pool.map(search, blocks)
    return found


def exact_neighbors(points: Floats, k: int, threads: int, client: "Client | None") -> Ints:
    """Each point's k nearest others, from threads here or from tasks on a client's workers."""
    n = len(points)
    if client is None:
        everyone = np.arange(n, dtype=np.int64)
        with serial_products(points):
            return nearest(points, everyone, points, everyone, k, threads=threads)
    # Every task builds its own index, so there is just one for each of the cluster's threads.
    workers = await_workers(client)
    count = min(sum(workers.values()), n)
    # Unhashed, so that two callers with equal points do not release each other's copy.
    send = partial(client.scatter, [points], list(workers), broadcast=True, hash=False)
    [shared] = ask_workers(client, send, workers)
    bounds = pairwise(n * task // count for task in range(count + 1))
    tasks = [partial(_range_neighbors, start=start, stop=stop, k=k) for start, stop in bounds]
    return np.concatenate(run_tasks(client, "neighbors-search", tasks, shared))


def serial_products(points: Floats) -> AbstractContextManager[None]:
    """Keep BLAS from starting threads of its own under ours. Dask does this for its workers."""
    return one_blas_thread if points.shape[1] > TREE_COLUMNS else nullcontext()


def _range_neighbors(points: Floats, start: int, stop: int, k: int) -> Ints:
    everyone = np.arange(len(points), dtype=np.int64)
    return nearest(points[start:stop], everyone[start:stop], points, everyone, k)


def _search(
    index: Tree | Products, queries: Floats, groups: Ints, k: int, reach: Floats | float = np.inf
) -> Ints:
    found = np.full((len(queries), k), NOBODY)
    index.search(queries, groups, found, np.full(found.shape, reach))
    return found


def fastest_index(
    queries: Floats,
    query_groups: Ints,
    candidates: Floats,
    groups: Ints,
    k: int,
    names: Ints | None = None,
) -> Tree | Products:
    """The tree or the products. They give the same answer, so the clock may choose.

    The width alone cannot: on wide data that lies near a surface, the tree is far ahead.
    """
    if candidates.shape[1] <= TREE_COLUMNS:
        return Tree(candidates, groups, names)
    products = Products(candidates, groups, names)
    if len(queries) < RACE_FROM:
        return products

    def seconds_per_query(index: Tree | Products, count: int) -> float:
        rows = np.linspace(0, len(queries) - 1, count).astype(np.int64)
        # The first call may compile.
        _search(index, queries[rows[:1]], query_groups[rows[:1]], k)
        start = time.perf_counter()
        _search(index, queries[rows], query_groups[rows], k)
        return (time.perf_counter() - start) / count

    tree = Tree(candidates, groups, names)
    tree_wins = seconds_per_query(tree, RACE_QUERIES) < seconds_per_query(products, BLOCK_SIZE)
    return tree if tree_wins else products
