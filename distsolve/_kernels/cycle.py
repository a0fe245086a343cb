"""A multigrid cycle as a list of operations that threads run on their blocks, without the GIL.

A block's part of a level is a *record*: a row of sizes and of the addresses of its arrays. So one
call covers any number of blocks and levels, and a block can read its peers' halos for itself.
Whoever builds the records must keep the arrays alive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from distsolve._kernels import cg, matrices, rows
from distsolve._kernels.barrier import Barrier, arrive
from distsolve._kernels.cg import RHS, SOLUTION, WORK, X
from distsolve._kernels.vectors import Doubles, Singles, Width, by_type, called, inline, loop
from graphs.partition.subgraph import Labels, Nodes

Record = NDArray[np.int64]

# A record's sizes. PLACE is the block's place among those of its level.
NUMBER, PLACE, COLUMNS, N_NODES, N_ROWS, N_INTERIOR, N_EDGES, N_PEERS, N_SENDS = range(9)
# The addresses of its subgraph and halo, of its matrix, and of its vectors.
STARTS, TAILS, HEADS, PEERS, SEND_STARTS, SENDS, GHOST_STARTS = range(9, 16)
COEFFICIENTS, INVERSES, EXCESS, VECTORS, PACKETS = range(16, 21)
# Each row's aggregate. Or, if the level is merged into larger blocks on this same rank, where its
# right-hand side goes, the merged x, and the merged row of each of its own.
LABELS, MERGED_RHS, MERGED_X, MERGED_ROWS = range(21, 25)
# The rows of each node's excess, if it has one.
EXCESS_ROWS, FIELDS = 25, 26

# An operation is one of these, plus KINDS times its level. UNPACK, MULTIPLY and UPDATE are each
# followed by their like for the second sweep, or for the second conjugate gradient step.
BARRIER, PRESMOOTH, RESTRICT, PROLONG, POSTSMOOTH, PUSH, PULL, FINISH, UNPACK = range(9)
MULTIPLY, UPDATE, KINDS = 10, 12, 16

# No address. A plain 0 would have Numba compile its callee again.
NOTHING: Any = np.int64(0)


class Hierarchy(NamedTuple):
    """This rank's records, sorted by level.

    Those of level l are ``records[starts[l]:starts[l + 1]]``, and ``places[l, b]`` is that of
    block b, or −1. The level has ``counts[l]`` blocks on all ranks, and ``sums[l, step, k]`` holds
    the inner products of the k-th. `form` is an empty array of the inverses' type.
    """

    records: Record
    starts: NDArray[np.int64]
    places: NDArray[np.int64]
    counts: NDArray[np.int64]
    sums: Doubles
    form: Doubles


@loop
def describe(
    record: Record,
    number: int,
    starts: Nodes,
    tails: Nodes,
    heads: Nodes,
    peers: Labels,
    send_starts: Labels,
    sends: Labels,
    ghost_starts: Labels,
    coefficients: Singles,
    inverses: Doubles,
    excess: Singles,
    vectors: Singles,
    packets: Singles,
) -> None:
    """Fill in the record of a block's part of a level. NumPy is slow to give addresses."""
    record[NUMBER], record[COLUMNS], record[N_NODES] = number, vectors.shape[2], len(starts) - 1
    record[N_ROWS], record[N_INTERIOR], record[N_EDGES] = ghost_starts[-1], starts[-1], len(tails)
    record[N_PEERS], record[N_SENDS] = len(peers), len(sends)
    record[STARTS], record[TAILS] = starts.ctypes.data, tails.ctypes.data
    record[HEADS], record[PEERS] = heads.ctypes.data, peers.ctypes.data
    record[SEND_STARTS], record[SENDS] = send_starts.ctypes.data, sends.ctypes.data
    record[GHOST_STARTS], record[VECTORS] = ghost_starts.ctypes.data, vectors.ctypes.data
    record[COEFFICIENTS], record[INVERSES] = coefficients.ctypes.data, inverses.ctypes.data
    record[PACKETS] = packets.ctypes.data
    record[EXCESS], record[EXCESS_ROWS] = excess.ctypes.data, excess.shape[1]


@intrinsic
def _array_at(typing_context: Any, address: Any, shape: Any, dtype: Any) -> Any:
    several = isinstance(shape, types.BaseTuple)
    kind = types.Array(dtype.dtype, len(shape) if several else 1, "C")
    sizes = types.UniTuple(types.intp, kind.ndim) if several else types.intp

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.get_data_type(kind.dtype)
        lengths = cgutils.unpack_tuple(builder, args[1]) if several else [args[1]]
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array, data = (
            context.make_array(kind)(context, builder),
            builder.inttoptr(args[0], item.as_pointer()),
        )
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(types.int64, sizes, dtype), build


# ``_view(address, shape, dtype)`` is the array there. Unlike `numba.carray`, it needs no runtime.
_view = cast(Callable[[int, Any, DTypeLike], NDArray], _array_at)


def _packed(form: Doubles, n: int, m: int, d: int, r: int) -> tuple[Any, Any]:
    return (n + m, d * (d + 1) // 2), (n, d * (d + 1) // 2)


def _scalar(form: Doubles, n: int, m: int, d: int, r: int) -> tuple[Any, Any]:
    return n + m, n


def _rows(form: Doubles, n: int, m: int, d: int, r: int) -> tuple[Any, Any]:
    return n + m, (n, r, d)


# ``_shapes(form, n, m, d, r)`` are those of a level's coefficients and its diagonal's inverses.
_shapes = by_type(lambda form, *args: (_scalar, _packed, _rows)[form.ndim - 1])


def _no_excess(form: Doubles, width: Width, record: Record, x: Singles, out: Singles) -> None:
    pass


def _excess(form: Doubles, width: Width, record: Record, x: Singles, out: Singles) -> None:
    shape = record[N_NODES], record[EXCESS_ROWS], record[COLUMNS]
    matrices.add_node_products(width, _view(record[EXCESS], shape, np.float32), x, out)


_add_excess = by_type(lambda form, *args: _excess if form.ndim == 3 else _no_excess)


@called
def _copy(source: int, target: int, count: int) -> None:
    """`count` numbers between two addresses. With no source, zeros."""
    values, out = _view(source, count, np.float32), _view(target, count, np.float32)
    if source:
        for i in range(count):
            out[i] = values[i]
    else:
        for i in range(count):
            out[i] = 0


@called
def _unpack(records: Record, places: Record, record: Record, which: int, x: int) -> None:
    """Fill the ghosts of x whose owners are on this rank. Messages have brought the rest."""
    count, d = record[N_PEERS], record[COLUMNS]
    peers = _view(record[PEERS], count, np.int32)
    ghosts = _view(record[GHOST_STARTS], count + 1, np.int32)
    for k in range(count):
        if places[peers[k]] >= 0:
            peer, back = records[places[peers[k]]], 0
            while _view(peer[PEERS], peer[N_PEERS], np.int32)[back] != record[NUMBER]:
                back += 1
            first = which * peer[N_SENDS] + _view(peer[SEND_STARTS], back + 1, np.int32)[back]
            size = (ghosts[k + 1] - ghosts[k]) * d
            _copy(peer[PACKETS] + 4 * d * first, x + 4 * d * ghosts[k], size)


@inline
def _vector(record: Record, which: int) -> int:
    """The address of one of a level's six vectors."""
    return record[VECTORS] + 4 * which * (record[N_ROWS] + 1) * record[COLUMNS]


@called
def _prepare(
    records: Record,
    places: Record,
    counts: Record,
    sums: Doubles,
    kind: int,
    level: int,
    record: Record,
) -> tuple[int, ...]:
    """What an operation does first, whatever the width, and the rows that it then moves.

    Those are the address and the number of the rows that have slots, the address of the slots, and
    the address and the number of the rows that those name. A slot of −1 is the last, a spare one.
    """
    n, d, size = record[N_NODES], record[COLUMNS], (record[N_ROWS] + 1) * record[COLUMNS]
    rhs, x, work = _vector(record, RHS), _vector(record, X), _vector(record, WORK)
    if kind in (PRESMOOTH, POSTSMOOTH):
        _copy(rhs * (kind == POSTSMOOTH), work, size)
        # Each sweep has its own packet, so that a slow peer can still read the other.
        packet = record[PACKETS] + 4 * (kind == POSTSMOOTH) * record[N_SENDS] * d
        _copy(NOTHING, packet, record[N_SENDS] * d)
        return packet, record[N_SENDS], record[SENDS], x, record[N_ROWS] + 1
    if kind in (RESTRICT, PROLONG):
        below = records[places[level + 1, record[NUMBER]]]
        if kind == PROLONG:
            return x, record[N_ROWS], record[LABELS], _vector(below, X), below[N_ROWS] + 1
        _copy(NOTHING, _vector(below, RHS), (below[N_ROWS] + 1) * d)
        return work, n, record[LABELS], _vector(below, RHS), below[N_ROWS] + 1
    if kind == PULL and record[MERGED_ROWS]:
        _copy(NOTHING, x, size - d)
        # No slot is −1 here, so the number of merged rows does not matter.
        return x, record[N_ROWS], record[MERGED_ROWS], record[MERGED_X], record[N_ROWS]
    if kind == PUSH and record[MERGED_ROWS]:
        _copy(rhs, record[MERGED_RHS], n * d)
    elif kind == FINISH:
        _copy(_vector(record, SOLUTION), x, size)
    elif kind >= UPDATE:
        beta, alpha, pAp = 0.0, 0.0, np.inf
        for step in range(kind - UPDATE + 1):
            zAz = zAp = rz = 0.0
            for k in range(counts[level]):
                zAz += sums[level, step, k, 0]
                zAp += sums[level, step, k, 1]
                rz += sums[level, step, k, 2]
            beta, alpha, pAp = cg.step_lengths(zAz, zAp, rz, pAp)
        cg.update(_view(record[VECTORS], (6, size), np.float32), n * d, kind == UPDATE, beta, alpha)
    elif UNPACK <= kind < MULTIPLY:
        _unpack(records, places[level], record, kind - UNPACK, x)
    return x, NOTHING, x, x, NOTHING


@called
def _take_sums(sums: Doubles, kind: int, level: int, record: Record) -> None:
    d, own = record[COLUMNS], sums[level, kind - MULTIPLY, record[PLACE]]
    flat = _view(record[VECTORS], (6, (record[N_ROWS] + 1) * d), np.float32)
    own[0], own[1], own[2] = cg.inner_products(flat, record[N_NODES] * d)


@inline
def _matrix(form: Doubles, record: Record) -> tuple[NDArray, ...]:
    """A level's starts, tails, heads, masses, weights and inverses, then its rhs, x and work."""
    n, m, d = record[N_NODES], record[N_EDGES], record[COLUMNS]
    shapes, shape = _shapes(form, n, m, d, record[EXCESS_ROWS]), (record[N_ROWS] + 1, d)
    coefficients = _view(record[COEFFICIENTS], shapes[0], np.float32)
    return (
        _view(record[STARTS], n + 1, np.uint32),
        _view(record[TAILS], m, np.uint32),
        _view(record[HEADS], m, np.uint32),
        coefficients[:n],
        coefficients[n:],
        _view(record[INVERSES], shapes[1], form.dtype),
        _view(_vector(record, RHS), shape, np.float32),
        _view(_vector(record, X), shape, np.float32),
        _view(_vector(record, WORK), shape, np.float32),
    )


@inline
def _share(starts: Record, places: Record, level: int, threads: int, which: int) -> tuple[int, int]:
    """The records of a level that are this thread's."""
    if not threads:
        return places[level, which], places[level, which] + 1
    start, count = starts[level], starts[level + 1] - starts[level]
    return start + count * which // threads, start + count * (which + 1) // threads


@loop
def run(
    width: Width,
    hierarchy: Hierarchy,
    operations: NDArray[np.int64],
    barrier: Barrier,
    threads: int,
    which: int,
) -> None:
    """Be thread `which` of so many, which share out each level's blocks.

    With 0 threads, work on the block of that number alone. This is compiled for each width, so all
    that does not depend on the width is left to the functions above.
    """
    records, level_starts, places, counts, sums, form = hierarchy
    for operation in operations:
        level, kind = divmod(operation, KINDS)
        if kind == BARRIER:
            if threads > 1 and not arrive(barrier, threads):
                return
            continue
        first, last = _share(level_starts, places, level, threads, which)
        for place in range(first, last):
            record = records[place]
            moved = _prepare(records, places, counts, sums, kind, level, record)
            own_at, count, slots_at, named_at, named_count = moved
            starts, tails, heads, masses, weights, inverses, rhs, x, work = _matrix(form, record)
            if kind in (RESTRICT, POSTSMOOTH):
                matrices.add_cut_terms(width, record[N_INTERIOR], tails, heads, weights, x, work)
            if kind in (PRESMOOTH, POSTSMOOTH):
                back = kind == PRESMOOTH
                matrices.sweep(
                    width, starts, heads, weights, inverses, back, rhs if back else work, x, work
                )
            elif MULTIPLY <= kind < UPDATE:
                matrices.product(width, tails, heads, masses, weights, x, work)
                _add_excess(form, width, record, x, work)
                _take_sums(sums, kind, level, record)
            own = _view(own_at, (count, record[COLUMNS]), np.float32)
            named = _view(named_at, (named_count, record[COLUMNS]), np.float32)
            if kind == RESTRICT:
                rows.scatter_add(width, own, _view(slots_at, count, np.int32), named)
            else:
                rows.gather_add(width, named, _view(slots_at, count, np.int32), own)
