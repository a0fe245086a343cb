"""Sending each point and edge to its block, a run of rows at a time."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distsolve._kernels import rows
from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import WIDEST_ON_ANY_STACK, Doubles
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain
from distsolve._runtime.layout.division import Division
from distsolve._runtime.layout.shuffle import Pieces, Sorted, shuffle
from distsolve._runtime.layout.stripes import Stripe
from distsolve._solvers.block import Block
from distsolve._solvers.model import BlockData, Model
from distsolve._solvers.units import Units
from graphs.partition.blocks import Ints, Partition, build_subgraph, by_block
from storage.arrays.pages import Heat
from storage.arrays.scratch import Piece, read_pieces
from storage.machine.budget import trim_heap


@dataclass(frozen=True)
class Delivery:
    """What one block has to read, a piece for each run. All after the third may be empty."""

    rows: list[Piece] = field(default_factory=list)
    points: list[Piece] = field(default_factory=list)
    edges: list[Piece] = field(default_factory=list)
    masses: list[Piece] = field(default_factory=list)
    table: list[Piece] = field(default_factory=list)
    owners: list[Piece] = field(default_factory=list)
    centroids: list[Piece] = field(default_factory=list)
    dual: list[Piece] = field(default_factory=list)
    # The user's edges that the rows of `dual` are for. Any other edge's is zero.
    carriers: list[Piece] = field(default_factory=list)


class Resident:
    """A block, with the way back to the user's rows and edges.

    The user's row ``rows[k]`` is node ``nodes[k]``. The dual of the user's edge
    ``edge_numbers[k]`` is ``shares[k]`` times that of the block's edge ``edges[k]``.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        delivery: Delivery,
        bounds: Ints,
        units: Units,
        norm: Norm,
        model: Model,
    ) -> None:
        records, keep = read_pieces(delivery.edges), subdomain.keep
        graph, placement = build_subgraph(records, bounds, subdomain.number)
        idle = partial(keep, heat=Heat.IDLE)
        graph, placement = keep(graph, Heat.SWEPT), idle(placement)
        self.units, self.rows, self.nodes = units, idle(read_pieces(delivery.rows)), placement.nodes
        weights = np.bincount(placement.edges, records["weight"], graph.n_edges).astype(float)

        # The block of its tail reports an edge. Repeats share their dual in proportion to weight.
        reported = records["tail"] - np.uint32(bounds[subdomain.number]) < graph.n_nodes
        self.edge_numbers = idle(records["number"][reported])
        self.edges = idle(placement.edges[reported])
        self.shares = idle((placement.signs * records["weight"])[reported] / weights[self.edges])
        numbers = np.ascontiguousarray(records["number"][: None if delivery.carriers else 0])
        places = [numbers.searchsorted(piece[:]) for piece in delivery.carriers]
        slots = [(placement.edges[own], placement.signs[own]) for own in places]
        del records, numbers, places
        if not model.reads_weights:
            weights.fill(1.0)

        data = self._data(delivery)
        loss = model.loss(subdomain, data, units)
        del data
        self.block = Block(subdomain, graph, keep(weights), loss, norm, units.origin / units.length)
        self.block.numbering = self.rows, self.nodes
        self._saved = (delivery.centroids, delivery.dual, slots) if delivery.centroids else None

    def restore(self, gamma: float) -> None:
        """Take up the delivered iterate."""
        assert self._saved is not None
        block, (centroids, dual, slots), self._saved = self.block, self._saved, None
        self._place(centroids, block.x[: block.graph.n_nodes])
        block.subdomain.exchange(block.graph.halo, block.x)
        block.gamma = gamma
        for piece, (edges, signs) in zip(dual, slots, strict=True):
            every = np.arange(len(piece), dtype="i4")
            rows.transfer(block.width, piece[:], every, signs / self.units.gamma, edges, block.z)
        block.update_dual(0.0)
        block.loss.reset(block.x, block.gradient)

    def _data(self, delivery: Delivery) -> BlockData:
        n, units = len(self.nodes), self.units
        rows, masses = np.empty_like(self.rows), np.ones(n)
        rows[self.nodes] = self.rows
        points = np.empty((n if delivery.points else 0, len(units.origin)))
        if delivery.points:
            self._place(delivery.points, points)
        if delivery.masses:
            masses[self.nodes] = read_pieces(delivery.masses) / units.mass
        table, nodes = np.empty((0, 0)), np.empty(0, np.int32)
        if delivery.table:
            nodes = self.nodes[self.rows.searchsorted(read_pieces(delivery.owners))]
            order = np.argsort(nodes, kind="stable")
            table, nodes = read_pieces(delivery.table)[order], nodes[order].astype(np.int32)
        return BlockData(rows, points, masses, table, nodes)

    def _place(self, pieces: list[Piece], out: Doubles) -> None:
        order = np.empty_like(self.nodes)
        order[self.nodes] = np.arange(len(order))
        read_pieces(pieces).take(order, axis=0, out=out, mode="clip")
        out -= self.units.origin
        out /= self.units.length


def settle(
    stripe: Stripe, division: Division, units: Units, norm: Norm, model: Model
) -> Distributed[Resident]:
    """Send every rank's rows to their blocks, and build the blocks."""
    rank, partition = stripe.rank, division.partition
    if len(units.origin) > WIDEST_ON_ANY_STACK:
        rank.pool.leave_caller_out()
    each = rank.scatter(_deliveries(stripe, partition, len(units.origin), model.reads_points))
    stripe.arrays.clear()
    if stripe.scratch.folder or len(rank.everyone.ranks) > 1:
        trim_heap()
    residents = rank.subdomains.derive(Resident, each, partition.bounds, units, norm, model)
    rank.end_round()
    return residents


def blocks_of(residents: Distributed[Resident]) -> Distributed[Block]:
    return residents.derive(getattr, "block")


def _deliveries(
    stripe: Stripe, partition: Partition, columns: int, reads_points: bool
) -> dict[int, Delivery]:
    arrays, count = stripe.arrays, partition.count
    on_rows: list[str] = [name for name in ("masses", "centroids") if name in arrays]
    if reads_points:
        on_rows.append("points")

    def sort_points(run: slice) -> Sorted:
        order, bounds = by_block(partition.owners[run], count)
        sent = {name: arrays[name][run].take(order, axis=0) for name in on_rows}
        return {"rows": order + run.start, **sent}, bounds

    def sort_samples(run: slice) -> Sorted:
        nodes = arrays["nodes"][run] if "nodes" in arrays else np.arange(run.start, run.stop)
        order, bounds = by_block(partition.owners[nodes], count)
        return {"table": arrays["table"][run].take(order, axis=0), "owners": nodes[order]}, bounds

    def sort_edges(run: slice) -> Sorted:
        records, bounds = partition.route(arrays["edges"][run], arrays["weights"][run], run.start)
        return {"edges": records}, bounds

    def sort_duals(run: slice) -> Sorted:
        dual = arrays["dual"][run]
        weights = arrays["weights"][run] * dual.any(axis=1)
        records, bounds = partition.route(arrays["edges"][run], weights, run.start)
        numbers = records["number"].copy()
        return {"dual": dual.take(numbers - run.start, axis=0), "carriers": numbers}, bounds

    passes = [(sort_points, stripe.runs("points", columns)), (sort_edges, stripe.runs("edges", 1))]
    if "dual" in arrays:
        passes.append((sort_duals, stripe.runs("edges", columns)))
    if "table" in arrays:
        passes.append((sort_samples, stripe.runs("table")))
    arrived: dict[int, Pieces] = {block: {} for block in stripe.blocks}
    for sort, runs in passes:
        for block, pieces in shuffle(stripe, sort, runs, stripe.scratch).items():
            arrived[block].update(pieces)
    return {block: Delivery(**pieces) for block, pieces in arrived.items()}
