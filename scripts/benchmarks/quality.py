"""How well the defaults cluster labelled data, given only the number of classes.

python scripts/benchmarks/quality.py [--real FILE ...] [--suite FOLDER] [--cost FILE ...]

Each FILE is an .npz file with `points`, and perhaps `labels` and `edges`. Leiden takes part if
igraph can be imported, and Genie if genieclust can. FOLDER holds pairs NAME.data.gz and
NAME.labels0.gz, at any depth, as in Gagolewski et al., "A benchmark suite for clustering
algorithms". --cost times a whole fit, in a process of its own, beside the neighbour search.
"""

import random
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import bench
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.cluster import KMeans, spectral_clustering
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import distsolve
from distsolve import ConvexClustering, Graph

OURS = "distsolve"
BISECTIONS, RESOLUTIONS = 10, (1e-3, 3.0)
# Slivers are under this share of the mean size of a class.
SLIVER = 0.125
# The classes asked of a set that has no labels.
UNLABELLED_COUNT = 10
# Mid-path, there are about this many points for each cluster.
MID_PATH_SIZE = 10


def ours(points: NDArray, k: int | None, graph: Graph | None = None, **settings: Any) -> NDArray:
    model = ConvexClustering(n_clusters=k, **settings).fit(points, graph)
    if not model.converged_:
        raise SystemExit(f"stopped at a gap of {model.gap_:.1e}")
    return model.labels_


def leiden(graph: Graph, k: int, least_share: float = 0.0) -> NDArray:
    """On the unweighted graph, with the resolution whose number of communities is nearest.

    Only those count that have this share of the mean size of a class.
    """
    import igraph

    random.seed(0)
    links, (low, high) = igraph.Graph(graph.n_nodes, np.asarray(graph.edges)), RESOLUTIONS
    found = []
    for _ in range(BISECTIONS):
        resolution = (low * high) ** 0.5
        labels = np.array(links.community_leiden("modularity", resolution=resolution).membership)
        count = (np.bincount(labels) >= least_share * len(labels) / k).sum()
        found.append((abs(count - k), labels))
        if count == k:
            break
        low, high = (resolution, high) if count < k else (low, resolution)
    return min(found, key=lambda pair: pair[0])[1]


def spectral(graph: Graph, k: int) -> NDArray:
    ends, n = np.asarray(graph.edges, np.int32).T, graph.n_nodes
    half = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (n, n))
    return spectral_clustering(half + half.T, n_clusters=k, eigen_solver="lobpcg", random_state=0)


def genie(points: NDArray, k: int) -> NDArray:
    from genieclust import Genie

    return Genie(k).fit_predict(points)


def k_means(points: NDArray, k: int) -> NDArray:
    return KMeans(k, n_init=10, random_state=0).fit_predict(points)


def scores(truth: NDArray, methods: dict[str, Callable[[], NDArray]]) -> dict[str, float]:
    """Each method's adjusted Rand index, on the points whose label is not negative."""
    absent = {
        name
        for name, module in (("Leiden", "igraph"), ("Genie", "genieclust"))
        if not find_spec(module)
    }
    with warnings.catch_warnings(action="ignore"):
        return {
            name: float(adjusted_rand_score(truth[truth >= 0], method()[truth >= 0]))
            for name, method in methods.items()
            if name.split(",")[0] not in absent
        }


def add_means(report: bench.Report, title: str, rows: Sequence[dict[str, float]]) -> None:
    for name in rows[0] if rows else ():
        row = {"method": name, "mean": float(np.mean([row[name] for row in rows]))}
        losses = sum(round(row[name], 2) > round(row[OURS], 2) for row in rows)
        report.add(f"{title}: means", row | {f"sets where it beats {OURS}": losses})


def real_sets(report: bench.Report, files: Sequence[Path]) -> None:
    rows = []
    for path in files:
        points, graph = bench.real_set(path)
        with np.load(path) as arrays:
            truth, given = np.unique(arrays["labels"], return_inverse=True)[1], "edges" in arrays
        k = int(truth.max()) + 1
        if given:
            methods = {
                "learned weights": partial(ours, points, k, graph, learn_weights=True),
                "given weights": partial(ours, points, k, graph),
                "no edges": partial(ours, points, k),
            }
        else:
            methods = {
                OURS: partial(ours, points, k),
                f"{OURS}, no count": partial(ours, points, None),
            }
            methods |= {"Genie": partial(genie, points, k), "spectral": partial(spectral, graph, k)}
        methods |= {"k-means": partial(k_means, points, k), "Leiden": partial(leiden, graph, k)}
        methods["Leiden, no slivers"] = partial(leiden, graph, k, SLIVER)
        found = scores(truth, methods)
        report.add("Own edges" if given else "Real sets", {"set": path.stem, "classes": k, **found})
        rows += [] if given else [found]
    add_means(report, "Real sets", rows)


def suite(report: bench.Report, folder: Path) -> None:
    rows = []
    for path in sorted(folder.rglob("*.data.gz"), key=lambda path: path.name):
        name, points = path.name.split(".")[0], np.loadtxt(path, ndmin=2)
        truth = np.loadtxt(path.with_name(f"{name}.labels0.gz"), dtype=int) - 1
        methods = {OURS: ours, "k-means": k_means, "Genie": genie}
        k = int(truth.max()) + 1
        rows.append(scores(truth, {name: partial(f, points, k) for name, f in methods.items()}))
        sizes = {"points": len(points), "columns": points.shape[1], "groups": k}
        report.add("Suite", {"set": name, **sizes, **rows[-1]})
    add_means(report, "Suite", rows)


def fit_cost(path: Path) -> dict[str, float]:
    with np.load(path) as arrays:
        points = arrays["points"]
        k = len(np.unique(arrays["labels"])) if "labels" in arrays else UNLABELLED_COUNT
    ours(points[: bench.WARM_UP_POINTS], k, n_blocks=2)
    row = {"fit s": bench.timed(lambda: ours(points, k))[0]}
    row["peak MB"] = bench.peak_mb(Path("/proc/self/status").read_text())
    row["knn_graph s"], graph = bench.timed(lambda: distsolve.knn_graph(points))
    row["kneighbors_graph s"] = row["mid-path solve s"] = np.nan
    if points.shape[1] > 20:
        row["kneighbors_graph s"] = bench.timed(lambda: kneighbors_graph(points, 10))[0]
    else:
        tails, heads = np.asarray(graph.edges).T
        gamma = np.median(np.linalg.norm(points[tails] - points[heads], axis=1) / graph.weights) / 4
        while (
            distsolve.solve(points, graph, gamma, tol=1e-3).n_clusters > len(points) / MID_PATH_SIZE
        ):
            gamma *= 2
        row["mid-path solve s"] = bench.timed(lambda: distsolve.solve(points, graph, gamma))[0]
    return row


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("--real", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--suite", type=Path, metavar="FOLDER")
    parser.add_argument("--cost", type=Path, nargs="+", default=[], metavar="FILE")
    args = parser.parse_args()
    report = bench.Report(args.json, args.quick)
    real_sets(report, args.real)
    if args.suite:
        suite(report, args.suite)
    for path in args.cost:
        report.add("Cost", {"set": path.stem, **bench.in_fresh_process(fit_cost, path)})


if __name__ == "__main__":
    main()
