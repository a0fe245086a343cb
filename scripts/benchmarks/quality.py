"""How well the defaults cluster labelled data, given only the number of classes.

python scripts/benchmarks/quality.py [--real FILE ...] [--seeds N] [--suite FOLDER]

Each FILE is an .npz file with `points`, `labels` and perhaps `edges`. Leiden takes part if igraph
can be imported, and Genie if genieclust can. FOLDER holds pairs NAME.data.gz and NAME.labels0.gz,
at any depth, as in Gagolewski et al., "A benchmark suite for clustering algorithms". The tree's
and the cut's figures are means over the seeds.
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
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import distsolve
from distsolve import ConvexClustering, Graph

OURS = "tree"
LEIDEN_NEIGHBORS, BISECTIONS, RESOLUTIONS = 15, 12, (1e-3, 30.0)
# Slivers are under this share of the mean size of a class.
SLIVER = 0.125


def ours(points: NDArray, k: int, graph: Graph | None, search: str, seed: int) -> ConvexClustering:
    model = ConvexClustering(n_clusters=k, search=search, random_state=seed).fit(points, graph)
    if not model.converged_:
        raise SystemExit(f"search={search!r} did not converge")
    return model


def agreement(truth: NDArray, labels: NDArray) -> float:
    """On the points whose label is not negative."""
    return float(adjusted_rand_score(truth[truth >= 0], labels[truth >= 0]))


def unsure_ratio(truth: NDArray, model: ConvexClustering) -> float:
    """How much more often the least sure tenth are outside their cluster's commonest class."""
    assert model.probabilities_ is not None
    table = sparse.coo_array((np.ones(len(truth)), (model.labels_, truth))).toarray()
    wrong = (table.argmax(axis=1)[model.labels_] != truth)[np.argsort(model.probabilities_)]
    unsure, rest = np.split(wrong, [len(wrong) // 10])
    return float(unsure.mean() / max(rest.mean(), 1 / len(rest)))


def own_scores(points: NDArray, truth: NDArray, graph: Graph | None, seeds: int) -> dict[str, Any]:
    k, rows, counts = int(truth.max()) + 1, [], []
    for seed in range(seeds):
        model, cut = (ours(points, k, graph, search, seed) for search in (OURS, "cut"))
        assert (tree := model.tree_) is not None
        counts.append(max(tree.scores, key=tree.scores.__getitem__))
        found = model.labels_, tree.cut(counts[-1]), cut.labels_
        ratio = unsure_ratio(truth, model) if truth.min() >= 0 else np.nan
        rows.append([*(agreement(truth, labels) for labels in found), ratio])
    names = OURS, "tree, no count", "cut", "unsure ratio"
    means = dict(zip(names, np.mean(rows, axis=0).tolist(), strict=True))
    return means | {"least count": min(counts), "most count": max(counts)}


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


def genie(points: NDArray, k: int) -> NDArray:
    from genieclust import Genie

    return Genie(k).fit_predict(points)


def k_means(points: NDArray, k: int) -> NDArray:
    return KMeans(k, n_init=10, random_state=0).fit_predict(points)


def scores(truth: NDArray, methods: dict[str, Callable[[], NDArray]]) -> dict[str, float]:
    absent = {
        name
        for name, module in (("Leiden", "igraph"), ("Genie", "genieclust"))
        if not find_spec(module)
    }
    with warnings.catch_warnings(action="ignore"):
        return {
            name: agreement(truth, method())
            for name, method in methods.items()
            if name.split(",")[0] not in absent
        }


def add_means(report: bench.Report, title: str, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        names = [name for name, value in rows[0].items() if isinstance(value, float)]
        report.add(f"{title}: means", {n: float(np.mean([row[n] for row in rows])) for n in names})


def real_sets(report: bench.Report, files: Sequence[Path], seeds: int) -> None:
    rows = []
    for path in files:
        points, graph = bench.real_set(path)
        with np.load(path) as arrays:
            truth, given = np.unique(arrays["labels"], return_inverse=True)[1], "edges" in arrays
        k = int(truth.max()) + 1
        found = own_scores(points, truth, graph if given else None, seeds)
        if given:
            plain = ConvexClustering(n_clusters=k)
            methods = {"plain": partial(plain.fit_predict, points, graph)}
        else:
            methods, graph = {}, distsolve.knn_graph(points, n_neighbors=LEIDEN_NEIGHBORS)
        methods |= {"k-means": partial(k_means, points, k), "Leiden": partial(leiden, graph, k)}
        methods["Leiden, no slivers"] = partial(leiden, graph, k, SLIVER)
        found |= scores(truth, methods)
        report.add("Own edges" if given else "Real sets", {"set": path.stem, "classes": k, **found})
        rows += [] if given else [found]
    add_means(report, "Real sets", rows)


def suite(report: bench.Report, folder: Path, seeds: int) -> None:
    rows = []
    for path in sorted(folder.rglob("*.data.gz"), key=lambda path: path.name):
        name, points = path.name.split(".")[0], np.loadtxt(path, ndmin=2)
        truth = np.loadtxt(path.with_name(f"{name}.labels0.gz"), dtype=int) - 1
        k, own = int(truth.max()) + 1, own_scores(points, truth, None, seeds)
        methods = {"k-means": partial(k_means, points, k), "Genie": partial(genie, points, k)}
        rows.append(
            {key: own[key] for key in (OURS, "tree, no count", "cut")} | scores(truth, methods)
        )
        sizes = {"points": len(points), "columns": points.shape[1], "groups": k}
        report.add("Suite", {"set": name, **sizes, **rows[-1]})
    add_means(report, "Suite", rows)


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("--real", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    parser.add_argument("--suite", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    report = bench.Report(args.json, args.quick)
    real_sets(report, args.real, args.seeds)
    if args.suite:
        suite(report, args.suite, args.seeds)


if __name__ == "__main__":
    main()
