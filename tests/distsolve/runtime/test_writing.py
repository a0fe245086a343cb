"""Workers number the clusters, and write checkpoints and stores themselves."""

import os
from dataclasses import replace

import numpy as np
import pytest
import zarr

from distsolve import Graph, knn_graph, open_result, solve, solve_path
from distsolve._cli.workers import local_client
from distsolve._models.clustering.fit import cluster
from distsolve._models.clustering.request import Request
from distsolve._runtime.layout import held
from distsolve._runtime.options import Options
from graphs.datasets import shells
from graphs.graph import adopt
from storage.arrays import chunks
from storage.arrays.joined import spool
from storage.tables.points import open_points

CHUNK_BYTES = 2048


@pytest.fixture(scope="module")
def problem():
    points = shells(1500)[0][np.random.default_rng(0).permutation(1500)]
    graph = knn_graph(points, phi=0.5)
    # No block has a loop or an edge of weight zero.
    edges, weights = [*graph.edges, (3, 3), (0, 9)], [*graph.weights, 1.0, 0.0]
    return points, Graph(edges, weights)


@pytest.fixture
def by_driver(monkeypatch):
    """The array and the bytes of each stripe that this process writes. Chunks are small."""
    written, write = [], chunks.ChunkWriter.write

    def noted(self, start, rows, durable=False):
        written.append((self.folder.name, np.asarray(rows).nbytes))
        write(self, start, rows, durable)

    monkeypatch.setattr(chunks, "CHUNK_BYTES", CHUNK_BYTES)
    monkeypatch.setattr(chunks.ChunkWriter, "write", noted)
    return written


def on_disk(graph, folder):
    edges = zarr.create_array(folder / "edges", data=graph.edges)
    weights = zarr.create_array(folder / "weights", data=graph.weights)
    return adopt(chunks.StoredArray(edges), chunks.StoredArray(weights), graph.n_nodes, {})


def in_scratch(graph, folder):
    halves = slice(1000), slice(1000, None)
    arrays = spool(((graph.edges[half], graph.weights[half]) for half in halves), folder)
    return adopt(*arrays, graph.n_nodes, {})


@pytest.mark.parametrize("kept", [on_disk, in_scratch])
def test_the_driver_writes_no_chunk_of_a_result(kept, problem, client, by_driver, tmp_path, verify):
    (points, graph), out = problem, tmp_path / "r.zarr"
    options = {"client": client, "n_blocks": 5, "out": out, "checkpoint_every": 0.2}
    result = solve(points, kept(graph, tmp_path), 1.0, **options)
    assert by_driver == []
    verify(points, stored := open_result(out))
    np.testing.assert_array_equal(stored.graph.edges, graph.edges)
    np.testing.assert_array_equal(stored.graph.weights, graph.weights)
    for name in ("centroids", "labels", "dual"):
        assert isinstance(getattr(result, name), np.ndarray)
        np.testing.assert_array_equal(getattr(result, name), zarr.open(out, mode="r")[name][:])


def test_the_driver_writes_only_the_summary_of_a_path(problem, client, by_driver, tmp_path, verify):
    (points, graph), out = problem, tmp_path / "p.zarr"
    solve_path(
        points, on_disk(graph, tmp_path), [0, 1, 99], client=client, out=out, keep_duals=True
    )
    assert {name for name, _ in by_driver} == {"gammas", "n_clusters", "objectives", "gaps"}
    for result in open_result(out):
        verify(points, result)


def test_workers_write_checkpoints_when_there_is_no_output(problem, client, by_driver, tmp_path):
    seen = set()

    def look(line):
        seen.update(path.parents[2].name for path in tmp_path.glob("**/part-*/*/c/0/0"))

    options = {"scratch": tmp_path, "checkpoint_every": 0, "callback": look, "tol": 1e-3}
    solve(*problem, 99, client=client, **options)
    assert seen == {"centroids", "dual"}
    assert by_driver == []


def test_blind_workers_send_the_driver_a_stripe_at_a_time(
    problem, client, by_driver, tmp_path, monkeypatch, verify
):
    def elsewhere(self, writer):
        return write_chunks(self, replace(writer, folder=tmp_path / "not mounted" / "array"))

    write_chunks, out = held.HeldRows.write_chunks, tmp_path / "r.zarr"
    monkeypatch.setattr(held.HeldRows, "write_chunks", elsewhere)
    monkeypatch.setattr(held, "FETCH_BYTES", 5 * CHUNK_BYTES)
    solve(*problem, 1.0, client=client, out=out)
    verify(problem[0], open_result(out))
    assert {name for name, _ in by_driver} == {"centroids", "labels", "dual", "edges", "weights"}
    assert max(size for _, size in by_driver) <= CHUNK_BYTES * chunks.CHUNKS_PER_COPY
    assert os.listdir(tmp_path) == ["r.zarr"]


def test_a_worker_that_dies_writing_the_result_is_survived(problem, by_driver, tmp_path, verify):
    def doom():
        from storage.arrays.chunks import ChunkWriter

        def half_written(self, start, rows, durable=False):
            write(self, start, rows, durable)
            if self.folder.name == "dual" and self.folder.parent.name == "new":
                os._exit(1)

        write, ChunkWriter.write = ChunkWriter.write, half_written

    with local_client(2) as client:
        client.run(doom, workers=[max(client.nthreads())])
        with pytest.warns(RuntimeWarning, match="lost the worker"):
            solve(*problem, 99, client=client, out=tmp_path / "r.zarr")
    verify(problem[0], open_result(tmp_path / "r.zarr"))
    assert os.listdir(tmp_path) == ["r.zarr"]


@pytest.mark.parametrize("least", [1, 4])
@pytest.mark.parametrize("on_workers", [False, True])
def test_equal_points_with_no_edge_between_share_a_label(least, on_workers, request, tmp_path):
    values = np.random.default_rng(0).integers(200, size=600)
    points = open_points(values.astype(float))
    client = request.getfixturevalue("client") if on_workers else None
    options = Options(client=client, n_blocks=7, out=tmp_path / "r.zarr")
    chain = Graph(np.column_stack([np.arange(599), np.arange(1, 600)]))
    result = cluster(points, chain, Request(0.0, None, least), options)

    counted = [value for value in dict.fromkeys(values) if (values == value).sum() >= least]
    expected = [counted.index(value) if value in counted else -1 for value in values]
    assert result.labels.tolist() == open_result(options.out).labels.tolist() == expected
    assert result.n_clusters == len(counted)
