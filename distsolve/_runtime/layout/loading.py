"""Putting a problem into blocks: where they live, how many there are, and whether they page."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from distsolve._kernels.penalties import NORMS
from distsolve._kernels.vectors import Doubles
from distsolve._parallel import timings
from distsolve._parallel.objects import Distributed, Executor
from distsolve._parallel.rank import Rank
from distsolve._results.path import EAGER_BYTES
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.layout.division import Division, divide, survey
from distsolve._runtime.layout.hosts import HERE, measure_hosts
from distsolve._runtime.layout.memory import STATE_OVER_WORKING, Footprint, MemoryBudget
from distsolve._runtime.layout.scatter import Resident, blocks_of, deliveries
from distsolve._runtime.options import MOST_BLOCKS, Options
from distsolve._runtime.size_checks import check_blocks
from distsolve._solvers.problem import Problem
from distsolve._solvers.units import Units
from graphs.partition.blocks import Partition
from storage.arrays.pages import Paging
from storage.arrays.scratch import Scratch, new_scratch, shared_scratch, workers_blind_to
from storage.errors import InputError
from storage.machine.budget import COMPILER_BYTES, refusal, trim_heap
from storage.machine.cores import allowed_cores
from storage.machine.threads import ThreadPool

if TYPE_CHECKING:
    pass

# A thread needs about this many numbers on its edges to gain more than its rounds cost.
LEAST_BLOCK_VALUES = 100_000
# Blocks too large for the limit are made more numerous this many times before giving up.
MOST_DIVISIONS = 5
# Under a limit, an array is small if this many would fit.
SMALL_IN_LIMIT = 50


@dataclass(frozen=True)
class Layout:
    """A problem in blocks, and how it relates to the user's.

    Large arrays travel between the blocks and the driver through `scratch`, and those under
    `small_bytes` go straight, which is quicker.
    """

    problem: Problem
    residents: Distributed[Resident]
    partition: Partition
    units: Units
    n_edges: int
    scratch: Scratch
    small_bytes: int


@contextmanager
def load(
    inputs: Inputs, options: Options, threads: dict[str, int] | None, start: Iterate | None
) -> Iterator[Layout]:
    """Hold the blocks while the context lasts: on workers with the given `threads`, or here."""
    with ExitStack() as stack:
        with timings.transferring():
            layout = _load(inputs, options, threads, start, stack)
        yield layout


def _load(
    inputs: Inputs,
    options: Options,
    threads: dict[str, int] | None,
    start: Iterate | None,
    stack: ExitStack,
) -> Layout:
    points, graph, client = inputs.points, inputs.graph, options.client
    (n, d), m, cores, model = inputs.shape, len(graph.edges), allowed_cores(), inputs.model
    footprint = Footprint(d, model.node_bytes(points, inputs.samples))
    threads = threads or {HERE: min(max(m * d // LEAST_BLOCK_VALUES, options.n_blocks or 1), cores)}
    threads, budget = measure_hosts(client, threads, options.limit, n)
    count = options.n_blocks or sum(threads.values())
    # Halos are not known yet, so a problem that is near the limit pages, and never has to evict.
    state = STATE_OVER_WORKING * footprint.working_bytes(n, m, min(n * (count - 1), 2 * m) // 4)
    paged = budget is not None and state / len(threads) > budget.host_spare
    if not paged:
        # Only now is it known which workers have come, and that a limit will not bring paging.
        check_blocks((n, d), m, client, None, None)
    if budget and paged:
        threads = {host: budget.threads(most) for host, most in threads.items()}
        count = max(count, budget.fewest_blocks(footprint, n, m, max(threads.values())))

    scratch = _exchange(inputs, options, options.limit is not None, paged)
    pool_size = budget.driver_threads(cores) if budget else cores
    with ExitStack() as on_failure, ExitStack() as meanwhile:
        on_failure.callback(scratch.close)
        pool = meanwhile.enter_context(closing(ThreadPool(min(pool_size, count))))
        incoming = meanwhile.enter_context(closing(scratch.subfolder()))
        box, sample = survey(points, count, pool)
        mean_mass = 1.0 if inputs.masses is None else float(inputs.masses.mean())
        units = model.units(box, mean_mass, inputs.samples)
        paging = None
        if budget and paged:
            division, paging = _fit(
                inputs, footprint, sample, count, threads, pool, budget, options
            )
        else:
            metis = budget is None or budget.fits_metis(m)
            division = divide(points, graph, sample, count, pool, metis)
        partition, norm = division.partition, NORMS[options.norm]
        executor = stack.enter_context(_executor(options, threads, partition.count, paging))
        each = deliveries(inputs, start, partition, incoming, pool)
        if budget or client:
            trim_heap()
        residents = executor.subdomains.derive(
            Resident, executor.scatter(each), partition.bounds, units, norm, model
        )
        del each
        problem = executor.collective(model.problem, blocks_of(residents), norm, d)
        if start:
            residents.run(Resident.restore, start.gamma / units.gamma)
        on_failure.pop_all()
    small = min(EAGER_BYTES, options.limit // SMALL_IN_LIMIT) if options.limit else EAGER_BYTES
    return Layout(problem, residents, partition, units, m, scratch, small)


def _exchange(inputs: Inputs, options: Options, limited: bool, paged: bool) -> Scratch:
    """Where large arrays wait between the driver and the blocks."""
    client = options.client
    if client is None:
        return new_scratch(options.scratch) if limited else Scratch()
    if paged and options.scratch and (blind := workers_blind_to(client, options.scratch)):
        raise InputError(f"the worker at {blind[0]} cannot see the folder {options.scratch}")
    stores = [Path(path).parent for path in (options.out, inputs.points.path) if path]
    scratch = shared_scratch(client, [options.scratch, *stores])
    if scratch is None and limited:
        raise InputError(
            "a memory limit needs a folder that the driver and every worker can see, and some "
            "worker sees none of the scratch folder, the output's, the input's and the current one"
        )
    return scratch or Scratch()


def _fit(
    inputs: Inputs,
    footprint: Footprint,
    sample: Doubles,
    count: int,
    threads: dict[str, int],
    pool: ThreadPool,
    budget: MemoryBudget,
    options: Options,
) -> tuple[Division, Paging]:
    """Divide into enough blocks for each host's threads to work on one each within the limit."""
    points, graph, each, total = (
        inputs.points,
        inputs.graph,
        max(threads.values()),
        sum(threads.values()),
    )
    metis = budget.fits_metis(len(graph.edges))
    for _ in range(MOST_DIVISIONS):
        count = min(math.ceil(count / total) * total, MOST_BLOCKS)
        division = divide(points, graph, sample, count, pool, metis)
        largest = float(division.working_bytes(footprint).max())
        excess = largest / budget.block_bytes(each)
        if excess <= 1:
            ceiling = int(budget.limit - COMPILER_BYTES - each * largest)
            return division, Paging(ceiling, options.scratch and os.fspath(options.scratch) or None)
        count = math.ceil(count * min(1.15 * excess, 3))
    work = "these edges, as some point or group of points has too many to divide further"
    raise refusal(budget.limit, budget.host_spare * (excess - 1), work)


def _executor(
    options: Options, threads: dict[str, int], count: int, paging: Paging | None
) -> Executor:
    if options.client is None:
        return Rank([0, count], threads[HERE], paging)
    from distsolve._parallel.cluster import Cluster

    return Cluster(options.client, threads, count, paging, options.checkpoint_every)
