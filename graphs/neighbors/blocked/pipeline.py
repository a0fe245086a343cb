"""The stages of the search by blocks: sort, rank, fill cells, link, bridge, merge and weigh."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from graphs.neighbors.blocked.bridging import bridge_links
from graphs.neighbors.blocked.cells import Block, cut_space, fill_cell
from graphs.neighbors.blocked.links import link_block, merge_links
from graphs.neighbors.blocked.plan import Plan
from graphs.neighbors.blocked.ranking import Slab, rank_slab, sort_rows
from graphs.neighbors.blocked.sorting import key_ranges
from graphs.neighbors.blocked.tasks import Runner
from graphs.neighbors.repeats import keyed_points
from graphs.neighbors.search.distances import Floats, check_range
from graphs.neighbors.weights import Underflow
from storage.arrays.joined import JoinedRows
from storage.arrays.scratch import Piece, Scratch
from storage.tables.points import Points

# Cells are cut from a sample. Aiming this far below a block's size, few need a second block.
CELL_FILL = 0.85


@dataclass(frozen=True)
class Pipeline:
    """`reader` runs the tasks that read the points, and `runner` all the others."""

    plan: Plan
    reader: Runner
    runner: Runner
    scratch: Scratch

    def build(
        self, points: Points, phi: float | None, min_weight: float, connect: bool
    ) -> tuple[JoinedRows, JoinedRows, Underflow]:
        """The edges and weights, which are all that stays in scratch, and what phi lost."""
        plan, work = self.plan, self.scratch.subfolder()
        slabs = self._slabs(points, work)
        blocks = self._blocks(slabs, work)

        k = min(plan.width, sum(len(block.names) for block in blocks) - 1)
        copies = [slab.copies for slab in slabs if len(slab.copies)]
        linked = self.runner.run(
            partial(link_block, blocks, home, k, copies, plan, work) for home in range(len(blocks))
        )
        links = [run for runs, _ in linked for run in runs]
        links += [run for slab in slabs for run in slab.links]
        if connect:
            links += bridge_links(links, blocks, plan, self.runner, work)

        size = min(plan.rows * plan.width, sum(len(run.records) for run in links) // plan.threads)
        stretches = self.runner.run(
            partial(merge_links, spans, plan.n, self.scratch, work)
            for spans in key_ranges(links, size + links[0].spacing)
        )
        # Only the driver has room for a number for every row, so it does the weighing.
        reaches = _reaches([piece for _, piece in linked], copies, plan.n)
        weights, underflows = zip(
            *(stretch.weighed(phi, reaches, min_weight, self.scratch) for stretch in stretches),
            strict=True,
        )
        work.close()
        edges = JoinedRows([stretch.edges for stretch in stretches], self.scratch)
        return edges, JoinedRows(weights, self.scratch), Underflow.total(underflows)

    def _slabs(self, points: Points, work: Scratch) -> list[Slab]:
        plan, sorting = self.plan, work.subfolder()
        count = plan.blocks(plan.n)
        bounds = pairwise(sorted({plan.n * run // count for run in range(count + 1)}))
        ordered = self.reader.run(
            partial(sort_rows, points, *rows, plan, sorting) for rows in bounds
        )
        runs, boxes = zip(*ordered, strict=True)
        check_range(np.concatenate(boxes))

        sample = keyed_points(np.unique(np.concatenate([run.marks for run in runs])))
        n_cells = plan.blocks(min(len(sample) * plan.spacing, plan.n) / CELL_FILL)
        cuts = cut_space(sample, n_cells)
        ranges = key_ranges(runs, plan.n // count + plan.spacing)
        # Ranks need only rise, so each slab leaves room for all the rows that it might hold.
        ranks = accumulate((sum(map(len, spans)) for spans in ranges), initial=0)
        slabs = self.runner.run(
            partial(rank_slab, spans, rank, cuts, n_cells, plan, work)
            for spans, rank in zip(ranges, ranks, strict=False)
        )
        sorting.close()
        return slabs

    def _blocks(self, slabs: list[Slab], work: Scratch) -> list[Block]:
        by_cell = zip(*(slab.cells for slab in slabs), strict=True)
        cells = ([piece for piece in pieces if len(piece)] for pieces in by_cell)
        filled = self.runner.run(
            partial(fill_cell, pieces, self.plan.rows, work) for pieces in cells if pieces
        )
        return [block for blocks in filled for block in blocks]


def _reaches(found: list[Piece], copies: list[Piece], n: int) -> Floats:
    """Each row's squared reach. Copies after those listed have edges of length 0, and need none."""
    reaches = np.zeros(n)
    for piece in found:
        listed = piece[:]
        reaches[listed["key"]] = listed["value"]
    for piece in copies:
        lowest, rows = np.divmod(piece[:], n)
        reaches[rows] = reaches[lowest]
    return reaches
