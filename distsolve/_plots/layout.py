"""Places in the plane for the points of a tree, from its graph alone.

The graph is contracted to *pieces*: the leaves, or branches if those are too many. The pieces are
laid out by t-SNE, as in van der Maaten and Hinton, "Visualizing data using t-SNE" (2008), with all
the m_i points of a piece at one place y_i:

    p_ij ∝ the edges between pieces i and j,    q_ij ∝ m_i m_j / (1 + ‖y_i − y_j‖²)

A point then goes to a mean of its neighbours' pieces, and is scattered to fill the room around it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.distance import cdist

from distsolve._plots.branches import top_of
from distsolve._results.tree import ClusterTree, branches_at
from storage.arrays.runs import edge_runs

Array = NDArray[np.float64]

MOST_PIECES = 700  # A step takes time as the square of this.
STEPS = 300
EARLY_STEPS = 100  # So many steps exaggerate attraction more, which lets groups gather.
EARLY_EXAGGERATION = 8.0
EXAGGERATION = 2.5
MOMENTUM = 0.8
SPREAD = 0.2  # The scatter of the points of a piece of the mean size.


def graph_layout(tree: ClusterTree, rows: NDArray[np.int64]) -> Array:
    """The places of these rows. It reads the edges once, a run at a time."""
    branches = branches_at(tree._merges, count := min(len(tree.core_gammas), MOST_PIECES))
    pieces = branches.astype(np.int32)[np.asarray(tree.leaves)]
    links, neighbors = _contracted(tree, pieces, count, rows)
    masses = np.bincount(pieces) / len(pieces)
    # Around a circle in the tree's order, no branch starts in two parts.
    order = top_of(tree, branches).order
    angles = 2 * np.pi * (np.cumsum(masses[order]) - masses[order] / 2)[np.argsort(order)]
    centres = _embedded(links, masses, np.column_stack([np.cos(angles), np.sin(angles)]))

    # A neighbour in a far piece would leave the point in the gap between, so it counts for less.
    own, distances = pieces[rows], cdist(centres, centres)
    near = neighbors.tocoo()
    near.data = near.data / (1 + distances[own[near.row], near.col] ** 2)
    places = (near @ centres + centres[own]) / (near.sum(axis=1) + 1)[:, None]
    noise = np.random.default_rng(0).normal(size=places.shape)
    return places + SPREAD * np.sqrt(masses * count)[own, None] * noise


def _contracted(
    tree: ClusterTree, pieces: NDArray[np.int32], count: int, rows: NDArray[np.int64]
) -> tuple[Array, sparse.csr_array]:
    """The number of edges between pieces, and from each of the rows to each piece."""
    links, neighbors = np.zeros(count**2), sparse.csr_array((len(rows), count))
    drawn = np.full(len(pieces), -1, np.int32)
    drawn[rows] = np.arange(len(rows))
    for run in edge_runs(tree.graph):
        weights, ends = np.asarray(tree.graph.weights[run]), np.asarray(tree.graph.edges[run])
        sides, places = pieces[ends], drawn[ends]
        links += np.bincount(sides[:, 0] * count + sides[:, 1], weights > 0, count**2)
        pairs = places[places >= 0], sides[:, ::-1][places >= 0]
        neighbors += sparse.csr_array((np.ones(len(pairs[0])), pairs), neighbors.shape)
    half = links.reshape(count, count)
    return half + half.T, neighbors


def _embedded(links: Array, masses: Array, start: Array) -> Array:
    """Gradient descent with momentum. Steps are scaled by the pieces' weights, to be stable."""
    p = (links / (links.sum() or 1.0)).astype(np.float32)
    pairs = np.outer(masses, masses).astype(np.float32)
    places, velocity, rates = start, np.zeros_like(start), 1 / (p.sum(axis=1) + masses)[:, None]
    for step in range(STEPS):
        kernel = 1 / (1 + cdist(places, places, "sqeuclidean").astype(np.float32))
        q, pull = pairs * kernel, EARLY_EXAGGERATION if step < EARLY_STEPS else EXAGGERATION
        forces = (p - q / (pull * q.sum())) * kernel
        gradient = forces.sum(axis=1)[:, None] * places - forces @ places.astype(np.float32)
        velocity = MOMENTUM * velocity - rates * gradient
        places = places + velocity
    return places
