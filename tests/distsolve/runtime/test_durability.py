import errno
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray
import zarr

from distsolve import ConvexClustering, knn_graph, open_result, solve, solve_path
from distsolve._cli import main
from distsolve._runtime.options import Options
from graphs.datasets import shells
from storage import staging
from storage.stores import checkpoints

POINTS = shells(400)[0]
GRAPH = knn_graph(POINTS, connect=True)


def test_the_whole_result_is_synced_before_its_checkpoint_goes(tmp_path, monkeypatch):
    synced, fsync, discard = set(), os.fsync, checkpoints.Checkpoint.discard
    out, unsynced = tmp_path / "r.zarr", []

    def checked_discard(self, keep=()):
        if out.exists():
            unsynced.append(
                {p for p in [tmp_path, out, *out.rglob("*")] if p.stat().st_ino not in synced}
            )
        discard(self, keep)

    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino) or fsync(fd))
    monkeypatch.setattr(checkpoints.Checkpoint, "discard", checked_discard)
    solve(POINTS, GRAPH, 1, out=out, checkpoint_every=0)
    assert unsynced == [set()]


def test_a_file_system_that_cannot_sync_folders_loses_nothing(tmp_path, monkeypatch, verify):
    def refuse(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    verify(POINTS, solve(POINTS, GRAPH, 1, out=tmp_path / "r.zarr", checkpoint_every=0))


@pytest.mark.parametrize("job", ["solve", "path", "search", "learning", "command"])
def test_a_checkpoint_that_cannot_be_written_is_a_warning(
    job, tmp_path, monkeypatch, capsys, verify
):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(checkpoints, "replace_file", refuse)
    np.save(tmp_path / "p.npy", POINTS)
    options = {"out": tmp_path / "r.zarr", "checkpoint_every": 0}
    flags = f"cluster {tmp_path}/p.npy --gamma 1 --out {tmp_path}/r.zarr --checkpoint-every 0"
    with warnings.catch_warnings(record=True, action="always") as said:
        if job == "command":
            assert main(flags.split()) == 0
        elif job in ("search", "learning"):
            ConvexClustering(n_clusters=3, learn_weights=job == "learning", **options).fit(POINTS)
        elif job == "path":
            solve_path(POINTS, GRAPH, n_steps=3, keep_duals=True, **options)
        else:
            solve(POINTS, GRAPH, 1, **options)
    assert "skipped a checkpoint" in capsys.readouterr().err + " ".join(
        str(w.message) for w in said
    )
    stored = open_result(options["out"])
    verify(POINTS, stored[1] if job == "path" else stored)
    assert sorted(os.listdir(tmp_path)) == ["p.npy", "r.zarr"]


@pytest.mark.parametrize("settings", [{"default_zarr_format": 2}, {"array.order": "F"}])
def test_zarr_s_settings_change_nothing(settings, tmp_path, verify):
    with zarr.config.set(settings):
        solve(POINTS, GRAPH, 1, out=tmp_path / "r.zarr", checkpoint_every=0)
        verify(POINTS, open_result(tmp_path / "r.zarr"))
    verify(POINTS, solve(POINTS, GRAPH, 1, out=tmp_path / "r.zarr", resume=True))


def test_a_file_manager_s_litter_blocks_nothing(tmp_path, verify):
    (tmp_path / "r.zarr.checkpoint").mkdir()
    solve(POINTS, GRAPH, 1, out=tmp_path / "r.zarr")
    (tmp_path / "r.zarr.checkpoint").mkdir(exist_ok=True)
    for folder in tmp_path.iterdir():
        for name in (".DS_Store", "._zarr.json", "Thumbs.db"):
            (folder / name).write_bytes(b"\0")
    verify(POINTS, solve(POINTS, GRAPH, 2, out=tmp_path / "r.zarr", overwrite=True))
    assert os.listdir(tmp_path) == ["r.zarr"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*absent chunks")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_result_copied_with_xarray_opens(zarr_format, tmp_path, verify):
    # With one cluster the labels are all 0, and xarray writes no chunk for them.
    assert solve(POINTS, GRAPH, 1e9, out=tmp_path / "r.zarr").n_clusters == 1
    data = xarray.open_zarr(tmp_path / "r.zarr")
    data = data if zarr_format == 3 else data.drop_encoding()
    data.to_zarr(tmp_path / "copy.zarr", zarr_format=zarr_format)
    verify(POINTS, open_result(tmp_path / "copy.zarr"))


def test_scratch_is_spelt_so_that_every_worker_finds_it(tmp_path, monkeypatch):
    (tmp_path / "s").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert Options(scratch="~/s").scratch == Options(scratch="s").scratch == str(tmp_path / "s")


KILLED_BETWEEN_RENAMES = """
import os, pathlib, sys
from storage.staging import staged
pathlib.Path.replace = lambda *_: os._exit(9)
with staged(sys.argv[1], True, lambda _: None) as new:
    new.mkdir()
    (new / "second").touch()
"""


def test_the_next_run_completes_a_replacement_that_was_cut_short(tmp_path):
    (tmp_path / "out" / "first").mkdir(parents=True)
    subprocess.run([sys.executable, "-c", KILLED_BETWEEN_RENAMES, tmp_path / "out"])
    assert not (tmp_path / "out").exists()
    staging.check_destination(tmp_path / "out", True, lambda _: None)
    assert [str(path.relative_to(tmp_path)) for path in sorted(tmp_path.rglob("*"))] == [
        "out",
        "out/second",
    ]
