"""The share of a threaded solve's CPU time for which the GIL is held.

python scripts/benchmarks/gil.py [--n 500000] [--gamma 7] [--blocks 32]

py-spy samples this process during the solve alone. Its samples with the GIL held, over its rate,
are seconds. They are divided by the CPU time that the system charged to all the threads, to which
a sleeping thread adds nothing. Both errors are upwards: a sample that py-spy could not read counts
as held, and so does the time that a holder waits for a core. So use a quiet machine.

It needs py-spy, and the right to attach to a process: root's, or kernel.yama.ptrace_scope = 0.
"""

import os
import re
import shutil
import signal
import subprocess
import sysconfig
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import bench

import distsolve

Value = TypeVar("Value")

RATE = 200
TARGET_PERCENT = 3
SHOWN_FUNCTIONS = 10
QUICK_POINTS = 5000


@dataclass(frozen=True)
class Profile:
    """`holders` counts the samples with the GIL held, by innermost function."""

    cpu_seconds: float
    clock_seconds: float
    holders: Counter[str]
    unread: int
    rate: int

    @property
    def held_seconds(self) -> float:
        return (self.holders.total() + self.unread) / self.rate


def profiled(work: Callable[[], Value], rate: int = RATE) -> tuple[Profile, Value]:
    program = shutil.which("py-spy", path=sysconfig.get_path("scripts")) or shutil.which("py-spy")
    if program is None:
        raise SystemExit("this needs py-spy: pip install py-spy")
    with TemporaryDirectory() as folder:
        stacks = Path(folder, "stacks.txt")
        # Pausing the process for each sample would lengthen the time that the GIL is held.
        flags = f"--gil --nonblocking --nolineno --format raw --rate {rate} --pid {os.getpid()}"
        command = [program, "record", *flags.split(), "--output", str(stacks)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, text=True, **options) as spy:
            assert spy.stdout is not None
            said = ""
            while "Sampling process" not in said:
                if not (line := spy.stdout.readline()):
                    raise SystemExit(f"py-spy could not attach: {said}")
                said += line
            try:
                # It listens for the signal only once it has begun.
                time.sleep(0.2)
                clock, cpu = time.perf_counter(), time.process_time()
                value = work()
                clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
            finally:
                spy.send_signal(signal.SIGINT)
            said = spy.stdout.read()
        if not (errors := re.search(r"Errors: (\d+)", said)):
            raise SystemExit(f"py-spy failed: {said}")
        holders: Counter[str] = Counter()
        for line in stacks.read_text().splitlines():
            stack, _, count = line.rpartition(" ")
            holders[stack.rpartition(";")[2]] += int(count)
    return Profile(cpu, clock, holders, int(errors[1]), rate), value


def main() -> None:
    parser = bench.argument_parser(__doc__)
    add = parser.add_argument
    add("--n", type=int, help="shell points (default: 500,000)")
    add("--gamma", type=float, default=7.0)
    add("--blocks", type=int, default=32)
    add("--rate", type=int, default=RATE, help="samples a second")
    args = parser.parse_args()
    n = args.n or (QUICK_POINTS if args.quick else 500_000)
    report = bench.Report(args.json, args.quick)

    points, _ = bench.shuffled("shells", n)
    graph = bench.neighbor_graph(points)
    bench.warm_up(points, n_blocks=args.blocks)
    solve = partial(distsolve.solve, points, graph, args.gamma, tol=bench.TOL, n_blocks=args.blocks)
    profile, result = profiled(solve, args.rate)

    row = {
        "n": n,
        "gamma": args.gamma,
        "blocks": args.blocks,
        "clock s": profile.clock_seconds,
        "CPU s": profile.cpu_seconds,
        "GIL s": profile.held_seconds,
        "samples held": profile.holders.total(),
        "samples unread": profile.unread,
    }
    report.add("Solve", row)
    for function, count in profile.holders.most_common(SHOWN_FUNCTIONS):
        share = 100 * count / args.rate / profile.cpu_seconds
        report.add("Holders", {"function": function, "% of CPU time": share})
    share = 100 * profile.held_seconds / profile.cpu_seconds
    report.check("% of CPU time with the GIL held", share, "≤", TARGET_PERCENT)
    report.check("verified gap", bench.verified_gap(points, result), "≤", bench.TOL)


if __name__ == "__main__":
    main()
