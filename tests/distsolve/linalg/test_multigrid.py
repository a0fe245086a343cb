from contextlib import contextmanager

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

from distsolve import knn_graph
from distsolve._linalg.level import Level
from distsolve._linalg.multigrid import Multigrid
from distsolve._models.clustering.model import Clustering
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.layout.loading import load
from distsolve._runtime.options import Options
from distsolve._solvers.linear import solve_system

N = 3000


def edge_matrices(low, high, order, stiffness):
    """A matrix for each pair of rows. If not scalar, a third are stiff in one direction only."""
    angles = (low * 7 + high * 13) % 100 / 100 * np.pi
    u = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    unfused = (order > 1) & ((low + high) % 3 == 0)
    return stiffness * (np.eye(2) - 0.99 * unfused[:, None, None] * u[:, :, None] * u[:, None, :])


def rows_of(block):
    rows = np.zeros(block.graph.n_rows, int)
    rows[block.numbering[1]] = block.numbering[0]
    block.subdomain.exchange(block.graph.halo, rows)
    return rows


def fill(block, rows, level, stiffness, b):
    ends = np.sort([rows[block.graph.tails], rows[block.graph.heads]], axis=0)
    matrices = edge_matrices(*ends, level.order, stiffness)
    level.weights[:] = matrices[:, *np.tril_indices(level.order)]
    level.set_masses(np.ones(block.graph.n_nodes))
    block.gradient[:] = -b[rows]


@contextmanager
def laplacian(n_blocks, order):
    """A function that solves (I + BᵀWB) x = b by multigrid, and checks that against SciPy."""
    points, b = np.random.default_rng(0).random((2, N, 2))
    graph, options = knn_graph(points), Options(n_blocks=n_blocks)
    low, high = np.sort(graph.edges, axis=1).T
    eye = sparse.eye_array(N, format="csr")
    B, multigrids = sparse.kron(eye[low] - eye[high], np.eye(2)), []
    inputs = Inputs.checked(points, graph, None, options, Clustering())
    with load(inputs, options, None, None) as layout:
        blocks = layout.problem.blocks
        rows = blocks.derive(rows_of)
        level = blocks.derive(lambda block: Level(block.subdomain, block.graph, 2, order))
        blocks.executor.end_round()

        def solve(stiffness):
            blocks.queue(fill, rows, level, stiffness, b)
            if multigrids:
                multigrids[0].refresh()
            else:
                multigrids.append(Multigrid(level, N, len(low)))
            steps, slope = solve_system(blocks, multigrids[0], 1e-4)
            x = np.full((N, 2), np.nan)
            for own, values in rows.run(lambda rows, level: (rows, level.x[:-1]), level):
                x[own] = values
            W = sparse.block_diag(edge_matrices(low, high, order, stiffness))
            A = (sparse.eye_array(2 * N) + B.T @ W @ B).tocsc()
            exact = spsolve(A, b.ravel())
            np.testing.assert_allclose(x.ravel(), exact, rtol=1e-3)
            assert -slope == pytest.approx(exact @ b.ravel(), rel=1e-4)
            jacobi = []
            M = sparse.diags_array(1 / A.diagonal())
            cg(A, b.ravel(), M=M, rtol=1e-4, callback=jacobi.append)
            return steps, len(jacobi)

        yield solve


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("n_blocks", [1, 2, 7])
def test_it_finds_scipys_solution_in_far_fewer_steps_than_jacobi(n_blocks, order):
    with laplacian(n_blocks, order) as solve:
        # The second solve keeps the aggregates of the first.
        for stiffness in (100, 300):
            ours, jacobi = solve(stiffness)
            assert ours < jacobi / 4


def test_a_matrix_that_the_masses_dominate_takes_few_steps():
    with laplacian(3, 2) as solve:
        assert solve(0.01)[0] <= 4
