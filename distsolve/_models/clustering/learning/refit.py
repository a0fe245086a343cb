"""The *refit*: the solution of the problem whose weights were made to give known groups.

Its gap shows only that it solves that problem. It says nothing of whether the groups are right.

With `weights_for`, in the 2-norm, the solution needs no iterative solve on the graph. Let W_gh be
the total weight between groups g and h, and u_gh the unit vector from h's centre to g's.

    centres   x_g = mean_g − γ Σ_h W_gh u_gh / size_g. The pulls move no centre by more than an
              eighth of the least distance between means, so repeating this converges.
    between   z_e = γ w_e u_gh
    inside    What is left of s_i (a_i − x_g) flows along a spanning tree of the group, whose edges
              are heavy enough for it. Other edges carry nothing.

These are the optimality conditions in section 5.1 of Sun, Toh and Yuan, "Convex clustering: model,
theoretical guarantee and efficient algorithm" (2021). The engine then certifies the answer as it
would any other, and goes on from it if it falls short.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from distsolve._models.clustering.learning.nodes import MOST_BYTES
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.options import Options
from distsolve._solvers.warm_starts import CARRIED
from graphs.neighbors.search.distances import Floats, Ints
from storage.arrays.lazy import LazyRows
from storage.machine.jit import kernel

# The centres' error shrinks at least threefold in each of these steps.
STEPS = 35
# The answer stays in this process while the blocks load. It may take this share of a memory limit.
LIMIT_SHARE = 0.05
# Its bytes for each number of the points, and for each edge.
VALUE_BYTES, EDGE_BYTES = 16, 64


class _MadeRows(LazyRows):
    def __init__(self, shape: tuple[int, int], make: Callable[[slice], Floats]) -> None:
        self.shape, self.dtype, self._make = shape, np.dtype(np.float64), make

    def read(self, start: int, stop: int) -> NDArray:
        return self._make(slice(start, stop))


def with_answer(inputs: Inputs, labels: Ints, gamma: float, options: Options) -> Inputs:
    """The inputs with their solution as the start, unless the solver must find it.

    It must in another norm, with a loss that is flat somewhere, or if this process lacks the room.
    """
    (n, d), graph = inputs.points.shape, inputs.graph
    room = LIMIT_SHARE * options.limit if options.limit else MOST_BYTES
    fits = VALUE_BYTES * n * d + EDGE_BYTES * len(graph.edges) <= room
    if options.norm != 2 or inputs.model.flat or not fits or not gamma:
        return inputs
    masses = np.ones(n) if inputs.masses is None else np.asarray(inputs.masses)
    edges, radii = np.asarray(graph.edges), gamma * np.asarray(graph.weights)
    count, firsts = labels.max() + 1, np.unique(labels, return_index=True)[1]

    # Offsets from a member keep their digits, wherever the other groups are.
    flows = inputs.points.read_all()
    anchors, sizes = flows[firsts], np.bincount(labels, masses)[:, None]
    flows -= anchors[labels]
    means = sparse.csr_array((masses, (labels, np.arange(n)))) @ flows / sizes

    tails, heads = labels[edges[:, 0]], labels[edges[:, 1]]
    between = np.flatnonzero(tails != heads)
    keys, pairs = np.unique(tails[between] * count + heads[between], return_inverse=True)
    ends = np.column_stack(np.divmod(keys, count))
    totals = np.bincount(pairs, radii[between], len(keys)).astype(float)
    pulls = _incidence(ends, totals, np.arange(len(keys)), (count, len(keys)))
    apart, centres = anchors[ends[:, 0]] - anchors[ends[:, 1]], means
    for _ in range(STEPS):
        units = apart + (centres[ends[:, 0]] - centres[ends[:, 1]])
        units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), np.finfo(float).tiny)
        centres = means - pulls @ units / sizes

    flows -= centres[labels]
    flows *= masses[:, None]
    flows -= _incidence(edges[between], radii[between], pairs, (n, len(keys))) @ units
    # An edge's dual is its factor times its row of the flows, or else of the units.
    sources, factors = np.zeros(len(edges), np.int64), np.zeros(len(edges))
    _route(
        edges, (tails == heads) & (radii > 0), flows, sources, factors, np.zeros((3, n), np.int64)
    )
    sources[between], factors[between] = -1 - pairs, radii[between]
    centres += anchors

    def dual(run: slice) -> Floats:
        own, out = sources[run], np.zeros((run.stop - run.start, d))
        for kind, rows, table in ((own >= 0, own, flows), (own < 0, -1 - own, units)):
            chosen = np.flatnonzero(kind & (factors[run] != 0))
            out[chosen] = factors[run][chosen, None] * table[rows[chosen]]
        return out

    centroids = _MadeRows((n, d), lambda run: centres[labels[run]])
    start = Iterate(gamma, centroids, _MadeRows((len(edges), d), dual))
    return replace(inputs, start=start, stage=CARRIED)


def _incidence(ends: Ints, values: Floats, columns: Ints, shape: tuple[int, int]) -> sparse.sparray:
    """Each edge adds its value in its tail's row and takes it from its head's, in its column."""
    return sparse.csr_array(
        (np.c_[values, -values].ravel(), (ends.ravel(), columns.repeat(2))), shape
    )


@kernel(_nrt=False)
def _route(
    edges: Ints, usable: NDArray[np.bool_], flows: Floats, sources: Ints, signs: Floats, room: Ints
) -> None:
    """Send each row of `flows` along a spanning forest of the usable edges, leaves first.

    Edge e then carries ``signs[e] * flows[sources[e]]`` from its tail to its head.
    """
    # The rows of `room`: a node's parent in union-find, its degree, and the XOR of its edges.
    for i in range(len(flows)):
        room[0, i] = i
    for e in range(len(edges)):
        a, b = _root(room, edges[e, 0]), _root(room, edges[e, 1])
        if usable[e] and a != b:
            room[0, max(a, b)] = min(a, b)
            for end in range(2):
                room[1, edges[e, end]] += 1
                room[2, edges[e, end]] ^= e
    for start in range(len(flows)):
        leaf = start
        while room[1, leaf] == 1:
            e = room[2, leaf]
            other = edges[e, 0] + edges[e, 1] - leaf
            sources[e], signs[e] = leaf, 1.0 if leaf == edges[e, 0] else -1.0
            for k in range(flows.shape[1]):
                flows[other, k] += flows[leaf, k]
            room[1, leaf], room[1, other], room[2, other] = (
                0,
                room[1, other] - 1,
                room[2, other] ^ e,
            )
            leaf = other


@kernel(_nrt=False)
def _root(room: Ints, node: int) -> int:
    while room[0, node] != node:
        room[0, node] = room[0, room[0, node]]
        node = room[0, node]
    return node
