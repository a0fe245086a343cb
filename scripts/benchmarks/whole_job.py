"""The whole default fit, from points to labels: its speed, its memory, and the driver's share.

python scripts/benchmarks/whole_job.py [--workloads FILE.py --like FILE.npz] [--real FILE.npz ...]
    [--only PART ...]

The peer is faiss's HNSW for 10 neighbours and then one run of igraph's Leiden, if both can be
imported. Of the resolutions tried, it gets the one with the best adjusted Rand index.
"""

import os
import random
import time
from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bench
import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score

import distsolve
from storage.tables.points import write_points

NEIGHBORS, LINKS, BUILD_EFFORT, SEARCH_EFFORT = 10, 12, 40, 24
RESOLUTIONS = 0.03, 0.1, 0.3, 1.0
CLASSES = 10


def warm_up(columns: int, **options: Any) -> None:
    few = np.random.default_rng(0).normal(size=(12_000, columns))
    distsolve.ConvexClustering(n_clusters=2, approximate=True, n_blocks=2, **options).fit(few)


def peer(points: NDArray, truth: NDArray) -> dict[str, Any]:
    import faiss
    import igraph

    def search() -> Any:
        index = faiss.IndexHNSWFlat(points.shape[1], LINKS)
        index.hnsw.efConstruction, index.hnsw.efSearch = BUILD_EFFORT, SEARCH_EFFORT
        index.add(rows := np.ascontiguousarray(points, np.float32))
        found = index.search(rows, NEIGHBORS + 1)[1]
        arcs = np.c_[np.arange(len(rows)).repeat(NEIGHBORS + 1), found.ravel()]
        return igraph.Graph(len(rows), arcs[arcs[:, 1] >= 0]).simplify()

    (searched, graph), runs = bench.timed(search), []
    for resolution in RESOLUTIONS:
        random.seed(0)
        run = partial(graph.community_leiden, "modularity", resolution=resolution)
        seconds, found = bench.timed(run)
        runs.append((adjusted_rand_score(truth, found.membership), seconds))
    score, seconds = max(runs)
    return {"faiss s": searched, "Leiden s": seconds, "their ARI": score}


def speed(args: Namespace, report: bench.Report) -> None:
    sets = {"grown": bench.grown(args.workloads, args.like, 8000 if args.quick else 300_000)}
    sets |= {path.stem: (np.load(path)["points"], np.load(path)["labels"]) for path in args.real}
    gaps = []
    for name, (points, truth) in sets.items():
        warm_up(points.shape[1])
        row: dict[str, Any] = {"set": name, "n": len(points)}
        for search in ("tree", "cut"):
            model = distsolve.ConvexClustering(n_clusters=len(set(truth)), search=search)
            row[f"{search} s"], labels = bench.timed(partial(model.fit_predict, points))
            row[f"{search} ARI"] = adjusted_rand_score(truth, labels)
            if search == "tree":
                row["refit s"] = model.result_.history[-1].seconds
                gaps.append(bench.verified_gap(points.astype(float), model.result_))
        if find_spec("faiss") and find_spec("igraph"):
            row |= peer(points, truth)
        report.add("Points to labels", row)
    report.check("the refits' verified gap", max(gaps), "≤", 1e-6)
    if "faiss s" in (row := report.tables["Points to labels"][0]):
        share = row["tree s"] / (row["faiss s"] + row["Leiden s"])
        report.check("time, over that of faiss and Leiden", share, "≤", 1)
        report.check("their ARI less ours", row["their ARI"] - row["tree ARI"], "≤", 0.02)


def on_workers(source: Path, truth: Path, workers: int, limit: str | None) -> dict[str, Any]:
    def peak(pid: int) -> float:
        return bench.peak_mb(Path(f"/proc/{pid}/status").read_text())

    out = source.with_name("result.zarr")
    with bench.separate_cluster(workers) as client:
        options = {"client": client, "memory_limit": limit, "scratch": source.parent}
        warm_up(50, **options)
        model = distsolve.ConvexClustering(n_clusters=CLASSES, out=out, **options)
        before, started = client.run(time.process_time), time.process_time()
        seconds, _ = bench.timed(lambda: model.fit(source))
        driver, after = time.process_time() - started, client.run(time.process_time)
        row = {"seconds": seconds, "driver MB": peak(os.getpid())}
        row["worker MB"] = max(map(peak, client.run(os.getpid).values()))
    assert model.tree_ is not None
    return row | {
        "driver CPU s": driver,
        "workers' CPU s": sum(after[address] - before[address] for address in before),
        "leaves": len(model.tree_.core_gammas),
        "ARI": adjusted_rand_score(np.load(truth), model.labels_),
        "store MB": sum(file.stat().st_size for file in out.rglob("*")) / bench.MB,
    }


def stored(args: Namespace, report: bench.Report, n: int, *how: Any) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        points, labels = bench.grown(args.workloads, args.like, 12_000 if args.quick else n)
        write_points(source := Path(folder, "x.zarr"), points)
        np.save(truth := Path(folder, "labels.npy"), labels)
        del points
        row = bench.in_fresh_process(on_workers, source, truth, *how)
    report.add(
        "From zarr to a stored tree", {"n": len(labels), "workers": how[0], "limit": how[1]} | row
    )
    return row


def memory(args: Namespace, report: bench.Report) -> None:
    row = stored(args, report, 3_000_000, 2, "2GB")
    report.check("the driver's peak MB", row["driver MB"], "≤", 600)
    report.check("a worker's peak MB", row["worker MB"], "≤", 2000)


def share(args: Namespace, report: bench.Report) -> None:
    row = stored(args, report, args.n, 2 if args.quick else 8, None)
    total = row["driver CPU s"] + row["workers' CPU s"]
    report.check("the driver's share of the CPU time", row["driver CPU s"] / total, "≤", 0.05)


PARTS = {part.__name__: part for part in (speed, memory, share)}


def main() -> None:
    parser = bench.argument_parser(__doc__)
    bench.add_grown_flags(parser)
    add = parser.add_argument
    add("--real", type=Path, nargs="+", default=[], metavar="FILE", help="more labelled sets")
    add("--n", type=int, default=1_000_000, help="the points for the driver's share")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    report = bench.Report(args.json, args.quick)
    for name in args.only:
        PARTS[name](args, report)


if __name__ == "__main__":
    main()
