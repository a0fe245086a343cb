"""The solvers' passes over a block's edges: incidence product, prox and adjoint, fused.

B is the incidence operator, so (BX)_e = x_tail − x_head. Z is the dual, v = Z + σBX, and P is v
projected on each edge's ball. Rows of x from n on are ghosts. Sums count a cut edge as a half,
since two blocks hold it. What a kernel adds to a ghost's row of `flow` is never read.
"""

import numpy as np
from numpy.typing import NDArray

from distsolve._kernels.matrices import Jacobians, store
from distsolve._kernels.penalties import Norm, estimate, factor, project, value
from distsolve._kernels.vectors import Doubles, Singles, Width, add_flow, batch, dot, loop, vector
from graphs.partition.subgraph import Nodes

# The norm, the width, the number of own nodes, and each edge's tail, head and weight, then γ.
Edges = tuple[Norm, Width, int, Nodes, Nodes, Doubles, float]


@loop
def linearize(
    edges: Edges,
    x: Doubles,
    z: Doubles,
    sigma: float,
    step: Singles,
    estimates: Singles,
    jacobians: Jacobians,
    flow: Doubles,
) -> tuple[float, float]:
    """Add BᵀP to `flow`, store σW, and return ⟨P, BX⟩ and ‖P − Z‖² / σ.

    Unless `step` is empty, x has just moved by it, and the estimates q of P / r follow first.
    """
    norm, width, n, tails, heads, weights, gamma = edges
    v, b, p = vector(width, np.float64), vector(width, np.float64), vector(width, np.float64)
    q, u = vector(width, np.float64), vector(width, np.float64)
    jumps, duals, pushes, guesses = batch(width), batch(width), batch(width), batch(width)
    radii, shares = batch((0,)), batch((0,))
    aligned = moved = 0.0
    for first in range(0, len(tails), jumps.shape[1]):
        count, start = min(jumps.shape[1], len(tails) - first), np.uint32(first)
        for lane in range(count):
            e = np.uint32(start + lane)
            i, j = tails[e], heads[e]
            radii[0, lane], shares[0, lane] = gamma * weights[e], 1.0 if j < n else 0.5
            for k in range(len(v)):
                jumps[k, lane] = x[i, k] - x[j, k]
                duals[k, lane], guesses[k, lane] = z[e, k], estimates[e, k]
                if len(step):
                    pushes[k, lane] = step[i, k] - step[j, k]

        for lane in range(count if len(step) else 0):
            for k in range(len(v)):
                b[k], q[k] = sigma * pushes[k, lane], guesses[k, lane]
                v[k] = duals[k, lane] + sigma * jumps[k, lane] - b[k]
            estimate(norm, v, radii[0, lane], b, q, p, u)
            for k in range(len(v)):
                guesses[k, lane] = q[k]

        # From here, `duals` holds P, `pushes` holds u, and `radii` holds c.
        for lane in range(count):
            for k in range(len(v)):
                v[k], q[k] = duals[k, lane] + sigma * jumps[k, lane], guesses[k, lane]
            project(norm, v, radii[0, lane], p)
            radii[0, lane] = factor(norm, v, radii[0, lane], p, q, u)
            for k in range(len(v)):
                aligned += shares[0, lane] * p[k] * jumps[k, lane]
                moved += shares[0, lane] * (p[k] - duals[k, lane]) ** 2
                duals[k, lane], pushes[k, lane] = p[k], u[k]

        for lane in range(count):
            e = np.uint32(start + lane)
            i, j = tails[e], heads[e]
            for k in range(len(v)):
                p[k], u[k], q[k] = duals[k, lane], pushes[k, lane], guesses[k, lane]
                estimates[e, k] = q[k]
            add_flow(flow, i, j, p)
            store(jacobians, e, norm, sigma, radii[0, lane], u, q, v, b)
    return aligned, moved / sigma


@loop
def update_dual(
    edges: Edges,
    x: Doubles,
    z: Doubles,
    lead: Doubles,
    sigma: float,
    sigmas: Singles,
    relaxation: float,
    momentum: float,
    fused_within: float,
    fused: NDArray[np.bool_],
    flow: Doubles,
) -> float:
    """A projected step of the dual, from Y = `lead`, which may be Z itself.

    With P the projection of Y + σBX and Δ = P − Z, set Z to Z + relaxation Δ and Y to
    Z + momentum Δ, and add BᵀY to `flow`. Unless `sigmas` is empty, it gives each edge its own σ.
    An edge is `fused` if the vector projected was within about `fused_within` times its radius.
    Returns ⟨Y − P, Δ⟩, which is positive when momentum has overshot.
    """
    norm, width, n, tails, heads, weights, gamma = edges
    v, p = vector(width, np.float64), vector(width, np.float64)
    overshoot = 0.0
    for e in range(len(tails)):
        i, j = tails[e], heads[e]
        length = sigmas[e] if len(sigmas) else sigma
        for k in range(len(v)):
            v[k] = lead[e, k] + length * (x[i, k] - x[j, k])
        r = gamma * weights[e]
        fused[e] = project(norm, v, r, p)
        if fused_within > 1:
            for k in range(len(v)):
                v[k] -= p[k]
            fused[e] = dot(v, v) <= ((fused_within - 1) * r) ** 2
        against = 0.0
        for k in range(len(v)):
            change = p[k] - z[e, k]
            against += (lead[e, k] - p[k]) * change
            p[k] = p[k] if relaxation == 1 else z[e, k] + relaxation * change
            v[k] = p[k] + momentum * change
        # One array a loop, or the compiler must suspect overlaps and forgo SIMD on wide rows.
        for k in range(len(v)):
            lead[e, k] = v[k]
        for k in range(len(v)):
            z[e, k] = p[k]
        add_flow(flow, i, j, v)
        overshoot += against if j < n else 0.5 * against
    return overshoot


@loop
def measure(edges: Edges, x: Doubles, z: Doubles, flow: Doubles) -> tuple[float, float]:
    """Add BᵀZ to `flow`, and return the penalty and its excess over ⟨Z, BX⟩."""
    norm, width, n, tails, heads, weights, gamma = edges
    jump, dual = vector(width, np.float64), vector(width, np.float64)
    penalty = excess = 0.0
    for e in range(len(tails)):
        i, j = tails[e], heads[e]
        for k in range(len(jump)):
            jump[k], dual[k] = x[i, k] - x[j, k], z[e, k]
        add_flow(flow, i, j, dual)
        share, term = 1.0 if j < n else 0.5, gamma * weights[e] * value(norm, jump)
        penalty += share * term
        excess += share * (term - dot(dual, jump))
    return penalty, excess


@loop
def kkt_terms(
    edges: Edges, x: Doubles, z: Doubles, unit: float
) -> tuple[float, float, float, float]:
    """‖U‖², ‖BX − U‖², ‖U − prox(U + Z)‖² and Z's distance from its balls, for U = prox(BX + Z).

    Z and the radii are multiplied by `unit` first.
    """
    norm, width, n, tails, heads, weights, gamma = edges
    v, p, u = vector(width, np.float64), vector(width, np.float64), vector(width, np.float64)
    size = primal = optimality = outside = 0.0
    for e in range(len(tails)):
        i, j, r = tails[e], heads[e], unit * gamma * weights[e]
        share = 1.0 if j < n else 0.5
        # Each residual is Z less the projection of Z + u, for u = BX, U and 0 in turn.
        for k in range(len(v)):
            u[k] = x[i, k] - x[j, k]
        for turn in range(3):
            for k in range(len(v)):
                v[k] = u[k] + unit * z[e, k]
            project(norm, v, r, p)
            for k in range(len(v)):
                u[k] = v[k] - p[k] if turn == 0 else 0.0
                p[k] -= unit * z[e, k]
            if turn == 0:
                size += share * dot(u, u)
                primal += share * dot(p, p)
            elif turn == 1:
                optimality += share * dot(p, p)
            else:
                outside += share * np.sqrt(dot(p, p))
    return size, primal, optimality, outside


@loop
def find_slack(edges: Edges, z: Doubles, margin: float, slack: NDArray[np.bool_]) -> None:
    """Mark the edges whose dual lies within `margin` times their radius."""
    norm, width, _, _, _, weights, gamma = edges
    v, p = vector(width, np.float64), vector(width, np.float64)
    for e in range(len(slack)):
        for k in range(len(v)):
            v[k] = z[e, k]
        slack[e] = project(norm, v, margin * gamma * weights[e], p)


@loop
def jump_lengths(edges: Edges, x: Doubles, out: Doubles) -> None:
    """The norm of each row of BX."""
    norm, width, _, tails, heads, _, _ = edges
    jump = vector(width, np.float64)
    for e in range(len(tails)):
        for k in range(len(jump)):
            jump[k] = x[tails[e], k] - x[heads[e], k]
        out[e] = value(norm, jump)
