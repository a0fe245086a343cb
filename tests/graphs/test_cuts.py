from contextlib import closing
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from graphs.cuts import moves
from graphs.cuts.adjacency import adjacency, contract
from graphs.cuts.moves import Objective, merge, pieces, refine
from graphs.cuts.multilevel import costs, partition
from graphs.cuts.walks import diffusion_distances, escape
from storage.machine.threads import ThreadPool


def planted(sizes, inside, between, seed=0):
    """A connected graph with random weights, and each node's group."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    tails, heads = np.triu_indices(len(groups), 1)
    chances = np.where(groups[tails] == groups[heads], inside, between)
    edges = np.c_[tails, heads][(rng.random(len(tails)) < chances) | (heads == tails + 1)]
    return edges, adjacency(edges, rng.uniform(0.5, 1, len(edges)), np.ones(len(groups))), groups


def dense(graph):
    n = len(graph.sizes)
    return sparse.csr_array((graph.weights, graph.neighbors, graph.starts), (n, n)).toarray()


def cost(graph, labels, prior):
    members = np.eye(max(labels) + 1)[list(labels)]
    cuts = np.einsum("ig,ij,jg->g", members, dense(graph), 1 - members)
    return ((cuts + prior) / (graph.volumes @ members)).sum()


@pytest.fixture
def pool():
    with closing(ThreadPool(2)) as pool:
        yield pool


def test_contraction_is_the_galerkin_product_without_its_diagonal():
    _, graph, _ = planted([30], 0.3, 0)
    labels = (np.arange(30) % 7).astype(np.int32)
    members, coarse = np.eye(7)[labels], contract(graph, labels, 7)
    expected = members.T @ dense(graph) @ members
    np.testing.assert_allclose(coarse.volumes, expected.sum(axis=1))
    np.testing.assert_allclose(dense(coarse), expected - np.diag(np.diag(expected)))


@pytest.mark.parametrize("seed", range(4))
def test_refining_lowers_the_cost_that_it_reports_and_empties_no_group(seed):
    _, graph, _ = planted([15, 25, 20], 0.4, 0.05, seed)
    labels = np.random.default_rng(seed).permutation(np.arange(60) % 5).astype(np.int32)
    before, after = cost(graph, labels, 0.3), refine(graph, labels, 5, Objective(0.3))
    assert after == pytest.approx(cost(graph, labels, 0.3))
    assert after < before
    assert len(set(labels)) == 5


@pytest.mark.parametrize("seed", range(3))
def test_a_small_graph_gets_the_best_of_all_cuts(seed):
    _, graph, _ = planted([4, 6], 0.8, 0.15, seed)
    least = min(cost(graph, (0, *rest), 0.1) for rest in product((0, 1), repeat=9) if any(rest))
    cut = partition(graph, 2, Objective(0.1), np.random.default_rng(seed))
    assert cut.cost == pytest.approx(least)


@pytest.mark.parametrize("count", [1, 2, 7, 59, 60])
def test_merging_and_partitioning_give_exactly_the_count(count):
    _, graph, _ = planted([30, 30], 0.2, 0.02)
    merged = merge(graph, count, Objective(0.1))
    assert pieces(graph, merged)[1] == len(set(merged)) == count
    assert (
        len(set(partition(graph, count, Objective(0.1), np.random.default_rng(0)).labels)) == count
    )


def test_planted_groups_of_unequal_sizes_are_found_and_one_more_costs_most():
    _, graph, groups = planted([300, 40, 150, 90], 0.25, 0.001)
    rng = np.random.default_rng(0)
    labels = partition(graph, 4, Objective(1.0), rng).labels
    assert len(set(zip(labels, groups, strict=True))) == 4
    steps = np.diff(costs(graph, 8, Objective(1.0), rng))
    assert np.argmax(steps[1:] / steps[:-1]) + 2 == 4


def test_pieces_are_the_components_within_labels():
    edges, graph, _ = planted([80], 0.03, 0)
    labels = np.random.default_rng(0).integers(3, size=80).astype(np.int32)
    kept = edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
    matrix = sparse.csr_array((np.ones(len(kept)), tuple(kept.T)), (80, 80))
    count, expected = connected_components(matrix, directed=False)
    found, number = pieces(graph, labels)
    assert number == count == len(set(zip(found, expected, strict=True)))


def test_escape_is_that_of_the_walk_s_matrix(pool):
    _, graph, groups = planted([20, 30], 0.3, 0.05)
    walk = np.linalg.matrix_power((np.eye(50) + dense(graph) / graph.volumes[:, None]) / 2, 5)
    members = np.eye(2)[groups]
    stays = np.diag(members.T * graph.volumes @ walk @ members) / (graph.volumes @ members)
    assert escape(graph, groups, 2, 5, pool) == pytest.approx(1 - stays.mean(), rel=1e-5)


def test_stray_edges_have_the_longest_diffusion_distances(pool):
    edges, graph, groups = planted([100, 100, 100], 0.15, 0.002)
    squared = diffusion_distances(graph, edges, 20, np.random.default_rng(0), pool)
    stray = groups[edges[:, 0]] != groups[edges[:, 1]]
    assert squared[stray].min() > 10 * squared[~stray].max()


def test_a_star_is_merged_in_few_rounds(monkeypatch):
    n, rounds = 4000, []
    edges = np.c_[np.zeros(n - 1, int), np.arange(1, n)]
    star = adjacency(edges, np.random.default_rng(0).uniform(0.5, 1, n - 1), np.ones(n))

    def counted(*arguments, contract=moves.contract):
        rounds.append(None)
        return contract(*arguments)

    monkeypatch.setattr(moves, "contract", counted)
    assert len(set(moves.merge(star, 10, moves.Objective(1.0)))) == 10
    assert len(rounds) < n / 10
