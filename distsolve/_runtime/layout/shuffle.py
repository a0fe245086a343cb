"""Moving rows from the ranks that read them to the ranks of their blocks, a few runs at a time.

The ranks exchange in pairs, rank r sending to r + s while it receives from r − s. Each puts what
comes in its own scratch before it takes more, so they need no folder in common.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

from numpy.typing import NDArray

from distsolve._runtime.layout.stripes import Stripe
from graphs.partition.blocks import Ints
from storage.arrays.scratch import Piece, Scratch

Item = TypeVar("Item")
# Named arrays whose rows are sorted by block, and where each block starts in them.
Sorted = tuple[dict[str, NDArray], Ints]
Pieces = dict[str, list[Piece]]


def shuffle(
    stripe: Stripe, sort: Callable[[Item], Sorted], items: Sequence[Item], scratch: Scratch
) -> dict[int, Pieces]:
    """For each of this rank's blocks, a piece from every item of every rank, in their order."""
    rank, size = stripe.rank, len(stripe.rank.everyone.ranks)

    def keep(run: Sorted) -> Pieces:
        return {name: scratch.split(rows, run[1]) for name, rows in run[0].items()}

    def share(run: Sorted, number: int) -> Sorted:
        bounds = run[1][rank.bounds[number] : rank.bounds[number + 1] + 1]
        arrays = {name: rows[bounds[0] : bounds[-1]] for name, rows in run[0].items()}
        if number == rank.number:  # A view would keep the other ranks' rows in memory.
            arrays = {name: rows.copy() for name, rows in arrays.items()}
        return arrays, bounds - bounds[0]

    kept: list[list[Pieces]] = [[] for _ in range(size)]
    if size == 1:
        kept[0] = stripe.map(lambda item: keep(sort(item)), items)
    else:
        waves = max(rank.allgather(-(-len(items) // stripe.width)))
        for start, stop in pairwise(range(0, (waves + 1) * stripe.width, stripe.width)):
            wave = stripe.map(sort, items[start:stop])
            for shift in range(size):
                to, source = (rank.number + shift) % size, (rank.number - shift) % size
                received = rank.exchange({to: [share(run, to) for run in wave]}, [source])
                kept[source] += map(keep, received.pop(source))
            del wave

    arrived: dict[int, Pieces] = {block: {} for block in stripe.blocks}
    for run in (run for runs in kept for run in runs):
        for name, pieces in run.items():
            for own, piece in zip(arrived.values(), pieces, strict=True):
                own.setdefault(name, []).append(piece)
    return arrived
