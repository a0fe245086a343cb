from dataclasses import replace

import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import distsolve


def together(labels):
    return np.equal.outer(labels, labels)


@pytest.fixture(scope="module")
def made_up():
    """A path with any labels, whether or not a solver would find them."""
    step = distsolve.solve_path([0.0, 1.0], distsolve.Graph([(0, 1)]), [1.0])._steps[0]

    def build(gammas, labelings):
        rng = np.random.default_rng(0)
        steps = [
            replace(step, gamma=gamma, labels=labels, centres=rng.random((max(labels) + 1, 2)))
            for gamma, labels in zip(gammas, labelings, strict=True)
        ]
        return distsolve.ClusterPath(distsolve.Graph([(0, 0)], n_nodes=len(labelings[0])), steps)

    return build


@pytest.mark.parametrize("seed", range(20))
def test_points_join_at_the_least_gamma_from_which_they_stay_together(made_up, seed):
    rng = np.random.default_rng(seed)
    n, gammas = rng.integers(2, 60), rng.integers(1, 9, size=5).astype(float)
    labelings = [np.unique(rng.integers(1 + 8 // g, size=n), False, True)[1] for g in gammas]
    expected = np.full((n, n), 2 * gammas.max())
    for step, gamma in enumerate(gammas):
        later = [together(labelings[k]) for k in range(5) if (gammas[k], k) >= (gamma, step)]
        expected = np.where(np.all(later, axis=0), np.minimum(expected, gamma), expected)
    np.fill_diagonal(expected, 0)

    tree = made_up(gammas, labelings).linkage()
    assert hierarchy.is_valid_linkage(tree, throw=True)
    assert hierarchy.is_monotonic(tree)
    assert hierarchy.to_tree(tree).count == n  # This checks every row's count.
    np.testing.assert_array_equal(squareform(hierarchy.cophenet(tree)), expected)


def test_cuts_of_a_stored_path_are_its_steps(tmp_path):
    # On a line, with all pairs joined by equal weights, clusters never split.
    points = np.random.default_rng(0).normal(size=30)
    graph = distsolve.Graph(np.transpose(np.triu_indices(30, 1)))
    gammas = [0.04, 0.0, 1.0, 0.02, 0.05]
    path = distsolve.solve_path(points, graph, gammas, tol=1e-10, out=tmp_path / "path.zarr")
    tree = distsolve.open_result(tmp_path / "path.zarr").linkage()
    assert len(set(path.n_clusters)) == 5
    for result in path:
        labels = hierarchy.fcluster(tree, result.gamma, "distance")
        np.testing.assert_array_equal(together(labels), together(result.labels))
    assert hierarchy.dendrogram(tree, no_plot=True)["leaves"] == np.argsort(points).tolist()


@pytest.mark.parametrize(
    ("points", "edges", "gammas", "expected"),
    [
        ([0.0], [(0, 0)], None, []),
        ([0.0, 1.0], [(0, 0)], None, [[0, 1, 1, 2]]),
        ([0.0, 1.0], [(0, 1)], [0.1], [[0, 1, 0.2, 2]]),
        ([1.0, 1.0], [(0, 1)], [0.0, 1.0], [[0, 1, 0, 2]]),
        ([0.0, 1.0, 5.0], [(0, 1)], [3.0], [[0, 1, 3, 2], [3, 2, 6, 3]]),
    ],
)
def test_tiny_unfused_and_disconnected(points, edges, gammas, expected):
    path = distsolve.solve_path(points, distsolve.Graph(edges, n_nodes=len(points)), gammas)
    np.testing.assert_array_equal(path.linkage(), np.reshape(expected, (-1, 4)))


def test_ties_stay_shallow_when_one_cluster_swallows_the_rest(made_up):
    n, steps = 6400, 100
    labelings = [np.maximum(np.arange(n) - 64 * k, 0) for k in range(1, steps + 1)]
    tree = made_up(np.arange(1.0, steps + 1), labelings).linkage()
    depths = [0] * n
    for left, right in tree[:, :2].astype(int):
        depths.append(1 + max(depths[left], depths[right]))
    assert depths[-1] <= np.log2(n) + 3 * steps
    assert sorted(hierarchy.dendrogram(tree, no_plot=True)["leaves"]) == list(range(n))
