import numpy as np
import pytest

from distsolve._kernels import edges, matrices
from distsolve._kernels.penalties import NORMS
from distsolve._kernels.vectors import WIDEST_UNROLLED, width_of


@pytest.mark.parametrize("d", [3, 9])
@pytest.mark.parametrize("order", NORMS)
def test_the_hessian_product_is_the_derivative_of_the_gradient(order, d):
    rng, n, m, sigma, norm = np.random.default_rng(0), 60, 200, 0.7, NORMS[order]
    tails = rng.integers(n - 1, size=m).astype(np.uint32)
    heads = rng.integers(tails + 1, n).astype(np.uint32)
    graph = norm, width_of(d), n, tails, heads, rng.uniform(0.1, 2, m), 2.0
    x, z = rng.normal(size=(n, d)), rng.normal(size=(m, d)) / 3
    q, single = np.zeros((m, d), np.float32), np.float32
    jacobians = np.zeros((m, d * (d + 1) // 2), single)
    masses = np.zeros((n, jacobians.shape[1]), single)
    if d > WIDEST_UNROLLED:
        scalars, c, masses = np.zeros(m, single), np.zeros(m, single), np.zeros(n, single)
        jacobians = matrices.Factored(norm, single(sigma), scalars, c, q.copy(), q)

    def flow(at):
        # A step of zero sets the estimates to P / r, where the Jacobian is the exact one.
        out = np.zeros((n, d))
        edges.linearize(graph, at, z, sigma, np.zeros((n, d), single), q, jacobians, out)
        return out

    direction, h = rng.normal(size=(n, d)).astype(single), 1e-7
    step = h * direction.astype(float)
    expected = (flow(x + step) - flow(x - step)) / (2 * h)
    flow(x)
    found = np.zeros((n, d), single)
    matrices.product(width_of(d), tails, heads, masses, jacobians, direction, found)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert np.abs(expected).max() > 1
