"""What the benchmarks share: their data, an independent certificate, measurement and tables.

They need Linux, for its figures on memory and its control of affinity.
"""

import json
import multiprocessing
import operator
import platform
import re
import runpy
import statistics
import subprocess
import sys
import time
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import dask
import numpy as np
import psutil
import zarr
from distributed import Client
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

import distsolve
from distsolve import Graph, Result
from distsolve._cli.workers import LOCAL_SETTINGS, local_client
from graphs import datasets
from graphs.graph import open_stored
from storage.machine.cores import allowed_cores
from storage.tables.points import open_points, write_points

Value = TypeVar("Value")

# The graph of Sun, Toh and Yuan's experiments, and the gap that every benchmark asks for.
NEIGHBORS, PHI, TOL = 10, 0.5, 1e-6
MB = 1e6
CHUNK_EDGES = 2**18
# Enough points to reach every kernel, multigrid's too.
WARM_UP_POINTS = 3000
# A pass takes milliseconds, so its median needs many.
PASS_REPEATS = 51
# Reading the memory of a process tree takes about a millisecond, which this makes negligible.
POLL_SECONDS = 0.1
RELATIONS = {"≤": operator.le, "≥": operator.ge, "=": operator.eq}

# A child's ru_maxrss starts at the size of its parent, so commands are started from this small one.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
if float(sys.argv[1]):
    try:
        child.wait(float(sys.argv[1]))
    except subprocess.TimeoutExpired:
        child.kill()
status, seconds = child.wait(), time.perf_counter() - started
print(status, seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def shuffled(dataset: str, n: int) -> tuple[NDArray, NDArray]:
    """The points and labels of a generator in `graphs.datasets`, in no helpful order."""
    points, labels = getattr(datasets, dataset)(n)
    order = np.random.default_rng(1).permutation(n)
    return points[order], labels[order]


def neighbor_graph(points: NDArray, k: int = NEIGHBORS) -> Graph:
    return distsolve.knn_graph(points, n_neighbors=k, phi=PHI)


def real_set(path: Path) -> tuple[NDArray, Graph]:
    """The `points` of an .npz file, with its own `edges` or else the default graph."""
    with np.load(path) as arrays:
        points = arrays["points"].astype(float)
        if "edges" in arrays:
            return points, Graph(arrays["edges"], n_nodes=len(points))
    return points, distsolve.knn_graph(points)


def store_problem(folder: Path, points: NDArray, graph: Graph) -> None:
    write_points(folder / "points.zarr", points)
    group = zarr.open_group(folder / "graph.zarr", mode="w-")
    for name, values in {"edges": graph.edges, "weights": graph.weights}.items():
        array = np.asarray(values)
        group.create_array(name, data=array, chunks=(CHUNK_EDGES, *array.shape[1:]))


def grown(workloads: Path | None, like: Path | None, n: int) -> tuple[NDArray, NDArray]:
    """n wide points and their labels, by `grown` of the Python file `workloads`, from a real set.

    With neither, they are Gaussians that each spread in a few of 50 directions.
    """
    if workloads and like:
        with np.load(like) as arrays:
            return runpy.run_path(str(workloads))["grown"](arrays["points"], arrays["labels"], n)
    rng = np.random.default_rng(0)
    labels, points = rng.integers(10, size=n), np.empty((n, 50), np.float32)
    for label in range(10):
        spread = rng.normal(size=((labels == label).sum(), 8)) @ rng.normal(size=(8, 50))
        points[labels == label] = 3 * rng.normal(size=50) + spread
    return points, labels


def add_grown_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--workloads", type=Path, metavar="FILE", help="a Python file with `grown(X, labels, n)`")
    add("--like", type=Path, metavar="FILE", help="the .npz file that it grows points from")


def stored_problem(folder: Path) -> tuple[Path, Graph]:
    """What `store_problem` wrote, as `solve` takes it. A large graph stays on disk."""
    points = folder / "points.zarr"
    return points, open_stored(folder / "graph.zarr", {}, open_points(points).shape[0])


def objective(points: NDArray, graph: Graph, gamma: float, centroids: NDArray) -> float:
    tails, heads = np.asarray(graph.edges).T
    jumps = np.sqrt(sum((x[tails] - x[heads]) ** 2 for x in centroids.T))
    return float(((centroids - points) ** 2).sum() / 2 + gamma * np.asarray(graph.weights) @ jumps)


def verified_gap(points: NDArray, result: Result) -> float:
    """The relative duality gap for the 2-norm, computed with none of the solver's code."""
    graph, dual, n = result.graph, np.asarray(result.dual), len(points)
    (tails, heads), radii = np.asarray(graph.edges).T, result.gamma * np.asarray(graph.weights)
    lengths = np.sqrt(np.einsum("ek,ek->e", dual, dual))
    shrink = np.divide(radii, lengths, out=np.ones_like(radii), where=lengths > radii)
    lower = 0.0
    for a, z in zip(points.T, dual.T, strict=True):
        flow = np.bincount(tails, z * shrink, n) - np.bincount(heads, z * shrink, n)
        lower += (a - a.mean()) @ flow - flow @ flow / 2
    return float(1 - lower / objective(points, graph, result.gamma, np.asarray(result.centroids)))


def stored_result(path: Path) -> Result:
    result = distsolve.open_result(path)
    assert isinstance(result, Result)
    return result


def same_clusters(labels: NDArray, truth: NDArray) -> bool:
    pairs = np.unique(np.asarray(labels) * (truth.max() + 1) + truth)
    return len(pairs) == len(np.unique(labels)) == len(np.unique(truth))


def timed(work: Callable[[], Value], repeats: int = 1) -> tuple[float, Value]:
    """The median time of the calls, and what the last returned."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), value


def pass_seconds(points: NDArray, graph: Graph) -> float:
    """One pass: SciPy's CSR product of the Laplacian with the points, rows in k-d tree order."""
    order, n = KDTree(points).indices, len(points)
    tails, heads = np.argsort(order).astype(np.int32)[np.asarray(graph.edges)].T
    upper = sparse.csr_array((graph.weights, (tails, heads)), shape=(n, n))
    adjacency, ordered = upper + upper.T, points[order]
    laplacian = sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)
    return timed(lambda: laplacian @ ordered, PASS_REPEATS)[0]


def warm_up(points: NDArray, **options: Any) -> None:
    """Compile the kernels for this many columns, or load them from Numba's cache."""
    few = points[:WARM_UP_POINTS]
    options = {"n_blocks": 2, "tol": 1e-4, **options}
    distsolve.solve_path(few, neighbor_graph(few), [0.3, 1, 3], **options)


@contextmanager
def separate_cluster(workers: int) -> Iterator[Client]:
    """Workers of one thread, whose scheduler and nannies are not in this process."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(workers, theirs))
    process.start()
    theirs.close()
    try:
        with dask.config.set(LOCAL_SETTINGS), Client(ours.recv()) as client:
            yield client
    finally:
        ours.close()
        process.join()


def _serve(workers: int, pipe: Connection) -> None:
    """Keep a cluster until the other end of the pipe closes."""
    with local_client(workers, threads=1) as client, suppress(EOFError):
        pipe.send(client.scheduler.address)
        pipe.recv()


def in_fresh_process(function: Callable[..., Value], *args: Any) -> Value:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@dataclass(frozen=True)
class Run:
    """A finished command. `peak_mb` is its largest process's; `total_mb` samples their sum.

    `driver_mb` is the peak of the command's own process, and `worker_mb` the largest peak of those
    that it started, each as last polled.
    """

    status: int
    seconds: float
    peak_mb: float
    total_mb: float
    output: str
    driver_mb: float
    worker_mb: float


def run_command(*args: object, env: Mapping[str, str] | None = None, kill_after: float = 0) -> Run:
    """Run ``distsolve`` with these arguments. It must succeed, unless it is to be killed."""
    launcher = [sys.executable, "-S", "-c", LAUNCHER, str(kill_after)]
    command = [sys.executable, "-m", "distsolve", *map(str, args)]
    total, driver, worker = 0, 0.0, 0.0
    with psutil.Popen([*launcher, *command], stdout=subprocess.PIPE, text=True, env=env) as parent:
        while parent.poll() is None:
            with suppress(psutil.Error, OSError):
                children = parent.children(recursive=True)
                total = max(total, sum(child.memory_info().rss for child in children))
                for child in children:
                    size = peak_mb(Path(f"/proc/{child.pid}/status").read_text())
                    if child.ppid() == parent.pid:
                        driver = max(driver, size)
                    elif child.cmdline()[1:] != command[1:]:  # Not just a fork of the driver.
                        worker = max(worker, size)
            time.sleep(POLL_SECONDS)
        output, _, figures = parent.stdout.read().rstrip().rpartition("\n")
    status, seconds, kibibytes = figures.split()
    if int(status) and not kill_after:
        raise subprocess.CalledProcessError(int(status), command)
    peak = 1024 * int(kibibytes)
    return Run(
        int(status), float(seconds), peak / MB, max(total, peak) / MB, output, driver, worker
    )


def peak_mb(status: str) -> float:
    """From the text of /proc/PID/status. Unlike ru_maxrss, it leaves out the parent's size."""
    kibibytes = re.search(r"VmHWM:\s*(\d+)", status)
    return 1024 * int(kibibytes[1]) / MB if kibibytes else 0.0  # A zombie has none.


def argument_parser(description: str | None) -> ArgumentParser:
    parser = ArgumentParser(description=description, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the tables as JSON")
    return parser


class Report:
    """Markdown tables, printed and saved a row at a time so that a stopped run loses nothing."""

    def __init__(self, path: Path | None, quick: bool) -> None:
        self.tables: dict[str, list[dict[str, Any]]] = {}
        self.lines: list[str] = []
        self._path, self._title = path, ""
        self._about = {"hardware": _hardware(), "quick": quick}
        self._print(f"Hardware: {self._about['hardware']}")
        if quick:
            self._print("", "These are tiny sizes. The targets are meant for the full ones.")

    def add(self, title: str, row: dict[str, Any]) -> None:
        if title != self._title:
            self._print("", f"### {title}", "", f"| {' | '.join(row)} |", "|---" * len(row) + "|")
        self._title = title
        self._print(f"| {' | '.join(map(_cell, row.values()))} |")
        self.tables.setdefault(title, []).append(row)
        if self._path:
            self._path.write_text(json.dumps({**self._about, "tables": self.tables}, indent=1))

    def check(self, what: str, value: Any, relation: str = "", target: Any = None) -> None:
        """Add a figure to the table of targets. It need not have one."""
        met = None if target is None else bool(RELATIONS[relation](value, target))
        goal = None if target is None else f"{relation} {_cell(target)}"
        self.add("Targets", {"figure": what, "measured": value, "target": goal, "met": met})

    def _print(self, *lines: str) -> None:
        self.lines += lines
        print(*lines, sep="\n", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def _hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "distributed"))
    return (
        f"{model[1] if model else platform.machine()}, {allowed_cores()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; "
        f"Python {platform.python_version()}, {versions}"
    )
