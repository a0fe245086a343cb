"""Loading on several ranks, which are dask workers in this process and so share its patches."""

import socket
import threading
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

from distsolve import Graph, InputError, knn_graph, solve
from distsolve._cli.graph import listed_graph
from distsolve._models.clustering.model import Clustering
from distsolve._models.network_lasso.model import Regression
from distsolve._parallel import sending
from distsolve._parallel.cluster import Cluster
from distsolve._runtime import visibility
from distsolve._runtime.identity import identify
from distsolve._runtime.inputs import Inputs, Iterate
from distsolve._runtime.layout import division, stripes
from distsolve._runtime.layout.loading import load
from distsolve._runtime.options import Options
from distsolve._solvers.model import Samples
from graphs.graph import adopt
from graphs.partition.bisection import metis_owners
from storage.arrays.chunks import StoredArray, create_group, write_array
from storage.tables.edges import write_edge_arrays
from storage.tables.points import open_points

N = 3000


@pytest.fixture(scope="module")
def three():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=3, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(stripes, "RUN_EDGES", 4000)
    monkeypatch.setattr(stripes, "RUN_VALUES", 8000)
    monkeypatch.setattr(stripes, "HANDOUT_BYTES", 300_000)
    monkeypatch.setattr(stripes, "LIMITED_HANDOUT_BYTES", 300_000)


@pytest.fixture
def driver_reads(monkeypatch):
    """The stored arrays that this thread has read."""
    reads, read, driver = [], StoredArray.__getitem__, threading.get_ident()

    def noted(array, key):
        if threading.get_ident() == driver:
            reads.append(array.folder.name)
        return read(array, key)

    monkeypatch.setattr(StoredArray, "__getitem__", noted)
    return reads


def problem(folder=None):
    """Weighted points and a feasible start: in memory, or stored in the folder."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(N, 3))
    graph = knn_graph(points)
    dual = rng.uniform(-0.5, 0.5, (len(graph.edges), 3)) * graph.weights[:, None]
    arrays = [points, 1 + rng.random(N), graph.edges, graph.weights, points / 2, dual]
    if folder:
        arrays = [
            StoredArray(write_array(folder / str(k), a, ["row", "column"][: a.ndim], a.dtype))
            for k, a in enumerate(arrays)
        ]
    points, masses, edges, weights, centroids, dual = arrays
    inputs = Inputs.checked(points, adopt(edges, weights, N, {}), masses, Options(), Clustering())
    return replace(inputs, start=Iterate(1.0, centroids, dual))


def contents(resident):
    block = resident.block
    return resident.rows, resident.edge_numbers, resident.shares, block.x, block.z, block.gradient


def loaded(inputs, read=contents, **options):
    options = Options(**options)
    threads = options.client and options.client.nthreads()
    with load(inputs, options, threads, inputs.start) as layout:
        return layout.residents.fetch(read), vars(layout.units)


@pytest.mark.parametrize("limit", [None, "64GB"])
@pytest.mark.parametrize("place", ["memory", "shared disk", "driver's disk"])
def test_workers_build_the_blocks_that_threads_build(
    place, limit, three, short_runs, driver_reads, tmp_path, monkeypatch
):
    expected = loaded(problem(), n_blocks=5)
    inputs = problem(None if place == "memory" else tmp_path)
    if place == "driver's disk":
        monkeypatch.setattr(visibility.Files, "visible", lambda files: False)
    np.testing.assert_equal(loaded(inputs, n_blocks=5, client=three, memory_limit=limit), expected)
    assert len(set(driver_reads)) == (6 if place == "driver's disk" else 0)


def test_samples_reach_their_nodes_in_order(three, short_runs):
    rng, plain = np.random.default_rng(1), problem()
    tables = open_points(5 * rng.normal(size=(4 * N, 2))), open_points(rng.normal(size=4 * N))
    samples = Samples(tables, rng.permutation(4 * N) % N)
    inputs = Inputs(plain.points, plain.graph, None, Regression(ridge=0.1, intercept=True), samples)

    def fitted(resident):
        return resident.rows, resident.block.loss.start()

    here = loaded(inputs, fitted, n_blocks=4)
    np.testing.assert_equal(loaded(inputs, fitted, n_blocks=4, client=three), here)


def test_workers_hash_what_they_can_see(three, driver_reads, tmp_path, monkeypatch):
    expected, stored = identify(problem(), Options()), problem(tmp_path)
    assert identify(stored, Options(client=three)) == expected
    assert not driver_reads
    monkeypatch.setattr(visibility.Files, "visible", lambda files: False)
    assert identify(stored, Options(client=three)) == expected
    assert driver_reads


@pytest.mark.parametrize("workers", [None, 2])
def test_a_long_listed_graph_stays_on_disk_for_workers(workers, tmp_path, monkeypatch):
    monkeypatch.setattr("storage.tables.edges.RUN_EDGES", 4000)
    graph = problem().graph
    write_edge_arrays(tmp_path, graph.edges, graph.weights)
    create_group(tmp_path, {})
    unset = dict.fromkeys(
        [
            "scheduler",
            "scheduler_file",
            "memory_limit",
            "scratch",
            "metric",
            "edge_nodes",
            "edge_columns",
        ]
    )
    listed, _ = listed_graph(
        Namespace(edges=str(tmp_path), workers=workers, **unset), problem().points
    )
    assert (visibility.files_of(listed.edges, listed.weights) is None) == (workers is None)
    np.testing.assert_array_equal(listed.edges, graph.edges)


def test_another_file_at_the_same_path_is_not_the_input(tmp_path):
    np.save(tmp_path / "p.npy", np.ones((5, 2)))
    files = visibility.files_of(open_points(tmp_path / "p.npy"))
    assert files.visible()
    np.save(tmp_path / "p.npy", np.ones((6, 2)))
    assert not files.visible()


@pytest.mark.parametrize("on_workers", [False, True])
def test_the_first_bad_row_is_named(on_workers, three, short_runs, tmp_path):
    points, masses, graph = np.ones((N, 2)), np.ones(N), Graph([(0, 1)], n_nodes=N)
    points[[1999, 2000], 1], masses[[1500, 2001]] = np.nan, -1
    np.save(tmp_path / "p.npy", points)
    options = {"client": three if on_workers else None, "n_blocks": 3}
    for source in (points, tmp_path / "p.npy"):
        with pytest.raises(InputError, match="NaN at row 1999, column 1"):
            solve(source, graph, 1, **options)
    stored = zarr.create_array(tmp_path / "w.zarr", data=masses)
    with pytest.raises(InputError, match=r"sample_weight is -1\.0 at row 1500"):
        solve(np.ones((N, 2)), graph, 1, sample_weight=stored, **options)


def test_bad_input_leaves_no_scratch_on_the_workers(three, tmp_path):
    points = np.ones((N, 2))
    points[-1] = np.inf
    np.save(tmp_path / "p.npy", points)
    options = {"client": three, "memory_limit": "64GB", "scratch": tmp_path}
    with pytest.raises(InputError, match=f"infinity at row {N - 1}"):
        solve(tmp_path / "p.npy", Graph([(0, N - 1)]), 1, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["p.npy"]


def test_fewer_rows_than_workers(three, verify):
    verify([0.0, 1.0], solve([0.0, 1.0], Graph([(0, 1)]), 0.1, client=three, n_blocks=3))


def test_a_driver_that_cannot_reach_the_workers_goes_through_the_scheduler(three, monkeypatch):
    connect, listeners = sending.connect, list(three.nthreads())
    with socket.create_server(("127.0.0.1", 0)) as silent:
        elsewhere = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        # One address leads nowhere, one to the wrong worker, and one is right.
        routes = dict(zip(listeners, [elsewhere, listeners[2], listeners[2]], strict=True))
        monkeypatch.setattr(sending, "connect", lambda to, **args: connect(routes[to], **args))
        monkeypatch.setattr(sending, "PROBE_SECONDS", 1.0)
        monkeypatch.setattr(sending, "_reachable", {})
        with Cluster(three, three.nthreads(), 3, None) as cluster:
            assert cluster.scatter("abc").run(str.upper) == ["A", "B", "C"]
    assert [sending._reachable[three][address] for address in listeners] == [False, False, True]


def owners_without_coordinates(edges, n, count, **options):
    noise = np.random.default_rng(0).random((n, 2))
    inputs = Inputs(open_points(noise), Graph(edges, n_nodes=n), None, Clustering())
    owners = np.empty(n, int)
    blocks, _ = loaded(inputs, lambda resident: resident.rows, n_blocks=count, **options)
    for block, rows in enumerate(blocks):
        owners[rows] = block
    return owners


def cut(owners, edges):
    return np.count_nonzero(owners[edges[:, 0]] != owners[edges[:, 1]])


@pytest.mark.parametrize("d", [2, 8])
def test_a_graph_too_large_for_metis_is_cut_nearly_as_well(d, three, monkeypatch):
    n, count = 12_000, 12
    edges = knn_graph(np.random.default_rng(1).random((n, d))).edges
    monkeypatch.setattr(division, "most_metis_edges", lambda *_: len(edges) // 8)
    owners = owners_without_coordinates(edges, n, count)
    assert cut(owners, edges) < 1.25 * cut(metis_owners(edges, n, count), edges)
    work = np.bincount(owners[edges].ravel())
    assert work.max() < 1.06 * work.mean()
    # Runs of three blocks would keep 2/11 of the cut edges if their numbers meant nothing.
    assert cut(owners // 3, edges) < 0.72 * cut(owners, edges)
    spilled = owners_without_coordinates(edges, n, count, client=three, memory_limit="64GB")
    np.testing.assert_array_equal(spilled, owners)


def test_leaves_loops_repeats_and_lone_nodes_are_contracted(monkeypatch):
    monkeypatch.setattr(division, "most_metis_edges", lambda *_: 500)
    stars = np.array([(leaf % 16, leaf) for leaf in range(8000)])
    edges = np.concatenate([stars, stars[::3, ::-1]])
    owners = owners_without_coordinates(edges, 12_000, 4)
    assert cut(owners, edges) < 0.1 * len(edges)
    work = np.bincount(owners) + np.bincount(owners[stars].ravel())
    assert work.max() < 1.1 * work.mean()
