import tracemalloc
from itertools import combinations

import numpy as np
import pytest

from distsolve import Graph, InputError, knn_graph, recovery_interval, solve

DUAL = {1: np.inf, 2: 2, np.inf: 1}
CHAIN = Graph([(0, 1), (1, 2), (2, 3)])


def together(labels):
    return np.equal.outer(labels, labels)


def by_the_formulas(points, graph, labels, norm):
    """Theorem 5, term by term, on a dense matrix."""
    w = np.zeros((len(points),) * 2)
    np.add.at(w, tuple(graph.edges.T), graph.weights)
    w += w.T
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def size(vector):
        return np.linalg.norm(vector, DUAL[norm])

    lower, means, speeds = 0, [], []
    for own in groups:
        others = [group for group in groups if group is not own]
        means.append(points[own].mean(axis=0))
        speeds.append(sum(w[np.ix_(own, other)].sum() for other in others) / len(own))
        for i, j in combinations(own, 2):
            mu = sum(abs(w[i, other].sum() - w[j, other].sum()) for other in others)
            margin = len(own) * w[i, j] - mu
            lower = max(lower, size(points[i] - points[j]) / margin if margin > 0 else np.inf)
    both = list(zip(means, speeds, strict=True))
    with np.errstate(divide="ignore"):
        upper = min(size(a - b) / (r + s) for (a, r), (b, s) in combinations(both, 2))
        return lower, upper, max(size(points.mean(axis=0) - a) / r for a, r in both)


def planted(seed, between=0.1):
    """Five clusters, a singleton among them, with repeated, reversed and absent edges and loops."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat([7, -1, 3, 4, 9], [1, 2, 4, 5, 7]))
    points = rng.normal(size=(11, 3))[labels] + rng.normal(scale=0.05, size=(19, 3))
    edges = np.argwhere(together(labels) | (rng.random((19, 19)) < 0.2))
    inside = np.equal(*labels[edges.T])
    return points, Graph(edges, rng.uniform(0.2, 1, len(edges)) * (inside + between)), labels


@pytest.mark.parametrize("norm", DUAL)
@pytest.mark.parametrize("between", [0.01, 0.3, 3])
def test_the_ends_are_those_of_the_formulas(norm, between, monkeypatch):
    monkeypatch.setattr("distsolve._models.clustering.recovery.coupling.RUN_VALUES", 40)
    for seed in range(5):
        problem = planted(seed, between)
        found, expected = recovery_interval(*problem, norm=norm), by_the_formulas(*problem, norm)
        assert (found.lower, found.upper, found.coarsening_upper) == pytest.approx(expected)
        assert found.guaranteed == (expected[0] < expected[1]) == (found.failure is None)


@pytest.mark.parametrize("norm", DUAL)
def test_the_first_pair_to_meet_need_not_be_neighbours(norm):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        graph = Graph(rng.integers(40, size=(25, 2)), rng.lognormal(size=25), n_nodes=40)
        problem = rng.normal(size=(40, 4)), graph, np.arange(40)
        found = recovery_interval(*problem, norm=norm)
        assert (found.lower, found.upper) == pytest.approx(by_the_formulas(*problem, norm)[:2])


@pytest.mark.parametrize("norm", DUAL)
def test_an_independent_solver_agrees_with_both_parts(norm, optimum):
    points, graph, labels = planted(1)
    found = recovery_interval(points, graph, labels, norm=norm)
    assert found.guaranteed

    def fused(gamma):
        x = optimum(points, graph, gamma, norm)[1]
        return np.abs(x[:, None] - x).max(axis=2) < 1e-5

    for gamma in (1.001 * found.lower, 0.99 * found.upper):
        np.testing.assert_array_equal(fused(gamma), together(labels))
    coarse = fused(0.99 * found.coarsening_upper)
    assert coarse[together(labels)].all()
    assert not coarse.all()


@pytest.mark.parametrize("norm", DUAL)
def test_section_6_1_every_gamma_in_the_interval_recovers_the_partition(norm):
    """Five Gaussians of 100 points, joined to 30 neighbours and to all of their own cluster."""
    labels = np.repeat(np.arange(5), 100)
    centres = np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
    points = np.random.default_rng(0).normal(centres[labels], 0.25)
    joined = np.triu(together(labels), 1)
    joined[tuple(knn_graph(points, n_neighbors=30).edges.T)] = True
    edges = np.argwhere(joined)
    graph = Graph(edges, np.exp(-0.5 * (np.subtract(*points[edges.T]) ** 2).sum(axis=1)))

    found = recovery_interval(points, graph, labels, norm=norm)
    assert found.guaranteed
    assert found.upper < found.coarsening_upper < np.inf
    for gamma in np.geomspace(found.lower, 0.999 * found.upper, 8):
        np.testing.assert_array_equal(solve(points, graph, gamma, norm=norm).labels, labels)
    assert solve(points, graph, found.lower / 10, norm=norm).n_clusters > 5
    assert solve(points, graph, found.coarsening_upper * 10, norm=norm).n_clusters < 5


def test_both_ends_are_sharp_on_a_chain():
    points, labels = [0.0, 1, 10, 11], [0, 0, 1, 1]
    found = recovery_interval(points, CHAIN, labels)
    assert (found.lower, found.upper) == (1, 10)
    assert [solve(points, CHAIN, g).n_clusters for g in (0.99, 1.01, 9.9, 10.1)] == [4, 2, 2, 1]


def test_one_cluster_and_one_point():
    found = recovery_interval([0.0, 0.1, 3], Graph([(0, 1), (1, 2), (0, 2)]), ["a"] * 3)
    assert (found.lower, found.upper, found.coarsening_upper) == (1, np.inf, 0)
    assert found.guaranteed
    alone = recovery_interval([[1.0, 2]], Graph([], n_nodes=1), [0])
    assert (alone.lower, alone.upper, alone.guaranteed) == (0, np.inf, True)


def test_clusters_that_no_edge_joins_never_merge():
    found = recovery_interval([0.0, 1, 2, 3], Graph([(0, 1), (2, 3)]), [0, 0, 1, 1])
    assert (found.lower, found.upper, found.coarsening_upper) == (0.5, np.inf, np.inf)


def test_units_scale_the_interval_and_the_origin_does_not_matter():
    points, graph, labels = planted(0)
    points = np.round(points * 1024)
    base, moved = (recovery_interval(p, graph, labels) for p in (points, 4 * points + 2.0**52))
    assert (moved.lower, moved.upper) == pytest.approx((4 * base.lower, 4 * base.upper), rel=1e-13)


@pytest.mark.parametrize(
    ("points", "graph", "labels", "words"),
    [
        ([0, 1, 5, 6], CHAIN, list("abbb"), "rows 1 and 3 of cluster 'b' do not"),
        ([0, 1], Graph([(0, 1), (0, 0)], [0, 1]), [4, 4], "rows 0 and 1 of cluster 4 do not"),
        (
            [0, 1, 5, 6],
            Graph(CHAIN.edges, [2, 3, 1.5]),
            [0, 0, 1, 1],
            "rows 2 and 3 of cluster 1 these are 3 and 3",
        ),
        ([0, 4, 1, 3], CHAIN, [5, 5, 8, 8], "clusters 5 and 8 have the same mean"),
        ([0.1, 0.2, 0.3, 0], CHAIN, [5, 5, 8, 8], "clusters 5 and 8 have the same mean"),
        ([0, 1, 2, 1], CHAIN, range(4), "clusters 1 and 3 have the same mean"),
        (
            [0, 4, 3, 4],
            CHAIN,
            [0, 0, 1, 1],
            "rows 0 and 1 of cluster 0 are sure to fuse only from gamma = 4, but clusters 0 and 1 "
            "may merge from 1.5",
        ),
    ],
)
def test_the_failed_assumption_is_named(points, graph, labels, words):
    found = recovery_interval(points, graph, labels)
    assert not found.guaranteed
    assert not found.lower < found.upper
    assert words in found.failure


@pytest.mark.parametrize("size", [10_000, 1])
def test_neither_large_clusters_nor_many_take_quadratic_memory(size):
    rows = np.arange(20_000)
    graph = Graph(np.column_stack([rows[:-1], rows[1:]]))
    recovery_interval([0, 1, 2, 3], CHAIN, range(4))
    tracemalloc.start()
    try:
        found = recovery_interval(rows**2, graph, rows // size)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 500 * len(rows)
    assert (found.upper == 1 / 3) if size == 1 else ("rows 0 and 2" in found.failure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": [0, 1]}, r"shape \(4,\)"),
        ({"labels": [0, 0, np.nan, 1]}, "missing value at row 2"),
        ({"labels": [0, None, 1, 1]}, "none missing"),
        ({"points": [0, 1, 2]}, "4 nodes but there are 3"),
        ({"points": [0, 1, np.nan, 3]}, "row 2"),
        ({"points": [0, 1, 1e200, 3]}, "Rescale"),
        ({"graph": None}, "distsolve.Graph"),
        ({"norm": 3}, "norm must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        recovery_interval(**{"points": [0, 1, 2, 3], "graph": CHAIN, "labels": [0] * 4} | change)
