"""The lazy random walk on a graph: at each step, stay or move along an edge, with equal chances.

Random vectors that have been averaged by t steps differ between two nodes about as the nodes' own
t-step distributions do. That is the diffusion distance of Coifman and Lafon, "Diffusion maps"
(2006). It is short where many paths join two nodes, and long across a lone edge.
"""

import numpy as np
from numpy.typing import NDArray

from graphs.cuts.adjacency import Adjacency, Floats, Ints
from graphs.neighbors.search.distances import squared_lengths
from graphs.partition.subgraph import Labels
from storage.machine.jit import kernel
from storage.machine.threads import ThreadPool

Singles = NDArray[np.float32]

# Random vectors. Squared distances then have a relative error of about √(2 / this).
PROBES = 32


def diffusion_distances(
    graph: Adjacency, edges: Ints, steps: int, rng: np.random.Generator, pool: ThreadPool
) -> Floats:
    """The squared distance along each edge, between the nodes' walks scaled to length 1."""
    probes = rng.standard_normal((len(graph.sizes), PROBES), np.float32)
    values = _walk(graph, probes, steps, pool).astype(float)
    values -= np.einsum("i,ij->j", graph.volumes, values) / graph.volumes.sum()
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), np.finfo(float).tiny)
    return squared_lengths(values, edges)


def escape(graph: Adjacency, labels: Labels, count: int, steps: int, pool: ThreadPool) -> float:
    """The chance that a walk ends outside the group where it began, as a mean over the groups."""
    inside = np.zeros((len(labels), count), np.float32)
    own = np.arange(len(labels)), labels
    inside[own] = 1
    stays = graph.volumes * _walk(graph, inside, steps, pool)[own]
    return 1 - float(np.mean(np.bincount(labels, stays) / np.bincount(labels, graph.volumes)))


def _walk(graph: Adjacency, values: Singles, steps: int, pool: ThreadPool) -> Singles:
    """Overwrites `values`."""
    spare, bounds = np.empty_like(values), np.linspace(0, len(values), pool.size + 1).astype(int)

    def step(thread: int) -> None:
        _step(graph, values, spare, bounds[thread], bounds[thread + 1])

    for _ in range(steps):
        pool.map(step, range(pool.size))
        values, spare = spare, values
    return values


@kernel
def _step(graph: Adjacency, values: Singles, out: Singles, start: int, stop: int) -> None:
    row = np.empty(values.shape[1], np.float32)
    for node in range(start, stop):
        for k in range(len(row)):
            row[k] = np.float32(0.5) * values[node, k]
        half = 0.5 / graph.volumes[node]
        for e in range(graph.starts[node], graph.starts[node + 1]):
            other, chance = np.uint32(graph.neighbors[e]), np.float32(half * graph.weights[e])
            for k in range(len(row)):
                row[k] += chance * values[other, k]
        for k in range(len(row)):
            out[node, k] = row[k]
