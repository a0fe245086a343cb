"""Jobs killed with SIGKILL at random moments, then resumed and checked.

python scripts/benchmarks/kills.py [--kills 100] [--seed 0] [--n 60000] [--jobs KIND ...]

Each job is killed a few times, each time in a part of its work that is drawn from the seed. The
victim is the driver, or one of its local workers. The last run must leave an answer whose gap is
recomputed here, and no file but its outputs, in the job's folder, in scratch or in $TMPDIR.
"""

import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import bench
import numpy as np
import psutil
from numpy.typing import NDArray

import distsolve
from storage.tables.points import write_points

GAMMAS = "0.5,1,2,4,8"
# Each kind of job, and the name of its main work.
COMMANDS = {
    "solve": f"cluster --gamma 3 --phi {bench.PHI} --checkpoint-every 0.2",
    "path": f"path --gammas {GAMMAS} --keep-duals --phi {bench.PHI} --checkpoint-every 0.2",
    "search": f"cluster --clusters 5 --phi {bench.PHI} --checkpoint-every 0.2",
    "learning": "cluster --clusters 2 --checkpoint-every 0.2",
}
# The latest that a kill comes after a part of the work has begun, in seconds for 60,000 points.
SPANS = {"graph": 0.5, "main": 1.5, "checkpoint": 0.03, "write": 0.1}
POINTS, QUICK_POINTS, QUICK_KILLS = 60_000, 8000, 3
KILLS_PER_JOB, WORKER_SHARE, LIMIT_SHARE = 4, 0.3, 0.5
POLL_SECONDS, LONGEST_SECONDS = 0.002, 600


@dataclass
class Job:
    folder: Path
    kind: str
    flags: list[str]

    def start(self) -> psutil.Popen:
        name, *options = COMMANDS[self.kind].split()
        files = "--out r.zarr --labels l.csv --scratch scratch --resume --json"
        command = [sys.executable, "-m", "distsolve", name, "../points.zarr", *options]
        with (self.folder / "log").open("w") as log:
            return psutil.Popen(
                [*command, *files.split(), *self.flags],
                cwd=self.folder,
                env=os.environ | {"TMPDIR": str(self.folder / "tmp")},
                stdout=subprocess.DEVNULL,
                stderr=log,
            )

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()

    def has_begun(self, part: str) -> Callable[[], bool]:
        patterns = {"checkpoint": "r.zarr.checkpoint/part-*", "write": ".distsolve-partial*/new"}
        if part not in patterns:
            return lambda: ("finding neighbours" if part == "graph" else "solving") in self.log
        earlier = set(self.folder.glob(patterns[part]))

        def is_writing() -> bool:
            with suppress(OSError):
                return "solving" in self.log and bool({*self.folder.glob(patterns[part])} - earlier)
            return False

        return is_writing

    def finish(self, process: psutil.Popen) -> None:
        if status := process.wait(LONGEST_SECONDS):
            raise SystemExit(f"{self.kind} {self.flags} ended with status {status}:\n{self.log}")

    def leftovers(self) -> list[str]:
        ours = {"r.zarr", "l.csv", "log", "scratch", "tmp"}
        found = [path for path in self.folder.iterdir() if path.name not in ours]
        found += [*self.folder.glob("scratch/*"), *self.folder.glob("tmp/*distsolve*")]
        return [path.name for path in found]


def workers_of(process: psutil.Popen) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]
    return []


def strike(process: psutil.Popen, job: Job, part: str, delay: float, worker: int | None) -> bool:
    """Kill the driver or that worker, unless the job gets past this part first."""
    begun, deadline = job.has_begun(part), time.monotonic() + LONGEST_SECONDS
    while not begun():
        if process.poll() is not None or (part == "graph" and "solving" in job.log):
            return False
        if time.monotonic() > deadline:
            raise SystemExit(f"{job.kind} {job.flags} hangs:\n{job.log}")
        time.sleep(POLL_SECONDS)
    time.sleep(delay)
    workers = workers_of(process)
    if process.poll() is not None or (worker is not None and not workers):
        return False
    with suppress(psutil.NoSuchProcess):
        (process if worker is None else workers[worker % len(workers)]).kill()
    if worker is None:
        process.wait()
        # Workers end when their driver does, and their scratch is not abandoned until then.
        for child in workers:
            with suppress(psutil.NoSuchProcess):
                while child.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(POLL_SECONDS)
    return True


def largest_gap(points: NDArray, job: Job) -> float:
    answer = distsolve.open_result(job.folder / "r.zarr")
    results = list(answer) if isinstance(answer, distsolve.ClusterPath) else [answer]
    labels = np.loadtxt(job.folder / "l.csv", int, delimiter=",", skiprows=1, ndmin=2)
    if not np.array_equal(labels.T, [result.labels for result in results]):
        raise SystemExit(f"{job.kind} {job.flags}: the labels file is not that of the store")
    return max(bench.verified_gap(points, result) for result in results)


def run_job(job: Job, most: int, scale: float, rng: np.random.Generator) -> list[tuple[str, str]]:
    """The part and the victim of each kill."""
    # The final write comes last, since little of the job is left after it.
    parts = sorted(rng.choice(list(SPANS), most), key=list(SPANS).index)
    kills, process = [], job.start()
    try:
        for part in parts:
            worker = (
                int(rng.integers(2)) if "--workers" in job.flags and rng.random() < 0.5 else None
            )
            if strike(process, job, part, scale * rng.uniform(0, SPANS[part]), worker):
                kills.append(
                    (job.kind if part == "main" else part, "driver" if worker is None else "worker")
                )
                if worker is None:
                    process = job.start()
        job.finish(process)
    finally:
        if process.poll() is None:
            process.kill()
    return kills


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("--kills", type=int, help="(default: 100)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n", type=int, help=f"shell points (default: {POINTS:,})")
    parser.add_argument("--jobs", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    args = parser.parse_args()
    n = args.n or (QUICK_POINTS if args.quick else POINTS)
    wanted = args.kills or (QUICK_KILLS if args.quick else 100)
    report, rng = bench.Report(args.json, args.quick), np.random.default_rng(args.seed)
    points, counts = bench.shuffled("shells", n)[0], Counter[tuple[str, str]]()
    bench.warm_up(points)
    with TemporaryDirectory() as temporary:
        write_points(Path(temporary, "points.zarr"), points)
        while (left := wanted - counts.total()) > 0:
            flags = ["--workers", "2"] if rng.random() < WORKER_SHARE else []
            flags += ["--memory-limit", "900MB"] if rng.random() < LIMIT_SHARE else []
            job = Job(Path(temporary, "job"), str(rng.choice(args.jobs)), flags)
            for name in ("scratch", "tmp"):
                (job.folder / name).mkdir(parents=True)
            kills = run_job(job, min(left, KILLS_PER_JOB), n / POINTS, rng)
            counts.update(kills)
            beside = [path.name for path in Path(temporary).glob("*distsolve*")]
            row = {"job": job.kind, "flags": " ".join(flags), "kills": len(kills)}
            row |= {"gap": largest_gap(points, job), "left": " ".join(job.leftovers() + beside)}
            report.add("Jobs", row)
            shutil.rmtree(job.folder)
    for (part, victim), count in sorted(counts.items()):
        report.add("Kills", {"during": part, "victim": victim, "kills": count})
    jobs = report.tables["Jobs"]
    report.check("largest verified gap", max(row["gap"] for row in jobs), "≤", bench.TOL)
    report.check("jobs that left scratch", sum(bool(row["left"]) for row in jobs), "=", 0)


if __name__ == "__main__":
    main()
