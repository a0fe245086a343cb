"""The bytes that a job under a memory limit moves to and from the disk, if nothing is cached.

python scripts/benchmarks/disk_traffic.py [--shells N GAMMA ...] [--data FILE GAMMA ...]
    [--limit 600MB] [--other CHECKOUT] [--folder DIR]

A batch system counts the page cache against a job. So while the command runs, this keeps writing
out its scratch files and dropping the pages that it has not mapped. A page that is soon mapped
again may escape, so the traffic is a lower bound. `--other` names the folder of another checkout's
packages, which then runs each job too. Times are for whole commands, with the graph.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bench
import numpy as np
import psutil
from numpy.typing import NDArray

import distsolve
from storage.tables.points import write_points

SHELLS, QUICK_SHELLS = ((1_000_000, 100.0), (1_000_000, 10.0)), ((2000, 5.0),)
GB, PAUSE_SECONDS = 1e9, 0.01
# For 1,000,000 shell points at γ = 100 under 600 MB; and against another checkout.
MOST_GB, MOST_SLOWDOWN, MOST_SHARE = 16, 2.5, 1 / 3


def uncache(pid: int, scratch: Path) -> None:
    """Files with no name are found through the process's descriptors and mappings."""
    places = {os.path.join(top, name) for top, _, names in os.walk(scratch) for name in names}
    for kind in ("fd", "map_files"):
        for link in os.scandir(f"/proc/{pid}/{kind}"):
            with suppress(OSError):
                if (name := os.readlink(link)).startswith(str(scratch)) and name not in places:
                    places.add(link.path)
    for place in places:
        with suppress(OSError):
            descriptor = os.open(place, os.O_RDONLY)
            try:
                os.fdatasync(descriptor)
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            finally:
                os.close(descriptor)


def run(folder: Path, flags: list[str], checkout: Path, cached: bool) -> dict[str, Any]:
    command = [sys.executable, "-m", "distsolve", "cluster", "points.zarr", *flags]
    command += ["--out", "result.zarr", "--overwrite", "--quiet", "--scratch", "scratch"]
    env, started = os.environ | {"PYTHONPATH": str(checkout)}, time.perf_counter()
    read = written = peak = 0.0
    with psutil.Popen(command, cwd=folder, env=env, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, psutil.Error):
                if not cached:
                    uncache(process.pid, folder / "scratch")
                read, written = process.io_counters()[2:4]
                peak = max(peak, bench.peak_mb(Path(f"/proc/{process.pid}/status").read_text()))
            time.sleep(PAUSE_SECONDS if not cached else bench.POLL_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "peak MB": peak, "read GB": read / GB, "written GB": written / GB}


def main() -> None:
    parser = bench.argument_parser(__doc__)
    add, cases = parser.add_argument, {"nargs": 2, "action": "append", "default": []}
    add("--shells", metavar=("N", "GAMMA"), help="a case, in place of the default two", **cases)
    add("--data", metavar=("FILE", "GAMMA"), help="likewise, from an .npz file", **cases)
    add("--limit", default="600MB", help="the memory limit (default: %(default)s)")
    add("--other", type=Path, metavar="CHECKOUT")
    add("--folder", type=Path, help="for data and scratch files, on a disk")
    args = parser.parse_args()
    report, here = bench.Report(args.json, args.quick), Path(distsolve.__file__).parents[1]
    limit, checks = ["--memory-limit", args.limit], []
    runs = {"no limit": ([], here, True), "cached": (limit, here, True)}
    runs["not cached"] = limit, here, False
    if args.other:
        runs["the other, not cached"] = limit, args.other.resolve(), False

    def measure(case: str, points: NDArray, *flags: str) -> None:
        bench.warm_up(points)
        rows = {}
        with TemporaryDirectory(dir=args.folder) as temporary:
            (folder := Path(temporary).resolve()).joinpath("scratch").mkdir()
            write_points(folder / "points.zarr", points)
            for name, (more, checkout, cached) in runs.items():
                rows[name] = row = run(folder, [*flags, *more], checkout, cached)
                row["gap"] = bench.verified_gap(points, bench.stored_result(folder / "result.zarr"))
                report.add("Runs", {"case": case, "run": name, **row})
        moved = {name: row["read GB"] + row["written GB"] for name, row in rows.items()}
        easy = (case, args.limit) == ("shells 1,000,000, γ = 100", "600MB")
        slowdown = rows["not cached"]["seconds"] / rows["no limit"]["seconds"]
        checks.append((f"{case}: GB moved", moved["not cached"], "≤", MOST_GB if easy else None))
        checks.append((f"{case}: slowdown", slowdown, "≤", MOST_SLOWDOWN if easy else None))
        if args.other:
            share = moved["not cached"] / moved["the other, not cached"]
            checks.append((f"{case}: share of the other's traffic", share, "≤", MOST_SHARE))

    for n, gamma in args.shells or (() if args.data else QUICK_SHELLS if args.quick else SHELLS):
        case, points = (
            f"shells {int(n):,}, γ = {float(gamma):g}",
            bench.shuffled("shells", int(n))[0],
        )
        measure(case, points, "--gamma", str(gamma), "--phi", str(bench.PHI))
    for path, gamma in args.data:
        with np.load(path) as arrays:
            measure(
                f"{Path(path).stem}, γ = {gamma}", arrays["points"].astype(float), "--gamma", gamma
            )
    gap = max(row["gap"] for row in report.tables["Runs"])
    for check in [("largest verified gap", gap, "≤", bench.TOL), *checks]:
        report.check(*check)


if __name__ == "__main__":
    main()
