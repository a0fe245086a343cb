import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from distsolve._linalg.grouping import Grouping
from distsolve._models.group_lasso import systems
from distsolve._models.group_lasso.penalties import ExclusiveGroups, SparseGroups

GROUPS = Grouping.of(np.array([3, 1, 5, 4]))
SPANS = [slice(*GROUPS.starts[g : g + 2]) for g in range(4)]
STEPS = np.array([0.5, 2.0, 1.0, 6.0])
PENALTIES = [
    SparseGroups(GROUPS, 0.3, np.array([0.4, 0.2, 0.9, 0.5])),
    SparseGroups(GROUPS, 0.0, np.array([0.4, 0.2, 0.9, 0.9])),
    SparseGroups(GROUPS, 0.3, np.zeros(4)),
    ExclusiveGroups(GROUPS, np.linspace(0.2, 1.5, 13)),
]
each_penalty = pytest.mark.parametrize("penalty", PENALTIES)


def terms(penalty, w):
    if isinstance(penalty, ExclusiveGroups):
        return [cp.square(cp.norm1(cp.multiply(penalty.weights[s], w[s]))) for s in SPANS]
    pairs = zip(SPANS, penalty.radii, strict=True)
    return [penalty.l1 * cp.norm1(w[s]) + radius * cp.norm(w[s]) for s, radius in pairs]


@each_penalty
def test_the_prox_matches_cvxpy(penalty):
    v, w = np.random.default_rng(0).normal(size=13), cp.Variable(13)
    objective = cp.sum_squares(w - v) / 2 + STEPS @ cp.hstack(terms(penalty, w))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    np.testing.assert_allclose(penalty.prox(v, STEPS), w.value, atol=1e-4)
    assert penalty.value(w.value) == pytest.approx(sum(terms(penalty, w)).value)


@each_penalty
@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_matches_finite_differences(penalty, seed):
    v, direction = np.random.default_rng(seed).normal(size=(2, 13))
    jacobian, image = penalty.jacobian(penalty.prox(v, STEPS), STEPS), np.zeros(13)
    image[jacobian.support] = jacobian @ direction[jacobian.support]
    change = 1e-7 * GROUPS.repeat(STEPS) * direction
    slope = (penalty.prox(v + change, STEPS) - penalty.prox(v - change, STEPS)) / 2e-7
    assert 0 < len(jacobian.support) < 13
    np.testing.assert_allclose(image, slope, atol=1e-6)


@each_penalty
def test_the_conjugate_is_finite_at_the_feasible_share_and_no_further(penalty):
    negative_gradient, w = 3 * np.random.default_rng(0).normal(size=13), cp.Variable(13)
    share, value = penalty.conjugate(negative_gradient)

    def conjugate(point):
        return cp.Problem(cp.Maximize(point @ w - sum(terms(penalty, w)))).solve(cp.CLARABEL)

    assert conjugate((1 - 1e-7) * share * negative_gradient) == pytest.approx(
        value, rel=1e-5, abs=1e-6
    )
    assert share == 1 or conjugate(1.001 * share * negative_gradient) == np.inf


@each_penalty
@pytest.mark.parametrize("method", ["woodbury", "cholesky", "conjugate_gradients"])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_each_way_to_solve_the_newton_system_agrees(penalty, method, form, monkeypatch):
    monkeypatch.setattr(systems, "FORCING", 1e-10)
    rng = np.random.default_rng(0)
    jacobian = penalty.jacobian(penalty.prox(rng.normal(size=13), STEPS), STEPS)
    rows, rhs = rng.normal(size=(len(jacobian.support), 6)), rng.normal(size=6)
    solution = getattr(systems, method)(form(rows), jacobian, rhs)
    solution = solution[0] if method == "conjugate_gradients" else solution
    np.testing.assert_allclose(solution + rows.T @ (jacobian @ rows) @ solution, rhs, atol=1e-7)
