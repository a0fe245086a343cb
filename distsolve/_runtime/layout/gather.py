"""Bringing an answer back from the blocks, in the user's order and units.

Arrays with d columns come back lazily, through the layout's scratch, unless they are small.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels import edges, rows
from distsolve._kernels.vectors import Doubles
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain
from distsolve._results.result import KKTResiduals
from distsolve._runtime.inputs import Iterate
from distsolve._runtime.layout.loading import Layout
from distsolve._runtime.layout.scatter import Resident
from distsolve._solvers.certificate import Certificate, Snapped
from graphs.partition.blocks import Ints
from graphs.partition.subgraph import Labels
from storage.arrays.scattered import ScatteredRows, Share
from storage.arrays.scratch import Scratch
from storage.machine.jit import kernel


def gather_labels(layout: Layout, snapped: Distributed[Snapped]) -> tuple[Ints, Ints]:
    """Each row's label, by first appearance, and the first row of each label.

    Points are one cluster exactly when their centroids are identical, even with no edge between.
    Blocks send 128-bit hashes of their clusters' centres, so that the driver need not hold those.
    """
    layout.residents.executor.subdomains.run(Subdomain.evict)
    own_rows, pieces, prints = zip(*layout.residents.fetch(_pieces, snapped), strict=True)
    layout.residents.executor.subdomains.run(Subdomain.evict)
    offsets = np.cumsum([0, *map(len, prints)], dtype=np.int32)
    piece_at = np.empty(layout.problem.n_nodes, np.int32)
    for own, part, start in zip(own_rows, pieces, offsets, strict=False):
        piece_at[own] = part + start
    hashes = [np.concatenate(prints)]
    del own_rows, pieces, prints
    return label_by_hash(hashes, piece_at)


def label_by_hash(held: list[NDArray[np.uint64]], places: Labels | slice) -> tuple[Ints, Ints]:
    """Number the hashes at these places by first appearance, and find the first place of each.

    The hashes are taken out of the list, so that their memory can go as soon as they are sorted.
    """
    hashes = held.pop()
    order = np.argsort(hashes[:, 0])
    differs = np.zeros(len(order), bool)
    for column in hashes.T:
        differs[1:] |= np.diff(column[order]) != 0
    cluster_of = np.empty(len(order), np.int32)
    cluster_of[order] = np.cumsum(differs, dtype=np.int32)
    del hashes, order, column
    return _by_first_appearance(cluster_of[places], len(cluster_of))


def gather_centroids(layout: Layout, source: Distributed[Any]) -> Any:
    """The x of the blocks themselves, or of their snapped points."""
    return _gather(layout, layout.problem.n_nodes, _centroids, source)


def gather_centres(layout: Layout, snapped: Distributed[Snapped], first_rows: Ints) -> Any:
    """Each label's centre."""
    return _gather(layout, len(first_rows), _centres, snapped, first_rows)


def gather_dual(layout: Layout) -> Any:
    return _gather(layout, layout.n_edges, _dual)


def gather_iterate(layout: Layout, gamma: float) -> Iterate:
    return Iterate(gamma, gather_centroids(layout, layout.problem.blocks), gather_dual(layout))


def kkt_residuals(layout: Layout, snapped: Distributed[Snapped]) -> KKTResiduals:
    """The paper's η_P, η_D and η at the snapped point, taking U = prox(BX + Z)."""
    *squares, outside = snapped.sum(_kkt_terms, layout.units.mass)
    data, gradient, size, primal, prox = (layout.units.length * math.sqrt(s) for s in squares)
    return KKTResiduals(
        primal=primal / (1 + size),
        dual=layout.units.length * outside / (1 + data),
        optimality=(layout.units.mass * gradient + prox) / (1 + data + size),
    )


def stationarity(found: Certificate) -> KKTResiduals:
    """For an exact penalty that is not convex: its share of the objective, and the residual."""
    return KKTResiduals(found.penalty and found.penalty / found.objective, 0.0, found.gap)


def _gather(layout: Layout, length: int, export: Callable[..., Share], *args: Any) -> Any:
    shape = length, layout.problem.columns
    small = 8 * math.prod(shape) < layout.small_bytes
    scratch = Scratch() if small else layout.scratch.subfolder()
    array = ScatteredRows(layout.residents.fetch(export, scratch, *args), shape, scratch)
    return array if scratch.folder else np.asarray(array)


def _in_user_units(resident: Resident, x: Doubles, nodes: NDArray) -> Doubles:
    values = x.take(nodes, axis=0)
    values *= resident.units.length
    values += resident.units.origin
    return values


def _centroids(resident: Resident, scratch: Scratch, source: Any) -> Share:
    nodes = resident.nodes
    return Share.of(
        scratch, resident.rows, lambda run: _in_user_units(resident, source.x, nodes[run])
    )


def _centres(resident: Resident, scratch: Scratch, snapped: Snapped, first_rows: Ints) -> Share:
    places = first_rows.searchsorted(resident.rows).clip(max=len(first_rows) - 1)
    first = first_rows[places] == resident.rows
    labels, nodes = places[first], resident.nodes[first]
    return Share.of(scratch, labels, lambda run: _in_user_units(resident, snapped.x, nodes[run]))


def _dual(resident: Resident, scratch: Scratch) -> Share:
    def values(run: slice) -> Doubles:
        block, sources = resident.block, resident.edges[run]
        out, every = np.zeros((len(sources), block.columns)), np.arange(len(sources), dtype="i4")
        factors = resident.units.gamma * resident.shares[run]
        rows.transfer(block.width, block.z, sources, factors, every, out)
        return out

    return Share.of(scratch, resident.edge_numbers, values)


def _pieces(resident: Resident, snapped: Snapped) -> tuple[Ints, Labels, NDArray]:
    """The block's rows and clusters: each row's, and a hash of each one's centre."""
    labels = snapped.labels[: len(resident.nodes)]
    member = np.empty(snapped.count, np.int64)
    member[labels] = np.arange(len(labels))
    prints = np.empty((snapped.count, 2), np.uint64)
    rows.fingerprint(_in_user_units(resident, snapped.x, member).view(np.uint64), prints)
    return resident.rows, labels[resident.nodes], prints


def _kkt_terms(snapped: Snapped, mass: float) -> tuple[float, ...]:
    # The certificate left the gradient of the Lagrangian at the snapped point.
    block = snapped.block
    data, gradient = block.loss.start() + block.origin, block.gradient[: block.graph.n_nodes]
    squares = (float(np.einsum("ij,ij->", array, array)) for array in (data, gradient))
    return *squares, *edges.kkt_terms(block.edges, snapped.x, block.z, mass)


@kernel
def _by_first_appearance(clusters: Labels, count: int) -> tuple[Ints, Ints]:
    labels, first_rows = np.empty(len(clusters), np.int64), np.empty(count, np.int64)
    # 1 + each cluster's label, once it has appeared.
    seen, found = np.zeros(count, np.int32), 0
    for row in range(len(clusters)):
        if seen[clusters[row]] == 0:
            first_rows[found] = row
            found += 1
            seen[clusters[row]] = found
        labels[row] = seen[clusters[row]] - 1
    return labels, first_rows[:found]
