"""The approximate neighbour search: its recall, speed, growth, memory and share of work.

python scripts/benchmarks/neighbors.py [--workloads FILE.py --like FILE.npz] [--real FILE.npz ...]
    [--labelled FILE.npz ...] [--against CHECKOUT] [--only PART ...]

Recall is the share of the true 10 nearest of 4,000 random points to which those have an edge. faiss
takes part if it can be imported. Of the settings tried, it gets the fastest that reach a recall of
0.98, and its time leaves out merging and weighing the edges. --against is another checkout, whose
first fits are timed beside this one's.
"""

import math
import os
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bench
import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import distsolve
from storage.tables.edges import write_edge_arrays
from storage.tables.points import open_points, write_points

K, RECALL, CHECKED, SEEDS = bench.NEIGHBORS, 0.98, 4000, 3
# HNSW's M and efConstruction, and the efSearch or nprobe that are tried in turn.
HNSW = ((8, 40), (12, 24), (12, 40), (16, 40), (16, 80), (24, 80))
EFFORTS = (4, 6, 8, 11, 14, 18, 24, 32, 48, 64, 96, 128, 192)
FIRST_FITS = """
import numpy as np, distsolve
for d in (5, 12, 20, 33, 50):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, d)) + 4 * rng.normal(size=(5, d))[np.arange(3000) % 5]
    distsolve.ConvexClustering({asked}).fit(X)
"""


class Judge:
    """Exact neighbours from scikit-learn. A neighbour as near as the tenth is as good as it."""

    def __init__(self, points: NDArray) -> None:
        self._points, n = points.astype(float), len(points)
        self._rows = np.random.default_rng(0).choice(n, min(CHECKED, n), replace=False)
        exact = NearestNeighbors(n_neighbors=K + 1, algorithm="brute").fit(self._points)
        tenth = exact.kneighbors(self._points[self._rows], return_distance=False)[:, -1]
        self._reaches = np.zeros(n)
        self._reaches[self._rows] = self._squared(self._rows, tenth) * (1 + 1e-9)

    def _squared(self, tails: NDArray, heads: NDArray) -> NDArray:
        return ((self._points[tails] - self._points[heads]) ** 2).sum(axis=1)

    def recall(self, edges: NDArray) -> float:
        arcs = np.vstack([edges, edges[:, ::-1]])
        arcs = arcs[
            np.isin(arcs[:, 0], self._rows) & (arcs[:, 0] != arcs[:, 1]) & (arcs[:, 1] >= 0)
        ]
        tails, heads = np.unique(arcs, axis=0).T
        near = tails[self._squared(tails, heads) <= self._reaches[tails]]
        return float(np.minimum(np.bincount(near), K).sum() / (K * len(self._rows)))


def faiss_indexes(points: NDArray, kind: str) -> Iterator[tuple[str, Any, Any, str]]:
    """Each index as it is built, with the object and the attribute that set its effort."""
    import faiss

    n, d = points.shape
    for links, effort in HNSW if kind == "HNSW" else ():
        index = faiss.IndexHNSWFlat(d, links)
        index.hnsw.efConstruction = effort
        index.add(points)
        yield f"M {links}, efConstruction {effort}", index, index.hnsw, "efSearch"
    for cells in (math.isqrt(n), 2 * math.isqrt(n)) if kind == "IVF" else ():
        index = faiss.IndexIVFFlat(faiss.IndexFlatL2(d), d, cells)
        index.cp.niter, index.cp.max_points_per_centroid, index.cp.min_points_per_centroid = (
            6,
            32,
            1,
        )
        index.train(points)
        index.add(points)
        yield f"{cells} cells", index, index, "nprobe"


def fastest_faiss(points: NDArray, judge: Judge, kind: str) -> tuple[float, float, str]:
    best, started = (math.inf, math.nan, ""), time.perf_counter()
    for name, index, holder, knob in faiss_indexes(points, kind):
        built = time.perf_counter() - started
        for effort in (e for e in EFFORTS if built < best[0] and (kind == "IVF" or e > K)):
            setattr(holder, knob, effort)
            seconds, (_, found) = bench.timed(partial(index.search, points, K + 1))
            recall = judge.recall(np.c_[np.arange(len(points)).repeat(K + 1), found.ravel()])
            if recall >= RECALL:
                best = min(best, (built + seconds, recall, f"{name}, {knob} {effort}"))
            if recall >= RECALL or built + seconds > best[0]:
                break
        started = time.perf_counter()
    return best


def speed(args: Namespace, report: bench.Report) -> None:
    sets = {"grown": bench.grown(args.workloads, args.like, 8000 if args.quick else 300_000)[0]}
    sets |= {path.stem: np.load(path)["points"] for path in args.real}
    for name, points in sets.items():
        judge, build = Judge(points), partial(distsolve.knn_graph, points, approximate=True)
        seconds, graph = bench.timed(build, 3)
        row = {"set": name, "n": len(points), "d": points.shape[1], "seconds": seconds}
        row |= {"recall": judge.recall(graph.edges), "reported": graph.parameters["recall"]}
        row["exact s"] = bench.timed(partial(distsolve.knn_graph, points))[0]
        for kind in ("HNSW", "IVF") if find_spec("faiss") else ():
            found = fastest_faiss(np.ascontiguousarray(points, np.float32), judge, kind)
            row |= zip((f"{kind} s", f"{kind} recall", f"{kind} settings"), found, strict=True)
        report.add("Beside faiss", row)
    for row in report.tables["Beside faiss"]:
        report.check(f"{row['set']}, recall", row["recall"], "≥", RECALL)
        report.check(f"{row['set']}, its error", abs(row["reported"] - row["recall"]), "≤", 0.01)
        if "HNSW s" in row:
            report.check(
                f"{row['set']}, over HNSW's time", row["seconds"] / row["HNSW s"], "≤", 0.5
            )


def growth(args: Namespace, report: bench.Report) -> None:
    times = []
    for n in (6000, 60_000) if args.quick else (200_000, 2_000_000):
        points = bench.grown(args.workloads, args.like, n)[0]
        seconds, graph = bench.timed(partial(distsolve.knn_graph, points, approximate=True))
        times.append(seconds)
        report.add("Growth", {"n": n, "seconds": seconds, "reported": graph.parameters["recall"]})
    report.check("time for ten times the points", times[1] / times[0], "≤", 20)


def stored_graph(source: Path, out: Path, workers: int) -> dict[str, Any]:
    def build(client: Any) -> dict[str, Any]:
        options = {"client": client, "memory_limit": "1GB", "scratch": out.parent}
        seconds, graph = bench.timed(
            lambda: distsolve.knn_graph(source, approximate=True, **options)
        )
        written, _ = bench.timed(lambda: write_edge_arrays(out, graph.edges, graph.weights))
        return {"seconds": seconds + written, "reported": graph.parameters["recall"]}

    if not workers:
        return build(None) | {"driver MB": _peak(), "worker MB": None}
    with bench.separate_cluster(workers) as client:
        row = build(client) | {"driver MB": _peak()}
        return row | {"worker MB": max(map(_peak, client.run(os.getpid).values()))}


def _peak(pid: int | None = None) -> float:
    return bench.peak_mb(Path(f"/proc/{pid or os.getpid()}/status").read_text())


def memory(args: Namespace, report: bench.Report) -> None:
    n = 12_000 if args.quick else 3_000_000
    with TemporaryDirectory() as folder:
        write_points(source := Path(folder, "x.zarr"), bench.grown(args.workloads, args.like, n)[0])
        for workers in (0, 2):
            row = bench.in_fresh_process(stored_graph, source, Path(folder, f"{workers}"), workers)
            report.add("From zarr to a stored graph, under 1GB", {"n": n, "workers": workers} | row)
    alone, shared = report.tables["From zarr to a stored graph, under 1GB"]
    report.check("peak MB", max(alone["driver MB"], shared["worker MB"]), "≤", 1000)
    report.check("the driver's peak MB", shared["driver MB"], "≤", 500)


def cpu_seconds(source: Path, workers: int) -> dict[str, Any]:
    few = open_points(source)[0:12_000]
    if not workers:
        distsolve.knn_graph(few, approximate=True)
        started = time.process_time()
        distsolve.knn_graph(source, approximate=True)
        return {"driver s": time.process_time() - started, "busiest s": None, "all workers s": None}
    with bench.separate_cluster(workers) as client:
        client.run(distsolve.knn_graph, few, approximate=True)
        distsolve.knn_graph(few, approximate=True, client=client)
        before, started = client.run(time.process_time), time.process_time()
        distsolve.knn_graph(source, approximate=True, client=client)
        driver, after = time.process_time() - started, client.run(time.process_time)
    used = [after[address] - before[address] for address in before]
    return {"driver s": driver, "busiest s": max(used), "all workers s": sum(used)}


def bound(args: Namespace, report: bench.Report) -> None:
    """Every process is on one core, as in critical_path.py."""
    n, cores = 12_000 if args.quick else args.n, os.sched_getaffinity(0)
    with TemporaryDirectory() as folder:
        write_points(source := Path(folder, "x.zarr"), bench.grown(args.workloads, args.like, n)[0])
        os.sched_setaffinity(0, {max(cores)})
        for workers in (0, 2 if args.quick else 8):
            row = bench.in_fresh_process(cpu_seconds, source, workers)
            report.add("CPU time", {"n": n, "workers": workers} | row)
        os.sched_setaffinity(0, cores)
    alone, shared = report.tables["CPU time"]
    gain = alone["driver s"] / (shared["driver s"] + shared["busiest s"])
    report.check(f"bound with {shared['workers']} workers", gain, "≥", 5)


def quality(args: Namespace, report: bench.Report) -> None:
    for path in args.labelled:
        points, truth = (np.load(path)[name] for name in ("points", "labels"))
        row: dict[str, Any] = {"set": path.stem}
        for name, approximate in (("exact", False), ("approximate", True)):
            scores = []
            for seed in range(SEEDS):
                model = distsolve.ConvexClustering(
                    n_clusters=len(set(truth[truth >= 0])),
                    approximate=approximate,
                    random_state=seed,
                )
                with warnings.catch_warnings(action="ignore"):
                    labels = model.fit_predict(points)
                scores.append(adjusted_rand_score(truth[truth >= 0], labels[truth >= 0]))
            row[name] = float(np.mean(scores))
        report.add("Adjusted Rand index", row | {"search": model.graph_.parameters["search"]})
    if rows := report.tables.get("Adjusted Rand index"):
        means = [float(np.mean([row[name] for row in rows])) for name in ("exact", "approximate")]
        report.check("mean ARI, exact", means[0])
        report.check(
            "its difference with the approximate graph", abs(means[1] - means[0]), "≤", 0.01
        )


def first_fits(checkout: Path, asked: str) -> float:
    with TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout.resolve())}
        command = [sys.executable, "-c", FIRST_FITS.format(asked=asked)]
        run = partial(subprocess.run, command, env=env, cwd=cache, check=True, capture_output=True)
        return bench.timed(run)[0]


def first_run(args: Namespace, report: bench.Report) -> None:
    for asked in ("n_clusters=5", "gamma=10") if args.against else ():
        checkouts = Path(distsolve.__file__).parents[1], args.against
        ours, theirs = (first_fits(checkout, asked) for checkout in checkouts)
        report.add("Five first fits", {"with": asked, "seconds": ours, "the other's": theirs})
    for row in report.tables.get("Five first fits", ()):
        share = row["seconds"] / row["the other's"]
        report.check(f"first fits with {row['with']}, over the other's time", share, "≤", 0.5)


PARTS = {part.__name__: part for part in (speed, growth, memory, bound, quality, first_run)}


def main() -> None:
    parser = bench.argument_parser(__doc__)
    bench.add_grown_flags(parser)
    add = parser.add_argument
    add("--real", type=Path, nargs="+", default=[], metavar="FILE", help="more sets to time")
    add("--labelled", type=Path, nargs="+", default=[], metavar="FILE", help="sets to cluster")
    add("--against", type=Path, metavar="CHECKOUT")
    add("--n", type=int, default=3_000_000, help="the points for the bound")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    report = bench.Report(args.json, args.quick)
    distsolve.knn_graph(bench.grown(None, None, 8000)[0], approximate=True)
    for name in args.only:
        PARTS[name](args, report)


if __name__ == "__main__":
    main()
