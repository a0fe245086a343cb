import os
import signal

import pytest

from distsolve import knn_graph, open_result, solve, solve_path
from distsolve._cli.workers import local_client
from graphs.datasets import shells

pytestmark = pytest.mark.filterwarnings("ignore:lost .*worker")


@pytest.fixture(scope="module")
def problem():
    points, _ = shells(3000)
    return points, knn_graph(points, phi=0.5)


@pytest.fixture
def doomed():
    """A cluster of this test's own, whose nannies restart workers that die."""
    with local_client(2) as client:
        yield client


def killer(client, lines, when):
    def callback(line):
        lines.append(line)
        if when(len(lines)):
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    return callback


def test_a_solve_goes_on_from_its_checkpoint_when_a_worker_dies(problem, doomed, verify):
    lines = []
    callback = killer(doomed, lines, lambda count: count == 4)
    with pytest.warns(RuntimeWarning, match="lost the worker"):
        result = solve(*problem, 1.0, client=doomed, checkpoint_every=0, callback=callback)
    verify(problem[0], result)
    assert {line.stage for line in lines[4:]} == {"ssnal"}


def test_a_path_keeps_its_steps_when_a_worker_dies(problem, doomed, tmp_path, verify):
    lines, out, gammas = [], tmp_path / "p.zarr", [0.1, 0.3, 1.0, 3.0]
    callback = killer(doomed, lines, lambda count: count == 12)
    with pytest.warns(RuntimeWarning, match="lost the worker"):
        solve_path(*problem, gammas, client=doomed, out=out, keep_duals=True, callback=callback)
    assert [line.gamma for line in lines] == sorted(line.gamma for line in lines)
    for result in open_result(out):
        verify(problem[0], result)


def test_workers_that_keep_dying_end_the_job(problem, doomed, monkeypatch):
    monkeypatch.setattr("distsolve._runtime.residence.MOST_LOSSES", 2)
    callback = killer(doomed, [], lambda count: True)
    with pytest.raises(ConnectionError, match="2 losses with no progress"):
        solve(*problem, 1.0, client=doomed, checkpoint_every=1e9, callback=callback)


def test_with_no_worker_left_the_job_stops_and_can_resume(
    problem, doomed, tmp_path, monkeypatch, verify
):
    monkeypatch.setattr("storage.machine.workers.WORKER_WAIT_SECONDS", 1)

    def retire_all(line):
        if line.stage == "ssnal":
            doomed.cluster.scale(0)
            doomed.sync(doomed.cluster._correct_state)

    out = tmp_path / "r.zarr"
    with pytest.raises(ConnectionError, match="no worker for 1 seconds"):
        solve(*problem, 1.0, client=doomed, out=out, checkpoint_every=0, callback=retire_all)
    assert (tmp_path / "r.zarr.checkpoint").exists()
    verify(problem[0], solve(*problem, 1.0, out=out, resume=True))
