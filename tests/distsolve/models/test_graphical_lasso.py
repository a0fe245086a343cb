import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import zarr
from scipy.stats import multivariate_normal
from sklearn.covariance import graphical_lasso
from sklearn.model_selection import GridSearchCV, StratifiedKFold

from distsolve import ConvergenceWarning, InputError, JointGraphicalLasso
from distsolve._models.graphical_lasso import solver
from distsolve._models.graphical_lasso.logdet import Cholesky, LogDetHessian, LogDetProx
from distsolve._models.graphical_lasso.packing import pack, unpack
from distsolve._models.graphical_lasso.penalties import JointPenalty
from distsolve._models.graphical_lasso.solver import solve_component
from storage.arrays import runs

both = pytest.mark.parametrize("penalty", ["group", "fused"])


def samples(n=40, d=6, classes=3, seed=0):
    rng = np.random.default_rng(seed)
    mixing = np.eye(d) + 0.5 * rng.normal(size=(d, d)) * (rng.random((d, d)) < 2 / d)
    y = rng.permutation(np.arange(n * classes) % classes)
    return rng.normal(size=(len(y), d)) @ mixing + y[:, None], y


def covariances_of(X, y):
    return np.array([np.cov(X[y == k].T, bias=True) for k in np.unique(y)])


def by_cvxpy(covariances, l1, l2, penalty):
    d = covariances.shape[1]
    thetas = [cp.Variable((d, d), symmetric=True) for _ in covariances]
    off = cp.vstack([theta[np.triu_indices(d, 1)] for theta in thetas])
    joint = cp.norm(off, 2, axis=0) if penalty == "group" else cp.abs(off[1:] - off[:-1])
    loss = sum(cp.trace(s @ t) - cp.log_det(t) for s, t in zip(covariances, thetas, strict=True))
    problem = cp.Problem(cp.Minimize(loss + 2 * l1 * cp.sum(cp.abs(off)) + 2 * l2 * cp.sum(joint)))
    problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10)
    return problem.value, np.array([theta.value for theta in thetas])


def assert_sound(model):
    np.testing.assert_array_equal(model.precisions_, model.precisions_.swapaxes(1, 2))
    np.linalg.cholesky(model.precisions_)
    assert model.converged_ == (model.gap_ <= model.tol)


@both
@pytest.mark.parametrize(
    ("n", "l1", "l2"), [(40, 0.05, 0.05), (40, 0, 0.1), (40, 0.1, 0), (4, 0.1, 0.05)]
)
def test_matches_cvxpy(penalty, n, l1, l2):
    X, y = samples(n)
    model = JointGraphicalLasso(l1, l2, penalty).fit(X, y)
    value, precisions = by_cvxpy(covariances_of(X, y), l1, l2, penalty)
    assert_sound(model)
    assert model.converged_
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(model.precisions_, precisions, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(model.covariances_, np.linalg.inv(model.precisions_), atol=1e-10)
    np.testing.assert_array_equal(model.precisions_ == 0, np.abs(precisions) < 1e-6)
    if penalty == "fused":
        ties = np.abs(np.diff(precisions, axis=0)) < 1e-6
        np.testing.assert_array_equal(np.diff(model.precisions_, axis=0) == 0, ties)


def test_one_class_is_the_graphical_lasso():
    X, _ = samples(60, 40, 1)
    model = JointGraphicalLasso(0.06, 0.04).fit(X)
    expected = graphical_lasso(np.cov(X.T, bias=True), 0.1, tol=1e-9, enet_tol=1e-11)[1]
    np.testing.assert_allclose(model.precisions_[0], expected, atol=1e-4)


def test_no_penalty_gives_the_inverses():
    X, y = samples()
    model = JointGraphicalLasso(0, 0).fit(X, y)
    np.testing.assert_allclose(model.precisions_, np.linalg.inv(covariances_of(X, y)))


@both
def test_the_penalties_jacobians_match_finite_differences(penalty):
    rng = np.random.default_rng(0)
    term, steps = JointPenalty(penalty, 0.3, 0.4).for_entries(50, 5), rng.uniform(0.5, 2, 50)
    v, move = rng.normal(size=(2, 250))
    jacobian, found = term.jacobian(term.prox(v, steps), steps), np.zeros(250)
    found[jacobian.support] = jacobian @ move[jacobian.support]
    h = 1e-7 * move * np.repeat(steps, 5)
    change = term.prox(v + h, steps) - term.prox(v - h, steps)
    np.testing.assert_allclose(found, change / 2e-7, atol=1e-6)


def test_the_fused_prox_matches_cvxpy():
    v, w = np.random.default_rng(0).normal(size=(30, 7)), cp.Variable((30, 7))
    penalty = 0.1 * cp.sum(cp.abs(w)) + 0.5 * cp.sum(cp.abs(cp.diff(w, axis=1)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - v) / 2 + penalty))
    problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12)
    found = JointPenalty("fused", 0.1, 0.5).for_entries(30, 7).prox(v.ravel(), np.ones(30))
    np.testing.assert_allclose(found, w.value.ravel(), atol=1e-6)


def test_the_log_dets_prox_and_curvature_match_finite_differences():
    rng, d, step = np.random.default_rng(0), 5, 0.7
    v, move = rng.normal(size=(2, d * (d + 1)))
    prox, ahead, behind = (LogDetProx(v + h * move, d, step) for h in (0, 1e-6, -1e-6))
    omega, change = unpack(prox.value, d), (ahead.value - behind.value) / 2e-6
    inverse = Cholesky.of(omega).inverse()
    np.testing.assert_allclose(pack(omega - step * inverse), v, atol=1e-12)
    np.testing.assert_allclose(prox.derivative(move), change, atol=1e-5)
    fall = np.linalg.inv(unpack(behind.value, d)) - np.linalg.inv(unpack(ahead.value, d))
    np.testing.assert_allclose(LogDetHessian(omega, inverse) @ change, pack(fall) / 2e-6, atol=1e-5)


@both
def test_screening_is_exact(penalty):
    covariances, joint_penalty = covariances_of(*samples(60, 30)), JointPenalty(penalty, 0.7, 0.2)
    whole = solve_component(covariances, joint_penalty, 1e-9, 1000)
    labels = solver.components(covariances, joint_penalty)
    assert 1 in np.bincount(labels)
    assert (np.bincount(labels) > 1).sum() > 1
    linked = solver.connected_components(whole.precisions.any(axis=0))[1]
    np.testing.assert_array_equal(labels, linked)
    model = JointGraphicalLasso(0.7, 0.2, penalty, tol=1e-9).fit_covariances(covariances)
    assert model.objective_ == pytest.approx(whole.objective, rel=1e-9)
    np.testing.assert_allclose(model.precisions_, whole.precisions, atol=1e-6)


def test_workers_give_the_same_answer(client, monkeypatch):
    monkeypatch.setattr(solver, "BATCH_SIZE", 2)
    X, y = samples(60, 30)
    here, there = (JointGraphicalLasso(0.7, 0.2, client=c).fit(X, y) for c in (None, client))
    np.testing.assert_allclose(there.precisions_, here.precisions_, atol=1e-9)


def test_stored_rows_are_read_in_runs(tmp_path, monkeypatch):
    X, y = samples()
    expected = JointGraphicalLasso().fit_covariances(covariances_of(X, y))
    monkeypatch.setattr(runs, "RUN_VALUES", 42)
    zarr.save_array(tmp_path / "x.zarr", X + 1e6)
    for source in (tmp_path / "x.zarr", da.from_array(X, chunks=(50, 6))):
        model = JointGraphicalLasso().fit(source, da.from_array(y))
        np.testing.assert_allclose(model.precisions_, expected.precisions_, atol=1e-6)


@both
@pytest.mark.parametrize(("n", "spread"), [(8, 0), (60, 4), (10, 1)])
def test_few_samples_and_unlike_units(penalty, n, spread):
    X, y = samples(n, 20)
    model = JointGraphicalLasso(0.05, 0.02, penalty).fit(X * np.logspace(-spread, spread, 20), y)
    assert_sound(model)
    assert model.converged_
    assert (model.precisions_ == 0).any()


def test_an_objective_near_zero_is_certified():
    X, y = samples(40, 30)
    first = JointGraphicalLasso(0.1, 0.1).fit(X, y)
    unit = np.exp(-first.objective_ / 90)
    model = JointGraphicalLasso(0.1 * unit, 0.1 * unit).fit(X * np.sqrt(unit), y)
    assert model.converged_
    assert abs(model.objective_) < 1e-4
    np.testing.assert_allclose(model.precisions_ * unit, first.precisions_, atol=1e-4)


def test_an_early_stop_warns_and_its_gap_is_true():
    X, y = samples(10, 20)
    with pytest.warns(ConvergenceWarning):
        model = JointGraphicalLasso(max_iter=2).fit(X, y)
    assert_sound(model)
    excess = model.objective_ - JointGraphicalLasso().fit(X, y).objective_
    assert 0 < excess <= model.gap_ * abs(model.objective_)


def test_the_score_is_the_log_likelihood():
    X, y = samples()
    names = np.array(["c", "a", "b"])[y]
    search = GridSearchCV(JointGraphicalLasso(), {"l1": [0.02, 5]}, cv=StratifiedKFold(2))
    model = search.fit(X, names).best_estimator_
    assert model.l1 == 0.02
    total = sum(
        multivariate_normal(X[names == k].mean(axis=0), covariance).logpdf(X[names == k]).sum()
        for k, covariance in zip("abc", model.covariances_, strict=True)
    )
    assert model.score(X, names) == pytest.approx(total / len(X))
    with pytest.raises(InputError, match="not fitted"):
        model.score(X, np.full(len(X), "d"))


def test_bad_samples_are_refused():
    X, y = samples(4)
    for model, rows, labels, message in [
        (JointGraphicalLasso(), np.c_[X, 0.1 * y], y, "column 6 is constant in class 0"),
        (JointGraphicalLasso(), X, np.r_[y[1:], 7], "class 7 has only 1 sample"),
        (JointGraphicalLasso(), np.where(X > 2, np.nan, X), y, "NaN at row"),
        (JointGraphicalLasso(), X * 1e200, y, "Rescale"),
        (JointGraphicalLasso(), X, y[1:], "11 labels"),
        (JointGraphicalLasso(), da.zeros((4, 10**6)), None, "memory"),
        (JointGraphicalLasso(0, 0), X, y, "singular"),
        (JointGraphicalLasso(0, 1, "fused"), np.c_[X, X[:, 0]], y, "shared direction"),
        (JointGraphicalLasso(-1), X, y, "l1 must"),
        (JointGraphicalLasso(penalty="both"), X, y, "penalty must"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(rows, labels)


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.ones((2, 3)), "shape"),
        ([[[1, 2], [2, 4]], [[4, 2], [2, 1]]], "unbounded"),
    ],
)
def test_bad_covariances_are_refused(covariances, message):
    with pytest.raises(InputError, match=message):
        JointGraphicalLasso(0, 0.1, "fused").fit_covariances(covariances)


def test_scikit_learns_checks(conventions):
    others = "check_sample_weights_shape", "check_sample_weights_not_overwritten"
    conventions(JointGraphicalLasso(), "its data has a column that is constant in a class", others)


@pytest.mark.parametrize("decimals", [2, 4])
def test_correlations_that_rounding_made_indefinite(decimals):
    S = np.corrcoef(np.random.default_rng(0).normal(size=(8, 14)), rowvar=False).round(decimals)
    assert np.linalg.eigvalsh(S)[0] < -1e-5
    P = cp.Variable((14, 14), symmetric=True)
    cost = cp.trace(S @ P) - cp.log_det(P) + 0.2 * cp.sum(cp.abs(cp.multiply(1 - np.eye(14), P)))
    model = JointGraphicalLasso(0.2, 0).fit_covariances(S)
    assert model.converged_
    assert model.objective_ == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), 1e-5)
    for l1 in (0, 1e-9):
        with pytest.raises(InputError, match="l1"):
            JointGraphicalLasso(l1, 0, max_iter=30).fit_covariances(S)
