"""Splitting the variables into independent blocks, and putting the blocks' answers together."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distsolve._kernels.vectors import Doubles
from distsolve._linalg.grouping import Indices
from distsolve._linalg.proximal_point import Bounds
from distsolve._models.graphical_lasso.component import Solution, solve_block
from distsolve._models.graphical_lasso.packing import diagonals
from distsolve._models.graphical_lasso.penalties import Coupling

if TYPE_CHECKING:
    from distributed import Client

# Up to this many variables, a solve's time is mostly Python's, so small blocks are solved together.
BUNDLE = 48


def components(covariances: Doubles, coupling: Coupling) -> Indices:
    """Each variable's connected component in the optimal precisions.

    They can be block diagonal exactly when each entry of S between blocks is a subgradient of the
    penalty at zero, which is when the prox takes it to zero.
    """
    classes, d, _ = covariances.shape
    rows, columns = np.nonzero(np.tril((np.abs(covariances) > coupling.l1).any(axis=0), -1))
    if len(rows):
        entries = covariances[:, rows, columns].T.ravel()
        shrunk = coupling.on(len(rows), classes).prox(entries, np.ones(len(rows)))
        linked = shrunk.reshape(-1, classes).any(axis=1)
        rows, columns = rows[linked], columns[linked]
    links = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(d, d))
    return connected_components(links, directed=False)[1]


def blocks_of(labels: Indices) -> list[Indices]:
    """The variables of each solve, largest first. A variable on its own needs none."""
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    blocks: list[Indices] = []
    for own in sorted((own for own in members if len(own) > 1), key=len, reverse=True):
        if blocks and len(blocks[-1]) + len(own) <= BUNDLE:
            own = np.concatenate([blocks.pop(), own])
        blocks.append(own)
    return blocks


def relative_gap(solution: Solution) -> float:
    """The objective may have either sign, and its size counts as at least 1."""
    return Bounds(solution.objective, solution.lower, max(abs(solution.objective), 1.0)).gap


def solve_screened(
    covariances: Doubles, coupling: Coupling, tol: float, most_steps: int, client: "Client | None"
) -> Solution:
    blocks = blocks_of(components(covariances, coupling))

    def solve(block_tol: float) -> Solution:
        work = partial(solve_block, coupling=coupling, tol=block_tol, most_steps=most_steps)
        parts = (covariances.take(own, axis=1).take(own, axis=2) for own in blocks)
        if client is None:
            return _assembled(covariances, blocks, [work(part) for part in parts])
        futures = [client.submit(work, part, pure=False) for part in parts]
        return _assembled(covariances, blocks, client.gather(futures))

    solution = solve(tol)
    # A block cannot know that the terms of the whole objective will nearly cancel.
    size = diagonals(covariances).size
    if relative_gap(solution) > tol and solution.objective - solution.lower <= tol * size:
        finer = solve(tol * max(abs(solution.objective), 1.0) / (2 * size))
        return min(solution, finer, key=relative_gap)
    return solution


def _assembled(covariances: Doubles, blocks: list[Indices], parts: list[Solution]) -> Solution:
    variances, each = diagonals(covariances), np.arange(covariances.shape[1])
    precisions, fitted = np.zeros(covariances.shape), np.zeros(covariances.shape)
    precisions[:, each, each], fitted[:, each, each] = 1 / variances, variances
    alone = np.ones(len(each), bool)
    for own, part in zip(blocks, parts, strict=True):
        place = slice(None), own[:, None], own
        precisions[place], fitted[place], alone[own] = part.precisions, part.covariances, False
    exact = float((1 + np.log(variances[:, alone])).sum())
    return Solution(
        precisions,
        fitted,
        exact + sum(part.objective for part in parts),
        exact + sum(part.lower for part in parts),
        max((part.steps for part in parts), default=0),
    )
