from itertools import islice

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

from distsolve._linalg.cg import ArraySystem, conjugate_gradients


def system(n=60):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n))
    return root @ root.T + np.diag(rng.uniform(20, 200, n)), rng.normal(size=n)


@pytest.mark.parametrize("jacobi", [False, True])
def test_each_iterate_is_scipys(jacobi):
    A, b = system()
    scale = 1 / np.diag(A) if jacobi else np.ones(len(b))
    theirs, M = [], LinearOperator(A.shape, lambda r: scale * r)
    cg(A, b, M=M, rtol=0, maxiter=12, callback=lambda x: theirs.append(x.copy()))
    ours, energy = ArraySystem(A.dot, lambda r: scale * r, b), 0.0
    for wanted, gain in zip(theirs, islice(conjugate_gradients(ours), 12), strict=True):
        energy += gain
        np.testing.assert_allclose(ours.solution, wanted, rtol=1e-9, atol=1e-13)
        assert energy == pytest.approx(wanted @ A @ wanted)


@pytest.mark.parametrize("forcing", [0.3, 1e-3, 1e-9])
def test_it_meets_its_forcing_term_when_the_preconditioner_varies(forcing):
    A, b = system()
    rng = np.random.default_rng(1)
    ours = ArraySystem(A.dot, lambda r: r / np.diag(A) * rng.uniform(0.7, 1.3, len(r)), b)
    steps, _ = ours.solve(forcing, 500)
    assert steps < 500
    assert np.linalg.norm(A @ ours.solution - b) <= forcing * np.linalg.norm(b)


def test_a_zero_right_hand_side_gives_zero():
    A, b = system()
    ours = ArraySystem(A.dot, np.copy, 0 * b)
    assert ours.solve(0.1, 50) == (1, 0.0)
    assert not ours.solution.any()
