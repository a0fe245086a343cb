"""The network trimmed lasso: the experiments of Yagishita and Gotoh, and two large problems.

The paper does not give its regression data or its signal, so those here are drawn like them.
"""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import load_iris, load_wine, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import distsolve
from distsolve import Graph, NetworkLasso, NetworkTrimmedLasso, Result, TrimmedClustering

# Timing, tables and the independent certificate are shared with the benchmarks.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))
from bench import Report, argument_parser, timed

NOISE, JUMPS, SHORTEST = 0.2, 5, 10
# A jump is found if a cut lies within this many samples of it.
NEAR = 3
# The paper lowers K by 100 at a time. This takes a fifth as long.
CUT_STEP = 500
PAPER_RHO, PAPER_TOL, PAPER_STEPS = 1e4, 1e-5, 1000
# Table 3: each set, its first K, and the index for uniform weights, w¹, w² and the trimmed model.
TABLE_3 = {
    "iris": (load_iris, 11_000, (0.0015, 0.5681, 0.5681, 0.5778)),
    "wine": (load_wine, 15_500, (0.0, 0.7577, 0.7994, 0.8260)),
}


def complete(n: int) -> Graph:
    return Graph(np.column_stack(np.triu_indices(n, 1)))


def chain(n: int, weights: NDArray | None = None) -> Graph:
    return Graph(np.c_[0 : n - 1, 1:n], weights)


def between(graph: Graph, labels: NDArray) -> int:
    tails, heads = labels[np.asarray(graph.edges).T]
    return int((tails != heads).sum())


def best_index(path: Iterable[Result], truth: NDArray) -> float:
    return max(float(adjusted_rand_score(truth, step.labels)) for step in path)


def regressions(report: Report, quick: bool) -> None:
    n, rng = 30 if quick else 100, np.random.default_rng(0)
    graph, truth = complete(n), np.arange(n) % 2
    cuts = range(len(graph.edges) * 10 // 11, -1, -100 if quick else -50)
    gammas = 1e-3 * 1.2 ** np.arange(0, 50, 10 if quick else 1)
    sets = {
        "different slopes": ([1, -1], [1, -1], "recovered"),
        "like slopes": ([1, 1.2], [0.5, -0.5], "partly; better from a convex start"),
    }
    for name, (slopes, intercepts, paper) in sets.items():
        X = rng.uniform(-0.5, 1.5, (n, 1))
        y = np.take(slopes, truth) * X[:, 0] + np.take(intercepts, truth) + rng.normal(0, 0.1, n)
        row = {"data": name}
        row["network lasso"] = best_index(NetworkLasso().path(X, y, graph, gammas=gammas), truth)
        for init in ("data", "convex"):
            path = NetworkTrimmedLasso(init=init).path(X, y, graph, n_cuts=cuts)
            row[f"trimmed, from {init}"] = best_index(path, truth)
        model = NetworkTrimmedLasso(between(graph, truth)).fit(X, y, graph)
        row["trimmed, true K"] = best_index([model.result_], truth)
        report.add("Two regressions: best adjusted Rand index", row | {"paper's trimmed": paper})


def steps(n: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    """A signal with jumps of 0.5 to 2 at random places, a noisy copy, and those places."""
    rng = np.random.default_rng(seed)
    places = np.sort(rng.integers(0, n - (JUMPS + 1) * SHORTEST, JUMPS))
    places += SHORTEST * np.arange(1, JUMPS + 1)
    levels = np.r_[0, np.cumsum(rng.choice([-1, 1], JUMPS) * rng.uniform(0.5, 2, JUMPS))]
    clean = levels[np.searchsorted(places, np.arange(n), "right")]
    return clean, clean + rng.normal(0, NOISE, n), places


def jumps_found(labels: NDArray, places: NDArray) -> int:
    cuts = np.flatnonzero(np.diff(labels)) + 1
    return int((np.abs(cuts[:, None] - places) <= NEAR).any(axis=0).sum())


def least_loss(signal: NDArray) -> float:
    """The true minimum with JUMPS cuts, by dynamic programming."""
    sums, ends = np.r_[0, signal.cumsum()], np.arange(len(signal) + 1)
    lengths = ends - ends[:, None]
    costs = np.where(lengths > 0, -((sums - sums[:, None]) ** 2) / lengths.clip(1), np.inf)
    best = costs[0]
    for _ in range(JUMPS):
        best = (best[:, None] + costs).min(axis=0)
    return float(signal @ signal + best[-1]) / 2


def signals(report: Report, quick: bool) -> None:
    n, count, title = 1000, 2 if quick else 100, "Piecewise constant signal"
    clean, noisy, places = steps(n, 0)
    weights, gammas = np.exp(-0.5 * np.diff(noisy) ** 2), 1e-3 * 1.2 ** np.arange(100)
    path = list(distsolve.solve_path(noisy, chain(n, weights), gammas[:: 10 if quick else 1]))

    def error(result: Result) -> float:
        return float(np.linalg.norm(result.centroids[:, 0] - clean))

    fits = {
        "convex, least error": min(path, key=error),
        "convex, first with at most 5 cuts": next(r for r in path if r.n_clusters <= JUMPS + 1),
        "trimmed": TrimmedClustering(JUMPS).fit(noisy[:, None], graph=chain(n)).result_,
    }
    for name, fit in fits.items():
        row = {"fit": name, "cuts": fit.n_clusters - 1, "error": error(fit)}
        report.add(title, row | {"jumps found": jumps_found(fit.labels, places)})
    found = optimal = 0
    for _, noisy, places in (steps(n, seed) for seed in range(count)):
        model = TrimmedClustering(JUMPS).fit(noisy[:, None], graph=chain(n))
        found += jumps_found(model.labels_, places) == JUMPS
        optimal += bool(model.objective_ <= least_loss(noisy) * (1 + model.tol))
    report.check("jumps found in the first signal", jumps_found(fit.labels, steps(n, 0)[2]), "=", 5)
    report.check(f"of {count} signals, all five jumps found", found)
    report.check(f"of {count} signals, the global minimum found", optimal)


def real_sets(report: Report, quick: bool) -> None:
    for name, (load, first, paper) in list(TABLE_3.items())[: 1 if quick else None]:
        X, truth = load(return_X_y=True)
        X, n = scale(X[:, :2] if quick else X), len(X)
        graphs = {"convex, uniform": complete(n)}
        for label, share in (("convex, w¹", 2), ("convex, w²", 10)):
            graphs[label] = distsolve.knn_graph(X, n_neighbors=math.ceil(n / share), phi=0.5)
        gammas = 1e-3 * 2.0 ** np.arange(0, 50, 10 if quick else 1)
        paths = {label: distsolve.solve_path(X, graph, gammas) for label, graph in graphs.items()}
        cuts = range(first, -1, -4000 if quick else -CUT_STEP)
        paths["trimmed"] = TrimmedClustering().path(X, complete(n), n_cuts=cuts)
        for (label, path), theirs in zip(paths.items(), paper, strict=True):
            row = {"data": name, "model": label, "ours": f"{best_index(path, truth):.4f}"}
            report.add("Table 3: best adjusted Rand index", row | {"paper": f"{theirs:.4f}"})


def papers_path(points: NDArray, cuts: Iterable[int]) -> Iterator[tuple[int, NDArray, NDArray]]:
    """The paper's Algorithms 1 and 3 on the complete graph, with its ρ and its stopping rule.

    Yields each K, with the centroids and the labels. γ is so large that no uncut edge has a jump.
    """
    (n, d), ends = points.shape, np.array(np.triu_indices(len(points), 1))
    m, rows, x = ends.shape[1], np.arange(ends.shape[1]), points
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], m), (np.tile(rows, 2), ends.ravel())))
    norm, adjoint = np.linalg.norm, incidence.T.tocsr()
    for count in cuts:
        y, jumps = np.zeros((m, d)), incidence @ x
        for _ in range(PAPER_STEPS):
            z = jumps - y / PAPER_RHO
            fused = np.argpartition(np.einsum("ij,ij->i", z, z), m - count - 1)[: m - count]
            z[fused] = 0
            rhs = points + adjoint @ (y + PAPER_RHO * z)
            last, x = x, (rhs + PAPER_RHO * rhs.sum(axis=0)) / (1 + PAPER_RHO * n)
            jumps = incidence @ x
            y += PAPER_RHO * (z - jumps)
            feasible = norm(z - jumps) <= PAPER_TOL * ((d * m) ** 0.5 + max(norm(z), norm(jumps)))
            if feasible and norm(x - last) <= PAPER_TOL * ((d * n) ** 0.5 + norm(x)):
                break
        links = sparse.csr_array((np.ones(len(fused)), tuple(ends[:, fused])), (n, n))
        yield count, x, connected_components(links, directed=False)[1]


def papers_method(report: Report, quick: bool) -> None:
    """Table 3's last row by the paper's own method, and how far from stationary that point is."""
    for name, (load, first, paper) in list(TABLE_3.items())[: 1 if quick else None]:
        X, truth = load(return_X_y=True)
        X = scale(X[:, :2] if quick else X)
        path = papers_path(X, range(first, first - 300 if quick else 0, -100))
        cuts, x, labels = max(path, key=lambda step: adjusted_rand_score(truth, step[2]))
        means = np.array([X[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
        row: dict[str, object] = {
            "data": name,
            "index": f"{adjusted_rand_score(truth, labels):.4f}",
        }
        row |= {"paper": f"{paper[-1]:.4f}", "K": cuts, "loss": float(((x - X) ** 2).sum() / 2)}
        row["furthest centroid from its mean"] = float(
            np.linalg.norm(x - means[labels], axis=1).max()
        )
        ours = TrimmedClustering(cuts).fit(X, graph=complete(len(X)))
        report.add("Table 3 by the paper's method", row | {"our loss at that K": ours.objective_})


def large(report: Report, quick: bool) -> None:
    n, rng = 2000 if quick else 200_000, np.random.default_rng(0)
    _, noisy, places = steps(n, 0)
    where = rng.uniform(size=(n, 2))
    disc = (np.linalg.norm(where - 0.5, axis=1) < 0.3).astype(int)
    centres = [[0, 0], [8, 0], [3, 8]]
    blobs, groups = make_blobs(100 if quick else 1000, centers=centres, random_state=0)
    problems = {
        "chain": (noisy[:, None], chain(n), np.searchsorted(places, np.arange(n), "right")),
        "10 neighbours": (
            disc[:, None] + rng.normal(0, NOISE, (n, 2)),
            distsolve.knn_graph(where),
            disc,
        ),
        "complete": (blobs, complete(len(blobs)), groups),
    }
    for name, (X, graph, truth) in problems.items():
        model = TrimmedClustering(between(graph, truth))
        TrimmedClustering().fit(X[:1000], graph=chain(len(X[:1000])))
        seconds, _ = timed(lambda: model.fit(X, graph=graph))  # noqa: B023
        row = {"graph": name, "nodes": len(X), "edges": len(graph.edges), "K": model.n_cuts}
        row |= {"seconds": seconds, "index": best_index([model.result_], truth)}
        report.add("Large problems", row | {"holds": model.feasible_ and model.converged_})


EXPERIMENTS = {
    "regressions": regressions,
    "signals": signals,
    "real": real_sets,
    "fixed": papers_method,
    "large": large,
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    args = parser.parse_args()
    warnings.simplefilter("always", distsolve.ConvergenceWarning)
    report = Report(args.json, args.quick)
    for name in args.only:
        EXPERIMENTS[name](report, args.quick)


if __name__ == "__main__":
    main()
