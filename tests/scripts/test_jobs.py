import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import distsolve
from graphs.datasets import shells

SLURM = Path(__file__).parents[2] / "scripts/jobs/slurm.sh"
# One task on this machine, in place of Slurm's.
SRUN = '#!/bin/sh\nwhile [ "$1" != dask ]; do shift; done\nexec "$@"\n'


@pytest.fixture
def job(tmp_path):
    """Start the batch script as Slurm would, and check that it leaves nothing behind."""
    for folder in ("bin", "local"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin/srun").write_text(SRUN)
    (tmp_path / "bin/srun").chmod(0o755)
    np.save(tmp_path / "p.npy", shells(3000)[0])
    env = os.environ | {
        "PATH": f"{tmp_path / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "INTERFACE": "lo",
        "LOCAL_SCRATCH": str(tmp_path / "local"),
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "1",
        "SLURM_CPUS_PER_TASK": "2",
    }

    @contextmanager
    def start(flags):
        command = ["bash", SLURM, *f"cluster p.npy --gamma 2 --out r.zarr {flags}".split()]
        options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen(command, cwd=tmp_path, env=env, **options) as shell:
            try:
                assert any("waiting for 1 worker(s)" in line for line in shell.stderr)
                assert any(" gap " in line for line in shell.stderr)
                children = psutil.Process(shell.pid).children()
                yield shell
                assert not any(child.is_running() for child in children)
                assert not (tmp_path / "scheduler-7.json").exists()
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, 9)

    return start


def test_the_batch_script_solves(job, tmp_path, verify):
    with job("") as shell:
        shell.communicate(timeout=300)
    assert shell.returncode == 0
    verify(shells(3000)[0], distsolve.open_result(tmp_path / "r.zarr"))


def test_the_batch_script_forwards_the_time_limit_signal(job, tmp_path):
    with job("--method ama --tol 1e-14 --max-iter 100000000") as shell:
        shell.terminate()
        shell.communicate(timeout=300)
    assert shell.returncode == 143
    assert (tmp_path / "r.zarr.checkpoint").exists()
    assert not (tmp_path / "r.zarr").exists()
