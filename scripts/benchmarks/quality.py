"""How well the defaults cluster labelled data, given only the number of clusters.

python scripts/benchmarks/quality.py FOLDER

FOLDER holds pairs NAME.data.gz and NAME.labels0.gz, at any depth, as in Gagolewski et al., "A
benchmark suite for clustering algorithms". Prints the tables of docs/performance.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import distsolve

# The sets that the defaults were chosen on.
TUNING = """
    a2 aggregation atom chameleon_t5_8k chameleon_t8_8k circles compound engytime flame fuzzyx
    glass graph iris jain labirynth lsun mk2 mk4 parabolic r15 ring_noisy s2 s4 smile sonar
    square statlog tetra trajectories twosplashes unbalance wine wingnut worms_2 x1 x3 z2 zigzag
    zigzag_outliers
"""
METHODS = "distsolve", "k-means", "Ward", "distsolve, least size"
# Ward's method holds all pairwise distances. On more points it merges only along a graph.
MOST_WARD_POINTS = 20_000


def scores(points: np.ndarray, truth: np.ndarray) -> tuple[int, list[float]]:
    """The clusters found, and each method's adjusted Rand index on the points that have a label."""
    k, labelled = int(truth.max()), truth > 0
    near = kneighbors_graph(points, 10) if len(points) > MOST_WARD_POINTS else None
    ours = distsolve.ConvexClustering(n_clusters=k)
    sized = distsolve.ConvexClustering(n_clusters=k, min_cluster_size=len(points) // (4 * k))
    models = (
        ours,
        KMeans(k, n_init=10, random_state=0),
        AgglomerativeClustering(k, connectivity=near),
    )
    with warnings.catch_warnings(action="ignore"):
        found = [model.fit_predict(points) for model in models]
        found.append(sized.fit(points).predict(points))
    if not (ours.converged_ and sized.converged_):
        raise SystemExit(f"stopped at a gap of {max(ours.gap_, sized.gap_):.1e}")
    return ours.n_clusters_, [adjusted_rand_score(truth[labelled], f[labelled]) for f in found]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    files = {
        path.name.split(".")[0]: path for path in parser.parse_args().folder.rglob("*.data.gz")
    }
    groups: dict[str, list[list[float]]] = {"Tuning": [], "Held out": []}
    row("Set", "Use", "Points", "Columns", "Groups", "Found", *METHODS)
    row(*["---"] * 10)
    for name, path in sorted(files.items()):
        points = np.loadtxt(path, ndmin=2)
        truth = np.loadtxt(path.with_name(f"{name}.labels0.gz"), dtype=int)
        count, values = scores(points, truth)
        use = "Tuning" if name in TUNING.split() else "Held out"
        groups[use].append(values)
        shown = [round(value, 2) + 0.0 for value in values]
        cells = [f"{value:.2f}" for value in shown]
        cells[0] += " (loss)" * (shown[0] < max(shown[1:3]))
        row(name, use.lower(), f"{len(points):,}", points.shape[1], truth.max(), count, *cells)

    print()
    row("Sets", "Count", *METHODS, "Losses to k-means", "Losses to Ward")
    row(*["---"] * 8)
    for use, rows in (groups | {"All": sum(groups.values(), [])}).items():
        if rows:
            table = np.array(rows)
            losses = (table[:, 1:3].round(2) > table[:, :1].round(2)).sum(axis=0)
            row(use, len(rows), *(f"{mean:.3f}" for mean in table.mean(axis=0)), *losses)


if __name__ == "__main__":
    main()
