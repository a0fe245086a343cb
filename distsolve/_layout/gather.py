"""Bringing an answer back from the blocks, in the user's order and units."""

import math

import numpy as np
from numpy.typing import NDArray

from distsolve._blocks.parts import Parts
from distsolve._kernels import edges, rows
from distsolve._kernels.vectors import Doubles
from distsolve._layout.scatter import Layout, Resident
from distsolve._layout.units import Units
from distsolve._result import KKTResiduals
from distsolve._solvers.certificate import Snapped
from graphs.compiled import kernel
from graphs.partition import Ints
from graphs.subgraph import Labels


def gather_clusters(layout: Layout, snapped: Parts[Snapped]) -> tuple[Ints, Doubles]:
    """Each row's label, by first appearance, and each label's centre.

    Points are one cluster exactly when their centroids are identical, even with no edge between.
    """
    pieces, centres, prints = zip(
        *layout.residents.run(_pieces, snapped, layout.units), strict=True
    )
    offsets = np.cumsum([0, *map(len, centres)])
    piece_at = np.concatenate([part + start for part, start in zip(pieces, offsets, strict=False)])
    first_print, second_print = np.concatenate(prints).T
    order = np.argsort(first_print)
    differs = (np.diff(first_print[order]) != 0) | (np.diff(second_print[order]) != 0)
    cluster_of = np.empty(len(order), np.int64)
    cluster_of[order] = np.concatenate([[0], np.cumsum(differs)])

    piece_of_row = piece_at[layout.partition.positions]
    labels, first_rows = _by_first_appearance(cluster_of[piece_of_row], len(order))
    return labels, np.concatenate(centres).take(piece_of_row[first_rows], axis=0)


def gather_dual(layout: Layout) -> Doubles:
    dual = np.zeros((len(layout.graph.edges), len(layout.units.origin)))
    as_rows = np.dtype((np.void, dual.shape[1] * dual.itemsize))
    for numbers, values in layout.residents.run(_dual, layout.units):
        dual.view(as_rows)[numbers, 0] = values.view(as_rows)[:, 0]
    return dual


def kkt_residuals(layout: Layout, snapped: Parts[Snapped]) -> KKTResiduals:
    """The paper's η_P, η_D and η at the snapped point, taking U = prox(BX + Z)."""
    *squares, outside = snapped.sum(_kkt_terms, layout.units.mass)
    data, gradient, size, primal, prox = (layout.units.length * math.sqrt(s) for s in squares)
    return KKTResiduals(
        primal=primal / (1 + size),
        dual=layout.units.length * outside / (1 + data),
        optimality=(layout.units.mass * gradient + prox) / (1 + data + size),
    )


def _pieces(resident: Resident, snapped: Snapped, units: Units) -> tuple[Labels, Doubles, NDArray]:
    """The block's clusters: each row's, and each one's centre and a hash of that centre."""
    labels = snapped.labels[: len(resident.nodes)]
    member = np.empty(snapped.count, np.int64)
    member[labels] = np.arange(len(labels))
    centres = snapped.x.take(member, axis=0) * units.length + units.origin
    prints = np.empty((snapped.count, 2), np.uint64)
    rows.fingerprint(centres.view(np.uint64), prints)
    return labels[resident.nodes], centres, prints


def _dual(resident: Resident, units: Units) -> tuple[Ints, Doubles]:
    values = resident.block.z.take(resident.edges, axis=0)
    values *= (units.gamma * resident.shares)[:, None]
    return resident.edge_numbers, values


def _kkt_terms(snapped: Snapped, mass: float) -> tuple[float, ...]:
    # The certificate left the gradient of the Lagrangian at the snapped point.
    block = snapped.block
    data, gradient = block.loss.points + block.origin, block.gradient[: block.graph.n_nodes]
    squares = (float(np.einsum("ij,ij->", array, array)) for array in (data, gradient))
    return *squares, *edges.kkt_terms(block.edges, snapped.x, block.z, mass)


@kernel
def _by_first_appearance(clusters: Ints, count: int) -> tuple[Ints, Ints]:
    """Renumber in place, and return the first row of each new label too."""
    labels, first_rows, found = np.zeros(count, np.int64), np.empty(count, np.int64), 0
    for row in range(len(clusters)):
        if labels[clusters[row]] == 0:
            first_rows[found] = row
            found += 1
            labels[clusters[row]] = found
        clusters[row] = labels[clusters[row]] - 1
    return clusters, first_rows[:found]
