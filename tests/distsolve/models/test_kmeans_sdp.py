import itertools
import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris, make_blobs, make_moons

from distsolve import ClusterCountWarning, ConvergenceWarning, InputError, KMeansSDP
from distsolve._models.kmeans_sdp.relaxation import Relaxation
from distsolve._models.kmeans_sdp.spectrum import Projector

UNIFORM = np.random.default_rng(0).random((30, 2))
SEPARATED = make_blobs(30, n_features=5, random_state=0)[0]
SETS = {
    "separated": (SEPARATED, 3, True),
    "overlapping": (make_blobs(30, cluster_std=2.5, random_state=0)[0], 3, False),
    "moons": (make_moons(36, noise=0.1, random_state=0)[0], 2, False),
    "uniform": (UNIFORM, 5, False),
    "iris": (load_iris().data[50::3], 3, False),
    "repeated": (UNIFORM[np.arange(32) % 27], 5, False),
    "islands": (np.vstack([UNIFORM, UNIFORM[:2] / 9 + 9]), 6, False),
}


def relaxed_optimum(points, k):
    Z = cp.Variable((len(points),) * 2, PSD=True)
    cost = cp.sum(cp.multiply(cdist(points, points, "sqeuclidean") / 2, Z))
    constraints = [cp.upper_tri(Z) >= 0, cp.sum(Z, axis=1) == 1, cp.trace(Z) == k]
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def inertia(points, labels):
    groups = [points[labels == label] for label in set(labels)]
    return sum(((group - group.sum(axis=0) / len(group)) ** 2).sum() for group in groups)


def exact_optimum(points, k):
    exact = np.vectorize(Fraction)(points)
    choices = itertools.product(range(k), repeat=len(points) - 1)
    return min(inertia(exact, np.array((0, *labels))) for labels in choices)


@pytest.mark.parametrize("name", SETS)
def test_the_optimum_matches_cvxpy(name):
    points, k, tight = SETS[name]
    model, optimum = KMeansSDP(k).fit(points), relaxed_optimum(points, k)
    assert model.converged_
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)
    assert model.lower_bound_ == pytest.approx(optimum, rel=1e-6)
    assert model.gap_ == pytest.approx(1 - model.lower_bound_ / model.objective_, abs=1e-12)
    assert (model.inertia_ < optimum * (1 + 1e-6)) == tight == (model.n_iter_ == 1)
    assert model.inertia_ == pytest.approx(inertia(points, model.labels_))
    assert list(dict.fromkeys(model.labels_)) == list(range(k))
    means = [points[model.labels_ == label].mean(axis=0) for label in range(k)]
    np.testing.assert_allclose(model.cluster_centers_, means)
    np.testing.assert_array_equal(model.predict(points), model.labels_)


@pytest.mark.filterwarnings("ignore::distsolve.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(9))
def test_the_bound_is_below_every_partition_in_exact_arithmetic(seed):
    points, k = np.random.default_rng(seed).normal(size=(6, 3)), 1 + seed % 3
    points[:2] += [0, 3, 1e9][seed // 3]
    optimum = exact_optimum(points, k)
    for max_iter in (1, 3, 100):
        model = KMeansSDP(k, tol=1e-15, max_iter=max_iter).fit(points)
        assert 0 <= Fraction(model.lower_bound_) <= optimum
    assert model.inertia_ == pytest.approx(float(optimum))


@pytest.mark.parametrize("max_iter", [1, 7, 60])
def test_an_early_stop_warns_and_brackets_the_optimum(max_iter):
    with pytest.warns(ConvergenceWarning, match=f"after {max_iter} steps"):
        early = KMeansSDP(5, max_iter=max_iter).fit(UNIFORM)
    full = KMeansSDP(5).fit(UNIFORM)
    assert not early.converged_
    assert 0 <= early.lower_bound_ <= full.lower_bound_ <= full.objective_ <= early.objective_


def test_the_default_limit_on_work_ends_a_fit(monkeypatch):
    monkeypatch.setattr("distsolve._models.kmeans_sdp.solver.MOST_WORK", 1)
    with pytest.warns(ConvergenceWarning):
        assert KMeansSDP(5).fit(UNIFORM).n_iter_ == 1
    assert KMeansSDP(5, max_iter=5000).fit(UNIFORM).converged_


@pytest.mark.parametrize("name", ["uniform", "islands"])
def test_the_repaired_matrix_is_feasible(name):
    points, k, _ = SETS[name]
    noise = np.random.default_rng(0).normal(size=(len(points),) * 2)
    for size in (0.01, 10):
        relaxation = Relaxation(points, np.ones(len(points)), k, 1.0)
        projector = Projector(np.eye(len(points))[:, :k], relaxation.unit)
        factor = projector.factor(size * (noise + noise.T), 0)
        Z = relaxation.feasible(factor @ factor.T)
        assert Z.min() >= 0
        assert np.linalg.eigvalsh(Z)[0] > -1e-14
        np.testing.assert_allclose([*Z.sum(axis=1), Z.trace() / k], 1, rtol=1e-13)


def test_few_eigenpairs_give_what_all_give(monkeypatch):
    points = make_moons(120, noise=0.1, random_state=0)[0]
    few = KMeansSDP(2).fit(points)
    monkeypatch.setattr("distsolve._models.kmeans_sdp.spectrum.LOBPCG_SHARE", 0)
    assert few.n_iter_ > 1
    assert few.objective_ == pytest.approx(KMeansSDP(2).fit(points).objective_, rel=1e-6)


@pytest.mark.parametrize(("unit", "offset"), [(1e-120, 0), (1e120, 0), (1, 1e7)])
def test_units_and_offsets_do_not_matter(unit, offset):
    plain, moved = KMeansSDP(5).fit(UNIFORM), KMeansSDP(5).fit(UNIFORM * unit + offset)
    np.testing.assert_array_equal(moved.labels_, plain.labels_)
    np.testing.assert_array_equal(moved.predict(UNIFORM * unit + offset), plain.labels_)
    assert moved.lower_bound_ / unit**2 == pytest.approx(plain.lower_bound_, rel=1e-6)


@pytest.mark.parametrize("distance", [1e3, 1e7, 1e12])
def test_a_far_point_does_not_hide_the_rest(distance):
    plain = KMeansSDP(5).fit(UNIFORM)
    model = KMeansSDP(6).fit(np.vstack([UNIFORM, [distance, 0]]))
    assert model.lower_bound_ == pytest.approx(plain.lower_bound_, rel=1e-6)
    assert model.inertia_ == pytest.approx(plain.inertia_)


def test_the_ends_of_k():
    one, nearly, each = (KMeansSDP(k).fit(UNIFORM) for k in (1, 29, 30))
    assert one.lower_bound_ == pytest.approx(30 * UNIFORM.var(axis=0).sum())
    closest = np.unique(cdist(UNIFORM, UNIFORM, "sqeuclidean"))[1] / 2
    assert nearly.lower_bound_ == pytest.approx(closest, rel=1e-6)
    assert each.labels_.tolist() == list(range(30))
    assert (each.inertia_, each.lower_bound_, each.gap_) == (0, 0, 0)


def test_too_few_distinct_points_warn():
    with pytest.warns(ClusterCountWarning, match="2 distinct"):
        model = KMeansSDP(3).fit([[0.3], [0.1], [0.3], [0.3]])
    assert (model.labels_.tolist(), model.inertia_) == ([0, 1, 0, 0], 0)


def test_a_file_gives_the_same_fit_to_the_bit(tmp_path):
    np.save(tmp_path / "points.npy", UNIFORM)
    first, second = KMeansSDP(5).fit(UNIFORM), KMeansSDP(5).fit(tmp_path / "points.npy")
    assert (first.lower_bound_, first.objective_) == (second.lower_bound_, second.objective_)


@pytest.mark.parametrize(
    ("options", "points", "message"),
    [
        ({"n_clusters": 0}, UNIFORM, "n_clusters must"),
        ({"n_clusters": 2.5}, UNIFORM, "n_clusters must"),
        ({"n_clusters": 31}, UNIFORM, "more than the points"),
        ({"tol": 0}, UNIFORM, "tol must"),
        ({"max_iter": 0}, UNIFORM, "max_iter must"),
        ({}, [[0.0], [np.nan], [1.0]], "row 1"),
        ({}, UNIFORM * 1e200, "overflow"),
        ({}, np.zeros((4001, 1)), "4,000 points.*GB of memory.*minutes"),
    ],
)
def test_bad_input_is_named(options, points, message):
    with pytest.raises(InputError, match=message):
        KMeansSDP(**options).fit(points)


def test_scikit_learns_checks(conventions):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        conventions(KMeansSDP(), "labels go by first appearance, and it shuffles the rows")
