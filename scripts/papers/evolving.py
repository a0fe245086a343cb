"""Evolving data: the speed of an exact update, and how β changes a solution's sensitivity.

python scripts/papers/evolving.py [--only speed robustness] [--n 200000]
"""

import copy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_iris, make_moons
from sklearn.metrics import adjusted_rand_score

import distsolve
from distsolve import EvolvingClustering, EvolvingNetworkLasso, Graph

# Timing, tables and the independent certificate are shared with the benchmarks.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))
import bench

GAMMAS, FUSED = (0.5, 5.0), 50.0
MOVED_SHARE = 0.01
# The deviation of each coordinate's move, in median lengths of an edge. After a tiny one, the old
# solution may still be within the tolerance.
TINY, SLIGHT, LARGE = 0.1, 0.3, 1.0
# The paper's noise, and its ridge, which halving the whole objective leaves as it is.
NOISE, RIDGE = 0.1, 5.0
# For each s, a β that lets every entry of the shift be about this large.
ENTRY_SHIFTS = (0.0, 0.03, 0.1, 0.3, 1.0)
# Distances between solutions need a finer gap than their objectives do.
FINE = 1e-8


def speed(report: bench.Report, n: int, repeats: int) -> None:
    points, _ = bench.shuffled("shells", n)
    bench.warm_up(points)
    rng, graph = np.random.default_rng(0), bench.neighbor_graph(points)
    rows = rng.choice(n, int(MOVED_SHARE * n), replace=False)
    spacing = np.median(np.linalg.norm(np.subtract(*points[graph.edges.T]), axis=1))
    moves, ratios, gaps = spacing * rng.normal(size=(len(rows), 3)), {}, []
    for gamma in (*GAMMAS, FUSED):
        settings: dict[str, Any] = {"n_neighbors": bench.NEIGHBORS, "phi": bench.PHI}
        first = EvolvingClustering(gamma, **settings).fit(points)
        same = [(size, first.graph_) for size in (TINY, SLIGHT, LARGE)]
        for size, given in (*same, (SLIGHT, None)):
            later = points.copy()
            later[rows] += size * moves
            fit = partial(distsolve.ConvexClustering(gamma, **settings).fit, later, graph=given)
            cold_seconds, cold = bench.timed(fit, repeats)
            seconds, model = bench.timed(partial(updated, first, later, given), repeats)
            gaps.append(bench.verified_gap(later, model.result_))
            ratios[gamma, size, given is None] = cold_seconds / seconds
            row = {"γ": gamma, "move": size, "graph": "rebuilt" if given is None else "same"}
            row |= {"clusters": model.n_clusters_, "stale gap": model.stale_gap_}
            row |= {"fit, s": cold_seconds, "update, s": seconds, "ratio": cold_seconds / seconds}
            row |= {"fit, steps": cold.n_iter_, "update, steps": model.n_iter_}
            report.add(f"Updates of {n:,} points", row)
    for gamma in GAMMAS:
        report.check(f"γ = {gamma:g}, fit over update", ratios[gamma, SLIGHT, False], "≥", 3)
    report.check("largest verified gap", max(gaps), "≤", bench.TOL)


def updated(model: EvolvingClustering, points: NDArray, graph: Graph | None) -> EvolvingClustering:
    return copy.copy(model).update(points, graph)


def flow(model: Any) -> NDArray:
    """BᵀZ."""
    (tails, heads), n = model.graph_.edges.T, len(model.labels_)
    sums = (np.bincount(tails, z, n) - np.bincount(heads, z, n) for z in model.result_.dual.T)
    return np.column_stack(list(sums))


def clustering(data: NDArray, graph: Graph, **settings: Any) -> tuple[Any, NDArray]:
    """The fitted model, and the paper's X, at which the plain loss's gradient is −BᵀZ."""
    model = EvolvingClustering(**settings).fit(data, graph)
    return model, data - flow(model)


def regression(y: NDArray, data: NDArray, graph: Graph, **settings: Any) -> tuple[Any, NDArray]:
    model = EvolvingNetworkLasso(ridge=RIDGE, fit_intercept=False, **settings).fit(data, y, graph)
    hessians = data[:, :, None] * data[:, None, :] + RIDGE * np.eye(data.shape[1])
    return model, np.linalg.solve(hessians, (y[:, None] * data - flow(model))[..., None])[..., 0]


def robustness(report: bench.Report, draws: int, norms: tuple[float, ...]) -> None:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 2))
    y = np.where(features[:, 0] > 0, 2, -1) * features[:, 1] + NOISE * rng.normal(size=300)
    sets: dict[str, tuple[NDArray, int, float, Callable[..., tuple[Any, NDArray]]]] = {
        "iris": (load_iris().data, 10, 2.0, clustering),
        "moons": (make_moons(373, noise=0.08, random_state=0)[0], 10, 5.0, clustering),
        "ridge": (features, 5, 2.0, partial(regression, y)),
    }
    for name, (data, k, gamma, fit) in sets.items():
        graph = distsolve.knn_graph(data, n_neighbors=k)
        noisy = data + NOISE * rng.normal(size=(draws, *data.shape))
        for s in norms:
            for shift in ENTRY_SHIFTS:
                beta = shift * data.size ** (1 - 1 / s)
                solve = partial(fit, graph=graph, gamma=gamma, beta=beta, s=s, tol=FINE)
                (old, old_x), figures = solve(data), []
                for new, new_x in map(solve, noisy):
                    fused = new.result_.centroids - old.result_.centroids
                    moves = new_x - old_x, fused, flow(new) - flow(old)
                    agreement = adjusted_rand_score(old.labels_, new.labels_)
                    figures.append([*((move**2).sum() for move in moves), agreement])
                names = "paper's X", "fused X", "BᵀZ", "adjusted Rand"
                row = {"data": name, "s": f"{s:g}", "β": beta, "clusters": old.n_clusters_}
                row |= dict(zip(names, np.mean(figures, axis=0).tolist(), strict=True))
                report.add("Squared distance between the solutions before and after noise", row)


def main() -> None:
    parser, parts = bench.argument_parser(__doc__), ["speed", "robustness"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--n", type=int, default=200_000, help="points in the test of speed")
    parser.add_argument("--repeats", type=int, default=3, help="timings to take the median of")
    arguments = parser.parse_args()
    report, quick = bench.Report(arguments.json, arguments.quick), arguments.quick
    if "robustness" in arguments.only:
        robustness(report, *((1, (1,)) if quick else (5, (1, 2, np.inf))))
    if "speed" in arguments.only:
        speed(report, *((1000, 1) if quick else (arguments.n, arguments.repeats)))


if __name__ == "__main__":
    main()
