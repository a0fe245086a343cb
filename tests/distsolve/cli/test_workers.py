import json
import os
import shutil
import subprocess
import sys
import threading
from argparse import Namespace
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security
from threadpoolctl import threadpool_info

import distsolve
from distsolve import InputError, knn_graph, solve
from distsolve._cli import workers
from distsolve._cli.arguments import build_parser
from distsolve._cli.progress import Progress
from distsolve._parallel.comms import OPERATION
from graphs.datasets import shells

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
ROLES = "client", "scheduler", "worker"


@pytest.fixture(scope="module")
def problem():
    points, _ = shells(2000)
    return points, knn_graph(points, phi=0.5)


def ciphers_in_a_solve(problem, client, verify):
    """The cipher of each connection on which a worker receives halos, or None for plain TCP."""
    found = {}

    def ciphers(dask_worker):
        comms = [comm for comm, name in dask_worker._comms.items() if name == OPERATION]
        return [comm.extra_info.get("cipher") for comm in comms]

    verify(
        problem[0],
        solve(*problem, 1, client=client, callback=lambda _: found.update(client.run(ciphers))),
    )
    return [cipher for each in found.values() for cipher in each]


def from_file(path, wait_workers=None):
    flags = Namespace(workers=None, scheduler=None, scheduler_file=str(path))
    flags.wait_workers = wait_workers
    return workers.dask_client(flags, Progress())


def test_a_tls_cluster_sends_its_halos_by_tls(problem, verify):
    options = {"n_workers": 2, "threads_per_worker": 2, "security": Security.temporary()}
    with LocalCluster(**options, **LOOPBACK) as tls, Client(tls, set_as_default=False) as client:
        ciphers = ciphers_in_a_solve(problem, client, verify)
    assert len(ciphers) == 2
    assert all(ciphers)


@pytest.mark.parametrize("setting", [{"require-encryption": True}, {"default-scheme": "tls"}])
def test_tls_from_dask_configuration(setting, problem, verify, tmp_path):
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    files = {f"tls.{role}.{kind}": f"{kind}.pem" for role in ROLES for kind in ("cert", "key")}
    files = {
        key: str(tmp_path / name) for key, name in {**files, "tls.ca-file": "cert.pem"}.items()
    }
    config = {f"distributed.comm.{key}": value for key, value in (files | setting).items()}
    with dask.config.set(config), workers.local_client(2) as local:
        assert local.scheduler.address.startswith("tls://127.0.0.1:")
        local.write_scheduler_file(tmp_path / "scheduler.json")
        with from_file(tmp_path / "scheduler.json") as client:
            ciphers = ciphers_in_a_solve(problem, client, verify)
    assert len(ciphers) == 2
    assert all(ciphers)


def test_a_late_scheduler_file_and_a_late_worker_are_waited_for(tmp_path):
    path = tmp_path / "scheduler.json"
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        address = json.dumps({"address": cluster.scheduler_address})
        threading.Timer(0.3, path.write_text, [address]).start()
        threading.Timer(1.0, cluster.scale, [2]).start()
        with from_file(path) as client:
            assert len(client.nthreads()) == 2


def test_a_known_number_of_workers_is_waited_for_but_not_for_ever(tmp_path, monkeypatch):
    path = tmp_path / "scheduler.json"
    monkeypatch.setattr(workers, "SETTLE_SECONDS", 0)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        path.write_text(json.dumps({"address": cluster.scheduler_address}))
        threading.Timer(0.5, cluster.scale, [2]).start()
        with from_file(path, wait_workers=2) as client:
            assert len(client.nthreads()) == 2
        monkeypatch.setattr("storage.machine.workers.WORKER_WAIT_SECONDS", 0.2)
        with pytest.warns(RuntimeWarning, match="only 2 of 3 workers"), from_file(path, 3):
            pass


def test_waiting_for_workers_needs_a_scheduler():
    flags = build_parser().parse_args(
        ["cluster", "p.npy", "--out", "r.zarr", "--wait-workers", "2"]
    )
    with pytest.raises(InputError, match="needs --scheduler"):
        workers.dask_client(flags, Progress()).__enter__()


def test_waiting_ends(tmp_path, monkeypatch):
    path = tmp_path / "scheduler.json"
    with pytest.raises(InputError, match="is a folder"), from_file(tmp_path):
        pass
    brief = dask.config.set({"distributed.comm.timeouts.connect": "0.2s"})
    with brief, pytest.raises(InputError, match="does not exist after 0.2 s"), from_file(path):
        pass
    monkeypatch.setattr("storage.machine.workers.WORKER_WAIT_SECONDS", 0.2)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        path.write_text(json.dumps({"address": cluster.scheduler_address}))
        with pytest.raises(InputError, match="no worker joined"), from_file(path):
            pass


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_workers_keep_to_the_allowed_cores(problem):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with workers.local_client(1) as client:
            solve(*problem, 1, client=client)
            assert list(client.nthreads().values()) == [1]
            assert list(client.run(os.sched_getaffinity, 0).values()) == [{max(cores)}]
    finally:
        os.sched_setaffinity(0, cores)


def test_workers_start_no_blas_threads(problem, client):
    solve(*problem, 1, client=client)
    pools = [pool for found in client.run(threadpool_info).values() for pool in found]
    assert {pool["num_threads"] for pool in pools} == {1}


def test_workers_run_from_an_install_with_nowhere_to_cache(tmp_path):
    site = tmp_path / "site"
    for package in ("distsolve", "graphs", "storage"):
        source = Path(distsolve.__file__).parents[1] / package
        shutil.copytree(source, site / package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache folder would go stops root as well, which permissions do not.
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    env = {**os.environ, "PYTHONPATH": str(site), "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    env.pop("NUMBA_CACHE_DIR", None)
    np.save(tmp_path / "p.npy", shells(50)[0])
    command = "-m distsolve cluster p.npy --gamma 0.1 --method ama --workers 1 --out r.zarr --quiet"
    done = subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert distsolve.open_result(tmp_path / "r.zarr").converged
