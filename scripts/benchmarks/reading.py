"""Reading a Parquet file of embeddings, beside pyarrow, and under a memory limit.

python scripts/benchmarks/reading.py [--n 1000000] [--width 64]

Each reading is in a fresh process, and its time leaves out the imports. Ours ends with every row
checked and in float64, a run at a time. pyarrow's ends with its table.
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import bench
import numpy as np
import pyarrow as pa
from pyarrow import parquet

LIMIT, LIMIT_MB, MOST_RATIO, REPEATS = "1GB", 1000, 2, 3

READ = """
import json, sys, time
from pyarrow import compute, parquet
from storage.arrays.runs import point_runs
from storage.tables.points import open_points

path, reader, started = *sys.argv[1:], time.perf_counter()
if reader == "pyarrow":
    rows = len(parquet.read_table(path))
else:
    points = open_points(path, memory_limit=None if reader == "no limit" else reader)
    rows = sum(len(points[run]) for run in point_runs(points))
print(json.dumps([time.perf_counter() - started, rows, open("/proc/self/status").read()]))
"""


def read(path: Path, reader: str) -> dict[str, float]:
    output = subprocess.check_output([sys.executable, "-c", READ, path, reader])
    seconds, rows, status = json.loads(output)
    return {"seconds": seconds, "rows": rows, "peak MB": bench.peak_mb(status)}


def main() -> None:
    parser = bench.argument_parser(__doc__)
    parser.add_argument("--n", type=int, help="(default: 1,000,000)")
    parser.add_argument("--width", type=int, default=64)
    args = parser.parse_args()
    n, report = args.n or (2000 if args.quick else 1_000_000), bench.Report(args.json, args.quick)
    values = np.random.default_rng(0).standard_normal(n * args.width, np.float32)
    lists = pa.ListArray.from_arrays(np.arange(n + 1, dtype=np.int32) * args.width, values)
    with TemporaryDirectory() as temporary:
        path, found = Path(temporary, "embeddings.parquet"), {}
        table = pa.table({"id": [f"doc{k}" for k in range(n)], "embedding": lists})
        parquet.write_table(table, path)
        for reader in ("pyarrow", "no limit", LIMIT):
            runs = [read(path, reader) for _ in range(1 if args.quick else REPEATS)]
            found[reader] = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
            report.add("Medians", {"reader": reader, **found[reader]})
    for reader in ("no limit", LIMIT):
        ratio = found[reader]["seconds"] / found["pyarrow"]["seconds"]
        report.check(f"{reader}: time over pyarrow's", ratio, "≤", MOST_RATIO)
    report.check("peak MB under the limit", found[LIMIT]["peak MB"], "≤", LIMIT_MB)


if __name__ == "__main__":
    main()
