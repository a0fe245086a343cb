import numpy as np
import pytest

from distsolve import Graph, knn_graph
from distsolve._models.trimmed.admm import trimmed_admm
from distsolve._models.trimmed.model import TrimmedCentroids, TrimmedRegression
from distsolve._models.trimmed.selection import Trimming
from distsolve._models.trimmed.solver import Settings
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.layout.gather import held_centroids
from distsolve._runtime.layout.loading import load
from distsolve._runtime.options import Options
from distsolve._solvers.admm import AdmmSteps
from distsolve._solvers.block import Block
from distsolve._solvers.model import Samples
from storage.tables.points import open_points

SETTINGS = {"settings": Settings(1, "data"), "edges_per_node": 1.0}


def pairs(block):
    rows = np.zeros(block.graph.n_rows, int)
    rows[block.numbering[1]] = block.numbering[0]
    block.subdomain.exchange(block.graph.halo, rows)
    return rows


def ends(block, rows):
    return np.sort([rows[block.graph.tails], rows[block.graph.heads]], axis=0)


@pytest.mark.parametrize("n_blocks", [1, 2, 3, 7])
@pytest.mark.parametrize("kind", ["distinct", "few values", "all equal", "last bits"])
def test_the_selection_is_that_of_a_sort(kind, n_blocks):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(150, 2))
    graph, options = knn_graph(points, phi=0), Options(n_blocks=n_blocks)
    table = {
        "distinct": rng.normal(size=(150, 150)) * 10.0 ** rng.integers(-200, 200, (150, 150)),
        "few values": rng.choice([-np.inf, -1.0, -0.0, 0.0, 2.5], (150, 150)),
        "all equal": np.zeros((150, 150)),
        "last bits": 1 + rng.integers(0, 40, (150, 150)) * 2.0**-52,
    }[kind]
    low, high = np.sort(graph.edges, axis=1).T
    order, m = np.lexsort([high, low, -table[low, high]]), len(low)
    inputs = Inputs.checked(points, graph, None, options, TrimmedCentroids(**SETTINGS))
    with load(inputs, options, None, None) as layout:
        blocks = layout.problem.blocks
        rows, trimming = blocks.derive(pairs), Trimming(blocks)
        before = np.zeros((150, 150), bool)
        for count in (0, 1, 17, m // 2, 3, m - 1, m, m + 5):
            new = trimming.cut(count, lambda block, rows: table[tuple(ends(block, rows))], rows)
            wanted = np.zeros((150, 150), bool)
            wanted[low[order[:count]], high[order[:count]]] = True
            for held, weights in blocks.run(lambda b, rows: (ends(b, rows), b.weights), rows):
                np.testing.assert_array_equal(weights, ~wanted[tuple(held)])
            assert new == (wanted & ~before).sum()
            assert trimming.count(lambda block: block.weights == 0) == min(count, m)
            before = wanted


@pytest.mark.parametrize("proximal", [False, True])
def test_the_steps_are_those_of_a_plain_admm(proximal, monkeypatch):
    rng, n, cuts, rho, gamma = np.random.default_rng(1), 20, 4, 0.7, 0.3
    X, y = rng.normal(size=(n, 2)), rng.normal(size=n)
    edges = np.r_[np.c_[0 : n - 1, 1:n], np.c_[0 : n - 3, 3:n]]
    options = Options(n_blocks=2)
    model, samples = (
        TrimmedRegression(0.5, False, **SETTINGS),
        Samples((open_points(X), open_points(y))),
    )
    inputs = Inputs(open_points(np.arange(n)), Graph(edges), None, model, samples)
    update_primal = AdmmSteps.update_primal
    monkeypatch.setattr(AdmmSteps, "update_primal", lambda self: update_primal(self, 1e-6))
    with load(inputs, options, None, None) as layout:
        problem, mass = layout.problem, layout.units.mass
        x = np.asarray(held_centroids(layout, problem.blocks)).ravel()
        lipschitz = ((X**2).sum(axis=1).max() + 0.5) / mass if proximal else None
        problem.blocks.queue(Block.set_gamma, gamma)
        trimmed_admm(
            problem, Trimming(problem.blocks), cuts, rho, True, lipschitz, 6, lambda _: None
        )
        ours = np.asarray(held_centroids(layout, problem.blocks))

    D = np.kron(np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]], np.eye(2))
    A = np.einsum("ij,ia,ib->iajb", np.eye(n), X, X).reshape(2 * n, -1) + 0.5 * np.eye(2 * n)
    A, b, dual = A / mass, (y[:, None] * X).ravel() / mass, np.zeros(len(D))
    H = lipschitz * np.eye(2 * n) if proximal else A
    for _ in range(6):
        v = (D @ x + dual / rho).reshape(-1, 2)
        lengths = np.linalg.norm(v, axis=1)
        factors = np.maximum(1 - gamma / rho / lengths, 0)
        factors[np.argsort(-lengths)[:cuts]] = 1
        z = (factors[:, None] * v).ravel()
        dual += rho * (D @ x - z)
        x = np.linalg.solve(H + rho * D.T @ D, (H - A) @ x + b + D.T @ (rho * z - dual))
    np.testing.assert_allclose(ours.ravel(), x, atol=1e-5)
