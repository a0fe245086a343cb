"""Sending each point and edge to its block, a run of rows at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distsolve._kernels import rows
from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import Doubles
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._solvers.block import Block
from distsolve._solvers.model import BlockData, Model
from distsolve._solvers.units import Units
from graphs.partition.blocks import Ints, Partition, build_subgraph, by_block
from storage.arrays.runs import RUN_VALUES, edge_runs, runs
from storage.arrays.scratch import Piece, Scratch, read_pieces
from storage.machine.threads import ThreadPool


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
        graph, placement = keep(graph), keep(placement)
        self.units, self.rows, self.nodes = units, keep(read_pieces(delivery.rows)), placement.nodes
        weights = np.bincount(placement.edges, records["weight"], graph.n_edges).astype(float)

        # The block of its tail reports an edge. Repeats share their dual in proportion to weight.
        reported = records["tail"] - np.uint32(bounds[subdomain.number]) < graph.n_nodes
        self.edge_numbers = keep(records["number"][reported])
        self.edges = keep(placement.edges[reported])
        self.shares = keep((placement.signs * records["weight"])[reported] / weights[self.edges])
        del records
        if not model.reads_weights:
            weights.fill(1.0)

        data = self._data(delivery)
        loss = model.loss(subdomain, data, units)
        del data
        self.block = Block(subdomain, graph, keep(weights), loss, norm, units.origin / units.length)
        self.block.numbering = self.rows, self.nodes
        self._saved = (delivery.centroids, delivery.dual, placement) if delivery.dual else None

    def restore(self, gamma: float) -> None:
        """Take up the delivered iterate."""
        assert self._saved is not None
        block, (centroids, dual, placement), self._saved = self.block, self._saved, None
        self._place(centroids, block.x[: block.graph.n_nodes])
        block.subdomain.exchange(block.graph.halo, block.x)
        block.gamma, start = gamma, 0
        for piece in dual:
            run = slice(start, start := start + len(piece))
            factors, every = (
                placement.signs[run] / self.units.gamma,
                np.arange(len(piece), dtype="i4"),
            )
            rows.transfer(block.width, piece[:], every, factors, placement.edges[run], block.z)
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


def deliveries(
    inputs: Inputs,
    start: Iterate | None,
    partition: Partition,
    scratch: Scratch,
    pool: ThreadPool,
) -> list[Delivery]:
    """Sort everything by block into the scratch, from which each block reads its own."""
    points, graph, samples = inputs.points, inputs.graph, inputs.samples

    def send_points(run: slice) -> dict[str, list[Piece]]:
        order, bounds = by_block(partition.owners[run], partition.count)
        centroids = start.centroids if start else None
        sources: dict[str, Any] = {"masses": inputs.masses, "centroids": centroids}
        sources["points"] = points if inputs.model.reads_points else None
        sent = {"rows": scratch.split(order + run.start, bounds)}
        for name, source in sources.items():
            if source is not None:
                sent[name] = scratch.split(source[run].take(order, axis=0), bounds)
        return sent

    def send_samples(run: slice) -> dict[str, list[Piece]]:
        assert samples is not None
        nodes = np.arange(run.start, run.stop) if samples.nodes is None else samples.nodes[run]
        order, bounds = by_block(partition.owners[nodes], partition.count)
        table = scratch.split(samples[run].take(order, axis=0), bounds)
        return {"table": table, "owners": scratch.split(nodes[order], bounds)}

    def send_edges(run: slice) -> dict[str, list[Piece]]:
        records, bounds = partition.route(graph.edges[run], graph.weights[run], run.start)
        sent = {"edges": scratch.split(records, bounds)}
        if start:
            duals = start.dual[run].take(records["number"] - run.start, axis=0)
            sent["dual"] = scratch.split(duals, bounds)
        return sent

    each = [Delivery() for _ in range(partition.count)]
    n, d = inputs.shape
    batches = pool.map(send_points, runs(n, RUN_VALUES // max(d, points.shape[1])))
    batches += pool.map(send_edges, edge_runs(graph, d if start else 1))
    if samples:
        batches += pool.map(send_samples, runs(samples.shape[0], RUN_VALUES // samples.shape[1]))
    for sent in batches:
        for name, pieces in sent.items():
            for delivery, piece in zip(each, pieces, strict=True):
                getattr(delivery, name).append(piece)
    return each


def blocks_of(residents: Distributed[Resident]) -> Distributed[Block]:
    return residents.derive(getattr, "block")
