import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import LocalCluster
from sklearn.metrics import adjusted_rand_score

import distsolve
from distsolve._cli import main
from distsolve._cli.workers import local_client

COMMAND = [sys.executable, "-m", "distsolve"]
# Two pairs, far apart. With unit weights on the pairs, any gamma from 0.5 fuses each of them.
PAIRS = "id,x,y\na,0,0\nb,10,0\nc,0,1\nd,10,1\n"
CLUSTER_PAIRS = "cluster pairs.csv --columns x,y --neighbors 1 --phi 0 --gamma 1 --out r.zarr"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, and return its status, output and error stream."""
    monkeypatch.chdir(tmp_path)
    Path("pairs.csv").write_text(PAIRS)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def parse(output):
    return json.loads(output, parse_constant=pytest.fail)


def test_help_imports_nothing_heavy():
    script = (
        "import sys, distsolve._cli as cli; cli.build_parser().format_help(); "
        "print(*{'numpy', 'numba', 'dask', 'zarr', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize("name", distsolve.__all__)
def test_public_names_resolve(name):
    assert getattr(distsolve, name) is not None


@pytest.mark.parametrize(("dataset", "d"), [("shells", 3), ("moons", 2), ("unbalanced", 2)])
def test_generate_shuffles_points_and_labels_together(run, dataset, d):
    tables = []
    for flags in ("", "--shuffle --overwrite"):
        assert run(f"generate {dataset} --n 200 --seed 3 p.zarr --labels l.csv {flags}")[0] == 0
        tables.append(np.column_stack([zarr.open("p.zarr")[:], np.loadtxt("l.csv", skiprows=1)]))
    plain, shuffled = tables
    assert (np.diff(plain[:, -1]) >= 0).all()
    assert (plain != shuffled).any()
    assert sorted(plain.tolist()) == sorted(shuffled.tolist())
    facts = parse(run("info p.zarr --json")[1])
    assert (facts["kind"], facts["n_points"], facts["n_features"]) == ("points", 200, d)


@pytest.mark.parametrize("flags", ["", "--norm inf", "--norm 1 --method admm", "--method ama"])
def test_cluster_reaches_the_closed_form(run, flags):
    status, out, err = run(f"{CLUSTER_PAIRS} --labels l.csv --json {flags}")
    facts = parse(out)
    assert (status, facts["n_clusters"], facts["converged"]) == (0, 2, True)
    assert facts["objective"] == pytest.approx(0.5, rel=1e-6)
    assert facts["columns"] == ["x", "y"]
    assert min(facts["graph_seconds"], facts["solve_seconds"]) >= 0
    assert Path("l.csv").read_text() == "id,label\na,0\nb,1\nc,0\nd,1\n"
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \w", line) for line in err.splitlines())

    stored = parse(run("info r.zarr --json")[1])
    assert all(stored[name] == facts[name] for name in ("n_clusters", "objective", "gap"))
    assert stored["graph"]["n_neighbors"] == 1
    assert re.search(r"^n_clusters +2$", run("info r.zarr")[1], re.MULTILINE)


def test_edge_list_and_quiet(run):
    Path("edges.txt").write_text("0 2\n")
    status, _, err = run(
        "cluster pairs.csv --columns 1,2 --edges edges.txt --gamma 1 --out r.zarr --quiet"
    )
    assert (status, err) == (0, "")
    assert distsolve.open_result("r.zarr").labels.tolist() == [0, 1, 0, 2]


def test_path(run):
    command = "path pairs.csv --columns x,y --neighbors 1 --phi 0 --out p.zarr"
    status, out, _ = run(f"{command} --gammas 0.1,1 --labels l.csv --keep-duals --json")
    assert (status, parse(out)["n_clusters"], parse(out)["converged"]) == (0, [4, 2], True)
    assert Path("l.csv").read_text() == "id,gamma=0.1,gamma=1.0\na,0,0\nb,1,1\nc,2,0\nd,3,1\n"
    assert distsolve.open_result("p.zarr")[0].dual.shape == (2, 2)
    assert parse(run("info p.zarr --json")[1])["gamma"] == [0.1, 1.0]

    assert run(f"{command} --steps 3 --overwrite")[0] == 0
    assert len(distsolve.open_result("p.zarr")) == 3
    assert run("info p.zarr")[1].splitlines()[-4].split()[:2] == ["gamma", "n_clusters"]


def test_not_converged(run):
    run("generate moons --n 300 p.zarr")
    status, out, err = run(
        "cluster p.zarr --gamma 0.3 --method ama --max-iter 1 --out r.zarr --json --quiet"
    )
    assert (status, parse(out)["converged"]) == (3, False)
    assert re.fullmatch(r"distsolve: warning: .*\n", err)
    assert not distsolve.open_result("r.zarr").converged


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gamma -1", "gamma"),
        ("--gamma nan", "gamma"),
        ("--tol -1", "tol"),
        ("--phi -1", "phi"),
        ("--neighbors 0", "neighbors"),
        ("--workers 0", "workers"),
        ("--columns id", "line 2"),
        ("--columns z", "no column 'z'"),
        ("--edges pairs.csv", "cannot go with"),
        ("--out no/r.zarr", "does not exist"),
        ("--out pairs.csv --overwrite", "destroy the input"),
        ("--labels no/l.csv", "does not exist"),
        ("--labels pairs.csv --overwrite", "over or inside"),
        ("--labels r.zarr/l.csv", "over or inside"),
        ("--labels . --overwrite", "not a plain file"),
        ("--scheduler-file none.json", "does not exist"),
    ],
)
def test_bad_input_stops_before_any_work(run, flags, message):
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        status, out, err = run(f"{CLUSTER_PAIRS} --json {flags}")
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]
    assert "finding neighbours" not in err
    assert os.listdir() == ["pairs.csv"]
    assert Path("pairs.csv").read_text() == PAIRS


def test_an_existing_output_is_kept(run):
    run(CLUSTER_PAIRS)
    status, _, err = run(f"{CLUSTER_PAIRS} --gamma 0")
    assert (status, distsolve.open_result("r.zarr").gamma) == (2, 1)
    assert "--overwrite" in err
    assert run(f"{CLUSTER_PAIRS} --gamma 0 --overwrite")[0] == 0
    assert distsolve.open_result("r.zarr").n_clusters == 4


def test_worker_processes_agree_with_threads_and_say_nothing(run):
    run("generate moons --n 400 --shuffle p.zarr")
    command = "cluster p.zarr --gamma 20 --phi 0.5 --json --quiet --out"
    threads = parse(run(f"{command} a.zarr")[1])
    done = subprocess.run(
        [*COMMAND, *command.split(), "b.zarr", "--workers", "2"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert parse(done.stdout)["objective"] == pytest.approx(threads["objective"], rel=2e-6)
    labels = [distsolve.open_result(path).labels for path in ("a.zarr", "b.zarr")]
    assert adjusted_rand_score(*labels) == 1


def test_local_workers_listen_on_loopback_and_end():
    with local_client(1) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        listening = {
            connection.laddr.ip
            for process in (psutil.Process(), *workers)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
    assert listening == {"127.0.0.1"}
    assert psutil.wait_procs(workers, timeout=10)[1] == []


def test_a_running_scheduler_is_used_and_left_running(run):
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=local
    ) as cluster:
        Path("scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        for flags in (
            f"--scheduler {cluster.scheduler_address}",
            "--scheduler-file scheduler.json",
        ):
            status, out, _ = run(f"{CLUSTER_PAIRS} --overwrite --json {flags}")
            assert (status, parse(out)["n_clusters"]) == (0, 2)


def test_a_scheduler_that_refuses(run):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        status, _, err = run(f"{CLUSTER_PAIRS} --scheduler 127.0.0.1:{closed.getsockname()[1]}")
    assert status == 2
    assert "cannot connect" in err


@pytest.mark.parametrize("flags", ["", "--workers 1"])
def test_ctrl_c(run, flags):
    run("generate shells --n 5000 p.zarr")
    endless = "--method ama --tol 1e-14 --max-iter 100000000"
    command = f"cluster p.zarr --gamma 2 --out r.zarr {endless} {flags}"
    with subprocess.Popen(
        [*COMMAND, *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with the signal ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any(" gap " in line for line in process.stderr)
            os.killpg(process.pid, signal.SIGINT)
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
        rest = [line for line in process.stderr if " gap " not in line]
    assert rest == ["distsolve: interrupted\n"]
    assert sorted(os.listdir()) == ["p.zarr", "pairs.csv", "r.zarr.checkpoint"]


def test_a_terminal_gets_a_live_line_and_clean_json(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = run(f"{CLUSTER_PAIRS} --json")
    assert (status, parse(out)["n_clusters"]) == (0, 2)
    assert "\x1b[" in err
    assert "solving on 2 edges" in err
