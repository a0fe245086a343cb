import os

import numpy as np
import pytest
import zarr

from graphs import graph as graph_module
from graphs.graph import Graph, open_stored
from storage.arrays.chunks import create_group
from storage.errors import InputError
from storage.tables import edges as edges_module
from storage.tables import points as points_module
from storage.tables import text
from storage.tables.edges import open_edges, write_edge_arrays
from storage.tables.points import open_points

EDGES = np.random.default_rng(0).integers(40, size=(50, 2))
WEIGHTS = np.random.default_rng(1).random(50)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(edges_module, "RUN_EDGES", 8)
    monkeypatch.setattr(points_module, "SECTION_BYTES", 100)
    monkeypatch.setattr(text, "BATCH_LINES", 5)


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def write_edges(path, edges, weights, n_nodes=None):
    write_edge_arrays(path, edges, weights)
    create_group(path, {"n_nodes": n_nodes})


def write(path, form, edges=EDGES, weights=WEIGHTS):
    if form == "text":
        np.savetxt(path, np.column_stack([edges, weights]))
    elif form == "zarr":
        write_edges(path, edges, weights)
    else:
        group = zarr.create_group(path)
        group.create_array("edges", data=edges.astype(np.int16))
        if form == "narrow":
            group.create_array("weights", data=weights.astype(np.float32))
    return path


@pytest.mark.parametrize("form", ["text", "zarr", "narrow", "unweighted"])
def test_under_a_limit_an_edge_list_stays_on_disk(tmp_path, scratch, form):
    path = write(tmp_path / "edges", form)
    loaded, lazy = Graph(path), Graph(path, memory_limit="64GB", scratch=scratch)
    assert not isinstance(lazy.edges, np.ndarray)
    assert lazy.n_nodes == loaded.n_nodes == EDGES.max() + 1
    np.testing.assert_array_equal(lazy.edges[3:41], EDGES[3:41], strict=True)
    np.testing.assert_array_equal(np.asarray(lazy.weights), loaded.weights, strict=True)
    write_edges(tmp_path / "copy", lazy.edges, lazy.weights)
    copy = open_edges(tmp_path / "copy")
    np.testing.assert_equal((copy.edges, copy.weights), (EDGES, loaded.weights))
    assert len(os.listdir(scratch)) == (form != "zarr")
    del lazy
    assert not os.listdir(scratch)


@pytest.mark.parametrize("form", ["text", "zarr", "narrow"])
@pytest.mark.parametrize(("end", "weight"), [(-1, 1), (40, 1), (1, -1), (1, np.nan)])
def test_a_fault_in_a_later_run_is_named_by_its_place(tmp_path, scratch, form, end, weight):
    edges, weights = EDGES.copy(), WEIGHTS.copy()
    edges[33, 0], weights[33] = end, weight
    path = write(tmp_path / "edges", form, edges, weights)
    with pytest.raises(InputError, match=r"(?i)edge 33|line 34"):
        Graph(path, n_nodes=40, memory_limit="64GB", scratch=scratch)
    assert not os.listdir(scratch)


@pytest.mark.parametrize("lazy_bytes", [0, 10**6])
def test_a_stored_graph_is_lazy_if_it_is_large(tmp_path, monkeypatch, lazy_bytes):
    monkeypatch.setattr(graph_module, "LAZY_BYTES", lazy_bytes)
    write_edges(tmp_path / "edges", EDGES, WEIGHTS, 45)
    graph = open_stored(tmp_path / "edges", {"phi": 1})
    assert isinstance(graph.edges, np.ndarray) == bool(lazy_bytes)
    assert (graph.n_nodes, graph.parameters) == (45, {"phi": 1})
    np.testing.assert_equal((graph.edges[:], graph.weights[:]), (EDGES, WEIGHTS))


def test_under_a_limit_text_points_are_parsed_into_scratch(tmp_path, scratch):
    table = np.column_stack([EDGES, WEIGHTS])
    np.savetxt(tmp_path / "points", table, delimiter=",", header="a,b,c", comments="")
    points = open_points(tmp_path / "points", columns=["c", "a"], memory_limit=1e9, scratch=scratch)
    assert points.columns == ("c", "a")
    assert np.array_equal(points.read(4, 47), table[4:47, [2, 0]])
    assert len(os.listdir(scratch)) == 1
    del points
    assert not os.listdir(scratch)


def test_chunks_too_large_for_the_limit_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"chunks of .*edges, which needs \d+ MB"):
        Graph(write(tmp_path / "edges", "zarr"), memory_limit="10MB")
