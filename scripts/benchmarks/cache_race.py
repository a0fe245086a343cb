"""Jobs of different widths and norms that fill one kernel cache together, as a job array does.

python scripts/benchmarks/cache_race.py [--trials 20] [--cold KERNEL ...]

In each trial eight jobs start at once on an empty cache. Then each runs again from what they left,
and must compile nothing and give an answer whose gap is recomputed here. With `--cold`, trials
after the first empty only those kernels' files, which takes minutes and not hours on a few cores.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import bench

JOBS = [(1, "2"), (2, "2"), (3, "2"), (2, "1"), (3, "inf"), (4, "1"), (5, "2"), (9, "2")]
QUICK_JOBS = 2

# Solves each problem named, once every process has reported that it is ready.
SOLVE = """
import json, sys
import numpy as np
from numba.core import event
from distsolve import Graph, solve

print(flush=True)
sys.stdin.readline()
gaps, edges = [], np.c_[np.r_[0:199, 0:190], np.r_[1:200, 10:200]]
with event.install_recorder("numba:compile") as compiled:
    for d, norm in json.loads(sys.argv[1]):
        a, norm = np.random.default_rng(d).normal(size=(200, d)), float(norm)
        result = solve(a, Graph(edges), 0.3, norm=norm)
        x, z = result.centroids, result.dual
        lengths = np.linalg.norm(z, {1: np.inf, 2: 2, np.inf: 1}[norm], axis=1)
        z, flow = z / np.maximum(lengths / 0.3, 1)[:, None], np.zeros_like(a)
        np.add.at(flow, edges[:, 0], z)
        np.subtract.at(flow, edges[:, 1], z)
        jumps = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], norm, axis=1)
        primal = ((x - a) ** 2).sum() / 2 + 0.3 * jumps.sum()
        gaps.append(1 - (flow * (a - flow / 2)).sum() / primal)
print(json.dumps({"gap": max(gaps), "compiled": len(compiled.buffer) // 2}))
"""


def together(problems: list[list[tuple[int, str]]], cache: Path) -> list[dict[str, float]]:
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": env}
    jobs = [
        subprocess.Popen([sys.executable, "-c", SOLVE, json.dumps(own)], **pipes)
        for own in problems
    ]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        print(file=job.stdin, flush=True)
    outputs = [job.communicate()[0] for job in jobs]
    if any(job.returncode for job in jobs):
        raise SystemExit(f"the jobs ended with {[job.returncode for job in jobs]}")
    return [json.loads(output) for output in outputs]


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("--trials", type=int, help="(default: 20)")
    parser.add_argument("--cold", nargs="+", metavar="KERNEL", help="such as edges.measure")
    args = parser.parse_args()
    report, jobs = bench.Report(args.json, args.quick), JOBS[:QUICK_JOBS] if args.quick else JOBS
    with TemporaryDirectory() as temporary:
        cache = Path(temporary, "cache")
        for trial in range(args.trials or (1 if args.quick else 20)):
            if not args.cold:
                shutil.rmtree(cache, ignore_errors=True)
            for name in args.cold or ():
                for path in list(cache.rglob(f"{name}-*")):
                    path.unlink()
            first = together([[job] for job in jobs], cache)
            [again] = together([jobs], cache)
            gap = max(found["gap"] for found in [*first, again])
            row = {"trial": trial + 1, "compiled": sum(found["compiled"] for found in first)}
            report.add("Trials", row | {"compiled again": again["compiled"], "gap": gap})
    rows = report.tables["Trials"]
    report.check("largest verified gap", max(row["gap"] for row in rows), "≤", bench.TOL)
    report.check("kernels compiled again", sum(row["compiled again"] for row in rows), "=", 0)


if __name__ == "__main__":
    main()
