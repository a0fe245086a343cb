"""Network lasso: house prices against one global model, and speed against two yardsticks.

houses    Sacramento sales, predicted on held-out rows. Needs --houses FILE.
scale     200,000 nodes with 5 coefficients, beside convex clustering on the same graph.
clarabel  10,000 nodes, beside Clarabel through CVXPY.
"""

import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import bench
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold

from distsolve import ClusterCountWarning, ConvexClustering, Graph, NetworkLasso
from storage.tables.points import open_points

PARTS = ("houses", "scale", "clarabel")
HOUSE_COLUMNS = ["beds", "baths", "sq__ft", "price", "latitude", "longitude"]
HELD_OUT, HOUSE_NEIGHBORS = 200, 5
HOUSE_GAMMAS, HOUSE_RIDGES = (0.1, 0.3, 1.0, 3.0, 10.0), (0.01, 0.1, 1.0)
GLOBAL_RIDGES = np.geomspace(1e-2, 1e3, 11)
# Choosing among settings needs far fewer digits than the fit that is reported.
CHOOSING_TOL = 1e-3
COEFFICIENTS, NOISE, RIDGE = 5, 0.3, 0.01


@dataclass(frozen=True)
class Regions:
    """Nodes on two shells. Each half of a shell has its own model, and each node one sample."""

    places: NDArray
    features: NDArray
    targets: NDArray
    graph: Graph

    @classmethod
    def of(cls, n: int) -> "Regions":
        (places, shells), rng = bench.shuffled("shells", n), np.random.default_rng(0)
        models = rng.normal(size=(4, COEFFICIENTS))[2 * shells + (places[:, 0] > 0)]
        features = rng.normal(size=(n, COEFFICIENTS))
        targets = (features * models).sum(axis=1) + NOISE * rng.normal(size=n)
        return cls(places, features, targets, bench.neighbor_graph(places))

    def fit(self, gamma: float, intercept: bool) -> NetworkLasso:
        model = NetworkLasso(gamma, RIDGE, intercept, tol=bench.TOL)
        return model.fit(self.features, self.targets, self.graph, coordinates=self.places)


def incidence(graph: Graph) -> sparse.csr_array:
    edges = np.asarray(graph.edges)
    entries = np.tile([1.0, -1.0], len(edges)), edges.ravel(), np.arange(0, edges.size + 1, 2)
    return sparse.csr_array(entries, (len(edges), graph.n_nodes))


def design(model: NetworkLasso, features: NDArray) -> tuple[NDArray, NDArray]:
    """The features with any column of ones, and each column's ridge."""
    a = np.hstack([features, np.ones((len(features), int(model.fit_intercept)))])
    return a, model.ridge * (np.arange(a.shape[1]) < features.shape[1])


def verified_gap(model: NetworkLasso, features: NDArray, y: NDArray) -> float:
    """The relative duality gap with one sample a node, computed with none of the solver's code."""
    (a, ridges), differences = design(model, features), incidence(model.graph_)
    x, dual = np.asarray(model.result_.centroids), np.asarray(model.result_.dual)
    radii, lengths = model.gamma * np.asarray(model.graph_.weights), np.linalg.norm(dual, axis=1)
    shrink = np.divide(radii, lengths, out=np.ones_like(radii), where=lengths > radii)
    flow = differences.T @ (dual * shrink[:, None])

    def loss(x: NDArray) -> float:
        return (((a * x).sum(axis=1) - y) ** 2).sum() / 2 + (x**2 @ ridges).sum() / 2

    hessians = a[:, :, None] * a[:, None, :] + np.diag(ridges)
    best = np.linalg.solve(hessians, (a * y[:, None] - flow)[:, :, None])[:, :, 0]
    primal = loss(x) + radii @ np.linalg.norm(differences @ x, axis=1)
    return float(1 - (loss(best) + (flow * best).sum()) / primal)


def standardised(table: NDArray, train: NDArray) -> tuple[NDArray, NDArray]:
    """Features and prices, scaled by the training rows. A missing value, 0, becomes the mean."""
    values = np.where(table[:, :4] == 0, np.nan, table[:, :4])
    values = (values - np.nanmean(values[train], axis=0)) / np.nanstd(values[train], axis=0)
    values = np.nan_to_num(values)
    return values[:, :3], values[:, 3]


def house_error(model: NetworkLasso, table: NDArray, train: NDArray, test: NDArray) -> float:
    (X, y), places = standardised(table, train), table[:, 4:]
    model.fit(X[train], y[train], coordinates=places[train])
    return float(np.mean((model.predict(X[test], coordinates=places[test]) - y[test]) ** 2))


def chosen_model(table: NDArray, train: NDArray, quick: bool) -> NetworkLasso:
    """The settings with the least error in cross-validation on the training rows."""
    folds = [(train[i], train[j]) for i, j in KFold(2 if quick else 5).split(train)]
    grid = (
        product(HOUSE_GAMMAS[1:3], HOUSE_RIDGES[:1])
        if quick
        else product(HOUSE_GAMMAS, HOUSE_RIDGES)
    )
    models = [NetworkLasso(*each, n_neighbors=HOUSE_NEIGHBORS, tol=CHOOSING_TOL) for each in grid]
    best = min(models, key=lambda model: sum(house_error(model, table, *fold) for fold in folds))
    return best.set_params(tol=bench.TOL)


def houses(report: bench.Report, path: Path, splits: int, quick: bool) -> None:
    table, errors, gaps = open_points(path, columns=HOUSE_COLUMNS).read_all(), [], []
    for seed in range(splits):
        test, train = np.split(np.random.default_rng(seed).permutation(len(table)), [HELD_OUT])
        (X, y), model = standardised(table, train), chosen_model(table, train, quick)
        ours = house_error(model, table, train, test)
        ridge = RidgeCV(GLOBAL_RIDGES).fit(X[train], y[train])
        errors.append((ours, float(np.mean((ridge.predict(X[test]) - y[test]) ** 2))))
        gaps.append(verified_gap(model, X[train], y[train]))
        row = {"split": seed, "gamma": model.gamma, "ridge": model.ridge}
        row |= {"models": model.n_clusters_, "network lasso": ours, "global ridge": errors[-1][1]}
        row |= {"the mean": float(np.mean(y[test] ** 2))}
        report.add("House prices: mean squared error on held-out rows, standardised", row)
    ours, theirs = np.transpose(errors)
    report.check("houses: mean error, beside global ridge's", ours.mean(), "≤", theirs.mean())
    report.check(f"houses: splits won, of {splits}", int((ours < theirs).sum()))
    report.check("houses: greatest verified gap", max(gaps), "≤", bench.TOL)


def scale(report: bench.Report, n: int, gammas: list[float], intercept: bool) -> None:
    data, checks = Regions.of(n), []
    for gamma in gammas:
        seconds, model = bench.timed(lambda gamma=gamma: data.fit(gamma, intercept))
        with warnings.catch_warnings(action="ignore", category=ClusterCountWarning):
            like = ConvexClustering(n_clusters=model.n_clusters_).fit(data.places, data.graph)
        cold = ConvexClustering(like.gamma_, tol=bench.TOL)
        theirs, _ = bench.timed(lambda cold=cold, like=like: cold.fit(data.places, like.graph_))
        row = {"gamma": gamma, "clusters": model.n_clusters_, "seconds": seconds}
        row |= {"convex gamma": cold.gamma_, "convex clusters": cold.n_clusters_}
        report.add(f"{n:,} nodes, beside convex clustering", row | {"convex seconds": theirs})
        gap = verified_gap(model, data.features, data.targets)
        gap = max(gap, bench.verified_gap(data.places, cold.result_))
        checks.append(
            (f"scale, gamma {gamma:g}: time over convex clustering's", seconds / theirs, 5)
        )
        checks.append((f"scale, gamma {gamma:g}: greater verified gap", gap, bench.TOL))
    for what, value, most in checks:
        report.check(what, value, "≤", most)


# Clarabel is stopped after this long. Its objective then shows how far it had come.
CLARABEL_SECONDS = 60.0


def clarabel_solve(model: NetworkLasso, data: Regions) -> tuple[float, float]:
    """Clarabel's own time, without CVXPY's, and its objective. It is asked for our gap."""
    import cvxpy as cp

    a, ridges = design(model, data.features)
    x = cp.Variable(a.shape)
    loss = cp.sum_squares(cp.sum(cp.multiply(a, x), axis=1) - data.targets) / 2
    loss += model.ridge / 2 * cp.sum_squares(x[:, : np.count_nonzero(ridges)])
    jumps = cp.norm(incidence(data.graph) @ x, axis=1)
    problem = cp.Problem(cp.Minimize(loss + model.gamma * np.asarray(data.graph.weights) @ jumps))
    with warnings.catch_warnings(action="ignore"):
        limits = {"tol_gap_rel": bench.TOL, "tol_feas": bench.TOL, "time_limit": CLARABEL_SECONDS}
        problem.solve(cp.CLARABEL, **limits)
    return problem.solver_stats.solve_time, float(problem.value)


def clarabel(report: bench.Report, n: int, gammas: list[float], intercept: bool) -> None:
    data, checks = Regions.of(n), []
    for gamma in gammas:
        seconds, model = bench.timed(lambda gamma=gamma: data.fit(gamma, intercept))
        theirs, objective = clarabel_solve(model, data)
        row = {"gamma": gamma, "clusters": model.n_clusters_, "seconds": seconds}
        row |= {
            "Clarabel seconds": theirs,
            "its objective over ours, less 1": objective / model.objective_ - 1,
        }
        report.add(f"{n:,} nodes, beside Clarabel", row)
        gap = verified_gap(model, data.features, data.targets)
        checks.append((f"Clarabel, gamma {gamma:g}: its time over ours", theirs / seconds, "≥", 10))
        checks.append((f"Clarabel, gamma {gamma:g}: our verified gap", gap, "≤", bench.TOL))
    for check in checks:
        report.check(*check)


def main() -> None:
    parser = bench.argument_parser(__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, help="(default: all that can run)")
    add("--houses", type=Path, metavar="FILE", help=f"CSV with {', '.join(HOUSE_COLUMNS)}")
    add("--splits", type=int, default=10, help="of the houses (default: %(default)s)")
    add("--gammas", type=float, nargs="+", default=[1.0, 100.0], help="of the benchmarks")
    add("--n", type=int, help="their number of nodes (default: 200,000 and 10,000)")
    add("--intercept", action="store_true", help="give their models a sixth coefficient")
    args = parser.parse_args()
    parts = args.parts or PARTS[args.houses is None :]
    if "houses" in parts and args.houses is None:
        parser.error("the houses part needs --houses FILE")

    report, gammas = bench.Report(args.json, args.quick), args.gammas[: 1 if args.quick else None]
    if "houses" in parts:
        houses(report, args.houses, 1 if args.quick else args.splits, args.quick)
    if not args.quick and {"scale", "clarabel"} & set(parts):
        few = Regions.of(bench.WARM_UP_POINTS)
        bench.warm_up(few.places)
        for gamma in gammas:
            few.fit(gamma, args.intercept)
    if "scale" in parts:
        scale(report, args.n or (300 if args.quick else 200_000), gammas, args.intercept)
    if "clarabel" in parts:
        clarabel(report, args.n or (100 if args.quick else 10_000), gammas, args.intercept)


if __name__ == "__main__":
    main()
