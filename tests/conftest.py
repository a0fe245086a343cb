import gc
import os
import signal

import cvxpy as cp
import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

from distsolve._cli.workers import local_client
from distsolve._runtime.layout import loading
from storage.arrays import pages

# A shell has its background jobs ignore Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Compiling makes millions of lasting objects, which the collector would go over again and again.
gc.set_threshold(20_000)


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("DISTSOLVE_SLOW_TESTS"):
        pytest.skip("slow; set DISTSOLVE_SLOW_TESTS=1")


@pytest.fixture(scope="session")
def client():
    """Two real worker processes on loopback."""
    with local_client(2) as client:
        yield client


@pytest.fixture
def all_paged(monkeypatch):
    """Under any limit, keep all but the least arrays in files, and return lazily.

    The files are mapped only during their block's visits, so any other use ends the process.
    """
    paging = loading.Paging
    monkeypatch.setattr(loading, "STATE_OVER_WORKING", 1e9)
    monkeypatch.setattr(loading, "EAGER_BYTES", 0)
    monkeypatch.setattr(loading, "Paging", lambda limit, *rest: paging(0, *rest))
    monkeypatch.setattr(pages, "trim_heap", lambda: None)
    for name, value in {
        "MOST_MAPPED_BLOCKS": 0,
        "LEAST_PAGED_BYTES": 256,
        "LEAST_COMMON_BYTES": 256,
    }.items():
        monkeypatch.setattr(pages, name, value)


@pytest.fixture(scope="session")
def optimum():
    """The optimal value and centroids, by CVXPY. NaN is left out of the loss."""

    def solve(points, graph, gamma, norm=2, masses=None):
        x = cp.Variable(points.shape)
        roots = np.sqrt(np.ones(len(points)) if masses is None else masses)[:, None]
        jumps = cp.norm(x[graph.edges[:, 0]] - x[graph.edges[:, 1]], norm, axis=1)
        roots = roots * ~np.isnan(points)
        loss = cp.sum_squares(cp.multiply(roots, x - np.nan_to_num(points))) / 2
        problem = cp.Problem(cp.Minimize(loss + gamma * graph.weights @ jumps))
        problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9)
        return problem.value, x.value

    return solve


@pytest.fixture(scope="session")
def verify():
    """Check all that a result promises, by weak duality and with none of the product's code."""

    def check(points, result, masses=None, tol=None):
        a = np.asarray(points, dtype=float).reshape(len(points), -1)
        x, z, labels = map(np.asarray, (result.centroids, result.dual, result.labels))
        masses = np.ones(len(a)) if masses is None else np.asarray(masses)
        (tails, heads), radii = result.graph.edges.T, result.gamma * result.graph.weights
        assert z.shape == (len(radii), a.shape[1])
        dual_norm = {1: np.inf, 2: 2, np.inf: 1}[result.norm]
        scaled = z[radii > 0] / radii[radii > 0, None]
        assert (np.linalg.norm(scaled, dual_norm, axis=1) <= 1 + 1e-12).all()
        assert not z[radii == 0].any()

        primal = masses @ ((x - a) ** 2).sum(axis=1) / 2
        primal += radii @ np.linalg.norm(x[tails] - x[heads], result.norm, axis=1)
        flow = np.zeros_like(a)
        np.add.at(flow, tails, z)
        np.subtract.at(flow, heads, z)
        dual = (z * (a[tails] - a[heads])).sum() - ((flow**2).sum(axis=1) / masses).sum() / 2
        gap = (primal - dual) / primal if primal else 0.0
        assert result.objective == pytest.approx(primal, rel=1e-11, abs=0)
        assert result.gap == pytest.approx(gap, rel=1e-4, abs=1e-12)
        assert result.converged == (result.gap <= result.tol)
        assert gap <= (result.tol if tol is None else tol) + 1e-13

        _, first_rows, same = np.unique(x, axis=0, return_index=True, return_inverse=True)
        assert result.n_clusters == len(first_rows)
        np.testing.assert_array_equal(labels, np.argsort(np.argsort(first_rows))[same])

    return check


@pytest.fixture(scope="session")
def conventions():
    """Run scikit-learn's checks. `unlike_repeats` says why weights cannot pass for repeats there.

    tests/distsolve/estimators/test_sample_weight.py has what holds of them.
    """

    def check(model, unlike_repeats=None, others=()):
        names = [f"equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
        names = [*(f"check_sample_weight_{name}" for name in names), *others]
        expected = dict.fromkeys(names, unlike_repeats) if unlike_repeats else None
        results = check_estimator(model, on_skip=None, expected_failed_checks=expected)
        assert sum(result["status"] == "passed" for result in results) > 40

    return check
