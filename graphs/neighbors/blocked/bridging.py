"""A graph's bridges, found block by block. The driver holds only the components."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from graphs.neighbors.blocked.cells import Block
from graphs.neighbors.blocked.links import key_edges, link_run
from graphs.neighbors.blocked.plan import Plan
from graphs.neighbors.blocked.search import search_blocks
from graphs.neighbors.blocked.sorting import Run
from graphs.neighbors.blocked.tasks import Runner
from graphs.neighbors.bridges import Exits, scouted_exits, shortest
from graphs.neighbors.search.distances import Floats, Ints
from graphs.partition.components import component_labels
from storage.arrays.scratch import Scratch


def bridge_links(
    links: Sequence[Run], blocks: Sequence[Block], plan: Plan, runner: Runner, scratch: Scratch
) -> list[Run]:
    """A minimum spanning tree between the components that the links leave."""
    n, components = plan.n, np.arange(plan.n)
    # Each step passes over all n components, so it is as long as the driver's memory allows.
    step = max(plan.rows, n // 4)
    for run in links:
        for start in range(0, len(run.records), step):
            components = _joined(components, key_edges(run.records[start : start + step]["key"], n))
    added = []
    while components.any():
        labels = scratch.subfolder()
        grouped = [replace(b, groups=labels.keep(components[b.names[:] % n])) for b in blocks]
        largest = int(np.bincount(components).argmax())
        found = runner.run(partial(_exits, grouped, home, largest) for home in range(len(blocks)))
        labels.close()
        _, pairs, squared = shortest(*map(np.concatenate, zip(*found, strict=True)))
        ends = np.sort(pairs % n)
        added.append(link_run(ends[:, 0] * n + ends[:, 1], squared, plan, scratch))
        components = _joined(components, ends)
    return added


def _joined(components: Ints, edges: Ints) -> Ints:
    return component_labels(components[edges], int(components.max()) + 1)[components]


def _exits(blocks: Sequence[Block], home: int, largest: int) -> Exits:
    """For each component but the largest, its shortest way out from one block."""
    names, groups = blocks[home].names[:], np.asarray(blocks[home].groups[:])  # type: ignore[index]

    def search(rows: Ints, reach: Floats) -> tuple[Ints, Floats]:
        found, squared = search_blocks(blocks, home, 1, rows, reach)
        return found[:, 0], squared[:, 0]

    return scouted_exits(names, groups, largest, search)
