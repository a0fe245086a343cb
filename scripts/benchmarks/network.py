"""Workers on separate hosts, made of network namespaces: what delay costs, and a host cut off.

python scripts/benchmarks/network.py [--n 200000] [--gamma 5] [--workers 8] [--delays 1 ...]

The scheduler and the driver share one host, and each worker has its own, with a scratch folder that
no other can see. Every host has a link to one switch, and none has a route out. A delay applies to
each link in each direction, so a round trip between two hosts meets it four times.

Without netem in the kernel, programs relay each packet and cost CPU time of their own. The row for
a delay of 0 goes through them too, and the row for plain links does not. Times are for solving from
zarr to zarr, after compilation and on a prebuilt graph. Dask's timeouts are as configured.

It needs root, iproute2 and ping, and without netem also vde-switch and vde-wirefilter.
"""

import ctypes
import os
import re
import shutil
import signal
import statistics
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bench
from distributed import Client

import distsolve
from distsolve import Iteration
from distsolve._parallel import timings

Row = dict[str, Any]

CLONE_NEWNET = 0x40000000
PORT = 8786
START_SECONDS = 180
# A rough solve of the problem itself has the workers import all that reading and writing need.
WARM_UP_TOL = 0.1
PINGS, PING_SECONDS = 20, 0.05
# This long after an iteration's report the workers are in the next, with messages under way.
CUT_AFTER_SECONDS = 0.05
QUICK_POINTS, QUICK_WORKERS = 5000, 2
DASK = sys.executable, "-m", "dask"
# Runs a command with an empty file system of its own over the folder $0.
PRIVATE_FOLDER = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs scratch "$0" && exec "$@"'


class Network:
    """Hosts 0 to `count` - 1 on one switch. Closing `stack` ends their programs, removes them."""

    def __init__(self, count: int, folder: Path, logs: Path, stack: ExitStack) -> None:
        self.count, self._folder, self._logs, self._stack = count, folder, logs, stack
        self.switch = f"distsolve-{os.getpid()}-switch"
        self.hosts = [f"distsolve-{os.getpid()}-{k}" for k in range(count)]
        for name in (self.switch, *self.hosts):
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
        self._ip(self.switch, "link add switch up type bridge")
        for k, host in enumerate(self.hosts):
            self._ip(
                self.switch,
                f"link add port{k} type veth peer name eth0 address {_mac(k)} netns {host}",
                f"link set port{k} master switch up",
            )
            self._ip(
                host,
                "link set lo up",
                f"address add {address(k)}/16 dev eth0",
                "link set eth0 up",
                # With these, a host that is cut off is silent, and not reported as unreachable.
                *(f"neigh add {address(j)} lladdr {_mac(j)} dev eth0" for j in range(count)),
            )
        probe = ["tc", "-n", self.switch, "qdisc", "replace", "dev", "lo", "root", "netem"]
        self.has_netem = subprocess.run(probe, capture_output=True).returncode == 0
        self._relays = stack.enter_context(ExitStack())
        self._tapped = False

    def start(self, where: str, *command: object, stack: ExitStack | None = None) -> None:
        """Start a program in a namespace. Its input stays open, since wirefilter ends with it."""
        with open(self._logs / f"{where}.log", "ab") as log:
            process = subprocess.Popen(
                ["ip", "netns", "exec", where, *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        (stack or self._stack).callback(_end, process)

    def enter(self, k: int) -> None:
        """Move this thread, and those that it starts from now on, to a host."""
        with open(f"/run/netns/{self.hosts[k]}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), f"cannot enter {self.hosts[k]}")

    def delay(self, milliseconds: float) -> None:
        if self.has_netem:
            for k, host in enumerate(self.hosts):
                for where, device in ((host, "eth0"), (self.switch, f"port{k}")):
                    rule = f"qdisc replace dev {device} root netem delay {milliseconds}ms"
                    subprocess.run(["tc", "-n", where, *rule.split()], check=True)
            return
        _require("vde_switch", "wirefilter")
        if not self._tapped:
            self._insert_taps()
        self._relays.close()
        for k in range(self.count):
            ends = f"{self._folder}/hub{k}:tap://outer{k}"
            relay = "wirefilter", "-v", ends, "-d", milliseconds
            self.start(self.switch, *relay, stack=self._relays)
        for k in range(1, self.count):
            self._run(self.hosts[0], f"ping -n -c 1 -i 0.2 -w 30 {address(k)}")

    def cut_off(self, k: int) -> None:
        """Drop all that a host sends or is sent. Its programs go on, and its link stays up."""
        self._ip(self.switch, f"link set port{k} nomaster")

    @contextmanager
    def pinging(self, source: int, target: int) -> Iterator[list[float]]:
        """The list gets the round trips made meanwhile, in milliseconds."""
        ping = f"ip netns exec {self.hosts[source]} ping -n -i {PING_SECONDS} {address(target)}"
        path, trips = self._folder / "ping.txt", list[float]()
        with open(path, "w") as output, subprocess.Popen(ping.split(), stdout=output) as process:
            try:
                yield trips
            finally:
                process.terminate()
        trips += map(float, re.findall(r"time=([\d.]+)", path.read_text()))

    def _insert_taps(self) -> None:
        """Each link becomes: port, a bridge, the inner tap, a hub, a relay, the outer tap."""
        for k in range(self.count):
            self._ip(
                self.switch,
                f"link add link{k} up type bridge",
                *(f"tuntap add {side}{k} mode tap" for side in ("inner", "outer")),
                f"link set inner{k} master link{k} up",
                f"link set outer{k} master switch up",
                f"link set port{k} master link{k}",
            )
            hub = self._folder / f"hub{k}"
            self.start(self.switch, "vde_switch", "--hub", "--tap", f"inner{k}", "--sock", hub)
            while not (hub / "ctl").exists():
                time.sleep(PING_SECONDS)
        self._tapped = True

    def _ip(self, where: str, *lines: str) -> None:
        command = ["ip", "-n", where, "-batch", "-"]
        subprocess.run(command, input="\n".join(lines) + "\n", text=True, check=True)

    def _run(self, where: str, command: str) -> None:
        words = ["ip", "netns", "exec", where, *command.split()]
        subprocess.run(words, stdout=subprocess.DEVNULL, check=True)


def address(k: int) -> str:
    """Of equal length, so that the workers' order as text is that of their hosts."""
    return f"10.0.{k // 100}.{100 + k % 100}"


def _mac(k: int) -> str:
    return f"02:00:00:00:{k // 256:02x}:{k % 256:02x}"


def _end(process: subprocess.Popen[bytes]) -> None:
    with process, suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _require(*programs: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        raise SystemExit(f"this needs {', '.join(missing)}: see --help")


def start_cluster(network: Network, scratch: Path) -> Client:
    """The scheduler on host 0, where this thread must be, and a worker on each other host."""
    quiet = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    scheduler = f"tcp://{address(0)}:{PORT}"
    network.start(network.hosts[0], *DASK, "scheduler", "--host", scheduler, *quiet)
    for k, host in enumerate(network.hosts[1:], 1):
        flags = "--host", address(k), "--nthreads", 1, "--local-directory", scratch, *quiet
        network.start(host, *PRIVATE_FOLDER, scratch, *DASK, "worker", scheduler, *flags)
    client = Client(scheduler, timeout=START_SECONDS)
    client.wait_for_workers(network.count - 1, START_SECONDS)
    return client


def scratch_is_private(client: Client, scratch: Path) -> bool:
    """Whether each process sees its own file there, and no other's."""

    def mark() -> None:
        (scratch / f"mark-{os.getpid()}").touch()

    def marks() -> int:
        return len(list(scratch.glob("mark-*")))

    client.run(mark)
    mark()
    return {marks(), *client.run(marks).values()} == {1}


class Job:
    def __init__(self, n: int, gamma: float, folder: Path) -> None:
        self.points, self.gamma, self.folder = bench.shuffled("shells", n)[0], gamma, folder
        bench.store_problem(folder, self.points, bench.neighbor_graph(self.points))
        self.scratch = folder / "scratch"
        self.scratch.mkdir()

    def solve(self, client: Client, tol: float = bench.TOL, **options: Any) -> Row:
        problem, out = bench.stored_problem(self.folder), self.folder / "result.zarr"
        options |= {"out": out, "overwrite": True, "scratch": self.scratch, "tol": tol}
        options |= {"client": client, "n_blocks": len(client.nthreads())}
        with timings.recording() as spent:
            seconds, result = bench.timed(lambda: distsolve.solve(*problem, self.gamma, **options))
        return {
            "seconds": seconds,
            "rounds": spent.rounds,
            "messages": spent.messages,
            "halo MB": spent.halo_bytes / bench.MB,
            "iterations": len(result.history),
            "steps": sum(line.steps for line in result.history),
            "clusters": result.n_clusters,
            "gap": bench.verified_gap(self.points, result),
        }


def timed_solve(job: Job, client: Client, network: Network, repeats: int) -> Row:
    """The solve of median time, and the median round trip between two workers' hosts."""
    with network.pinging(1, 2) as idle:
        time.sleep(PINGS * PING_SECONDS)
    with network.pinging(1, 2) as busy:
        rows = sorted((job.solve(client) for _ in range(repeats)), key=lambda row: row["seconds"])
    return {
        "round trip ms": statistics.median(idle),
        "while solving ms": statistics.median(busy) if busy else None,
        **rows[(repeats - 1) // 2],
        "gap": max(row["gap"] for row in rows),
    }


def solve_with_a_cut(job: Job, client: Client, network: Network, host: int, after: int) -> Row:
    """Cut a host off once `after` iterations have been reported."""
    reports: list[float] = []
    losses: list[float] = []
    timer = threading.Timer(CUT_AFTER_SECONDS, network.cut_off, [host])

    def on_iteration(line: Iteration) -> None:
        reports.append(time.perf_counter())
        if len(reports) == after:
            timer.start()

    def on_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        print(f"warning: {message}", file=sys.stderr, flush=True)
        if str(message).startswith("lost "):
            losses.append(time.perf_counter())

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = on_warning
        row = job.solve(client, callback=on_iteration)
    if not losses:
        raise SystemExit("the solve ended without losing a worker: give it more points")
    cut = reports[after - 1] + CUT_AFTER_SECONDS
    resumed = next((report for report in reports if report > losses[-1]), None)
    return {
        "host": host,
        "cut after iteration": after,
        "noticed after s": losses[0] - cut,
        "iterating again after s": resumed and resumed - cut,
        "losses": len(losses),
        "workers left": len(client.nthreads()),
        **{key: row[key] for key in ("seconds", "clusters", "gap")},
    }


def main() -> None:
    parser = bench.argument_parser(__doc__)
    add = parser.add_argument
    add("--n", type=int, help="shell points (default: 200,000)")
    add("--gamma", type=float, default=5.0)
    add("--workers", type=int, help="2 or more (default: 8)")
    add("--delays", type=float, nargs="+", default=[1.0], metavar="MS", help="besides 0")
    add("--repeats", type=int, default=1, help="solves at each delay")
    add("--cut", type=int, default=2, metavar="HOST", help="from 1, the first rank's; 0 for none")
    add("--timeout", type=int, default=1800, metavar="SECONDS", help="for the whole run")
    add("--folder", type=Path, help="where the stores go (default: the temporary folder)")
    add("--logs", type=Path, metavar="FOLDER", help="keep each host's log here")
    args = parser.parse_args()
    n = args.n or (QUICK_POINTS if args.quick else 200_000)
    workers = args.workers or (QUICK_WORKERS if args.quick else 8)
    if workers < 2 or not 0 <= args.cut <= workers:
        parser.error("there must be 2 workers or more, and --cut must name one of them")
    if os.geteuid():
        parser.error("making network namespaces needs root")
    _require("ip", "tc", "ping", "unshare")
    # Leaving by an exception removes the hosts.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"not done after {args.timeout} seconds"))
    signal.alarm(args.timeout)
    report = bench.Report(args.json, args.quick)

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(dir=args.folder))).resolve()
        logs = args.logs.resolve() if args.logs else folder
        logs.mkdir(parents=True, exist_ok=True)
        job, network = Job(n, args.gamma, folder), Network(workers + 1, folder, logs, stack)
        network.enter(0)
        client = stack.enter_context(start_cluster(network, job.scratch))
        private = scratch_is_private(client, job.scratch)
        bench.warm_up(job.points, client=client, n_blocks=workers, scratch=job.scratch)
        job.solve(client, tol=WARM_UP_TOL)

        for delay in (None, 0.0, *args.delays):
            if delay is not None:
                network.delay(delay)
            links = "plain" if delay is None else "netem" if network.has_netem else "relayed"
            row = timed_solve(job, client, network, args.repeats)
            case = {"n": n, "gamma": args.gamma, "workers": workers, "links": links}
            report.add("Delay", {**case, "delay ms": delay, **row})
        if args.cut:
            row = solve_with_a_cut(job, client, network, args.cut, max(row["iterations"] // 2, 1))
            report.add("A host cut off", {"delay ms": args.delays[-1], **row})
        signal.alarm(0)

    gaps = [row["gap"] for rows in report.tables.values() for row in rows]
    report.check("largest verified gap", max(gaps), "≤", bench.TOL)
    report.check("each scratch folder is private", private, "=", True)
    _, undelayed, *delayed = report.tables["Delay"]
    for row in delayed:
        what = f"cost of {row['delay ms']:g} ms on each link"
        report.check(f"{what}, s", row["seconds"] - undelayed["seconds"])
        report.check(f"{what}, ratio of times", row["seconds"] / undelayed["seconds"])


if __name__ == "__main__":
    main()
