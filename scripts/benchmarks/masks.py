"""What masking a share of the entries at random costs, in agreement with classes and in time.

python scripts/benchmarks/masks.py FILE.npz GAMMA [--share 0.1] [--draws 3]

FILE has `points` and `labels`. The adjusted Rand index is that of a fit given only the number of
classes. The time is that of a solve at GAMMA on the complete data's graph, after compilation.
"""

from functools import partial
from pathlib import Path

import bench
import numpy as np
from sklearn.metrics import adjusted_rand_score

import distsolve

MOST_LOST = 0.05


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("gamma", type=float, metavar="GAMMA")
    parser.add_argument("--share", type=float, default=0.1, help="(default: %(default)s)")
    parser.add_argument("--draws", type=int, default=3, help="of the mask (default: %(default)s)")
    args = parser.parse_args()
    report, labels = bench.Report(args.json, args.quick), np.load(args.file)["labels"]
    points, graph = bench.real_set(args.file)
    for seed, share in enumerate([0.0] + [args.share] * (1 if args.quick else args.draws)):
        holes = np.random.default_rng(seed).random(points.shape) < share
        masked = np.where(holes, np.nan, points)
        model = distsolve.ConvexClustering(n_clusters=len(np.unique(labels)), missing="mask")
        score = adjusted_rand_score(labels, model.fit_predict(masked))
        solve = partial(distsolve.solve, masked, graph, args.gamma, missing="mask")
        seconds, result = bench.timed(solve, 1 if args.quick else 3)
        row = {"masked share": holes.mean(), "ARI": score, "seconds": seconds, "gap": result.gap}
        report.add("Fits", row)
    complete, *scores = (row["ARI"] for row in report.tables["Fits"])
    report.check("most ARI lost", complete - min(scores), "≤", MOST_LOST)


if __name__ == "__main__":
    main()
