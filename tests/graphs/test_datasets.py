import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

from graphs.datasets import half_moons, shells, unbalanced_gaussians
from storage.errors import InputError

GENERATORS = [shells, half_moons, unbalanced_gaussians]


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize("n", [1, 2, 7, 101])
def test_any_size_is_reproducible_from_the_seed(generate, n):
    points, labels = generate(n, seed=3)
    assert points.shape == (n, 3 if generate is shells else 2)
    assert (points.dtype, labels.dtype, labels.shape) == (np.float64, np.int64, (n,))
    assert np.array_equal(points, generate(n, seed=3)[0])
    assert not np.array_equal(points, generate(n, seed=4)[0])


@pytest.mark.parametrize("generate", GENERATORS)
def test_labels_follow_the_geometry(generate):
    points, labels = generate(4000)
    closest = KDTree(points).query(points, 2)[1][:, 1]
    assert np.array_equal(labels, labels[closest])


@pytest.mark.parametrize(("label", "inner", "outer"), [(0, 1.0, 1.4), (1, 1.6, 2.0)])
def test_shells_are_uniform_by_volume(label, inner, outer):
    points, labels = shells(10_000)
    shell = points[labels == label]
    radius = np.linalg.norm(shell, axis=1)
    assert len(shell) == 5000
    # By Archimedes' theorem, height is uniform on a hemisphere.
    for share in (radius**3 - inner**3) / (outer**3 - inner**3), shell[:, 2] / radius:
        assert 0 <= share.min() <= share.max() <= 1
        assert stats.kstest(share, "uniform").pvalue > 0.001


def test_moons_lie_along_unit_circles():
    points, labels = half_moons(4000)
    radius = np.linalg.norm(points - np.outer(labels, [1, 0.5]), axis=1)
    assert (radius.mean(), radius.std()) == pytest.approx((1, 0.05), abs=0.005)


def test_gaussians_are_three_dense_and_five_sparse_groups_in_the_unit_square():
    points, labels = unbalanced_gaussians(6500)
    assert np.bincount(labels).tolist() == [2000] * 3 + [100] * 5
    assert 0 <= points.min() <= points.max() <= 1
    assert set(unbalanced_gaussians(65)[1]) == set(range(8))


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize("arguments", [(0,), (2.5,), (5, -1)])
def test_bad_size_or_seed_is_refused(generate, arguments):
    with pytest.raises(InputError, match="whole number"):
        generate(*arguments)
