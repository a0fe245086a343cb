"""Shell points from zarr to a certified store by the command, and the memory of each process.

python scripts/benchmarks/driver_memory.py [--n 10000000] [--gamma 100] [--workers 2] [-- FLAGS]

The workers are local, so the driver's process holds the scheduler too. The command builds the
graph. FLAGS go to it, such as --memory-limit 4GB. Peaks are resident sizes, mapped files included.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import bench

from storage.tables.points import write_points

DRIVER_MB = 1000
QUICK_POINTS = 3000


def write_shells(path: Path, n: int) -> None:
    points, _ = bench.shuffled("shells", n)
    write_points(path, points)
    bench.warm_up(points)


def main() -> None:
    parser = bench.argument_parser(__doc__)
    add = parser.add_argument
    add("--n", type=int, nargs="+", help="shell points; several show growth (default: 10,000,000)")
    add("--gamma", type=float, default=100.0)
    add("--workers", type=int, default=2)
    add("--folder", type=Path, help="where the stores go (default: the temporary folder)")
    add("flags", nargs="*", metavar="FLAGS")
    args = parser.parse_args()
    report = bench.Report(args.json, args.quick)

    for n in args.n or [QUICK_POINTS if args.quick else 10_000_000]:
        with TemporaryDirectory(dir=args.folder) as folder:
            source, out = Path(folder, "shells.zarr"), Path(folder, "result.zarr")
            bench.in_fresh_process(write_shells, source, n)
            problem = source, "--gamma", args.gamma, "--phi", bench.PHI, "--tol", bench.TOL
            where = "--out", out, "--scratch", folder, "--workers", args.workers
            run = bench.run_command("cluster", *problem, *where, "--json", *args.flags)
            row = {
                "n": n,
                "gamma": args.gamma,
                "workers": args.workers,
                "seconds": run.seconds,
                "driver peak MB": run.driver_mb,
                "largest worker peak MB": run.worker_mb,
                "all at once MB": run.total_mb,
                "clusters": json.loads(run.output)["n_clusters"],
                "gap": bench.verified_gap(bench.shuffled("shells", n)[0], bench.stored_result(out)),
            }
            report.add("Runs", row)
    for row in report.tables["Runs"]:
        what = f"{row['n']:,} points"
        report.check(f"{what}, the driver's peak MB", row["driver peak MB"], "≤", DRIVER_MB)
        report.check(f"{what}, verified gap", row["gap"], "≤", bench.TOL)


if __name__ == "__main__":
    main()
