import gzip
from contextlib import nullcontext

import networkx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import io, sparse

from distsolve import Graph
from storage.arrays.chunks import create_group
from storage.errors import InputError
from storage.tables.edges import open_edges, write_edge_arrays
from storage.tables.ids import IndexIds
from storage.tables.nodes import Nodes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENDS = np.array([[0, 1], [1, 2], [0, 4], [3, 4]])
WEIGHTS = np.array([0.5, 1, 2, 4])
MATRIX = sparse.csr_array((WEIGHTS, tuple(ENDS.T)), (5, 5))
NAMES = np.array(["ant", "bee", "cat", "dog", "eel"])


def read_edges(path, **options):
    listed = open_edges(path, **options)
    return listed.edges, listed.weights, listed.n_nodes


def weights_of(graph):
    return sparse.csr_array((graph.weights, tuple(np.sort(graph.edges).T)), (5, 5)).toarray()


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        ("0 1\n3 2\n", [1, 1]),
        ("# a graph\n0\t1\n# more, later\n3\t2  # the last\n", [1, 1]),
        ("source,target,weight\n0,1,0.5\n3,2,0\n", [0.5, 0]),
        ("0.0e+00 1.0e+00 2\n3.0e+00 2.0e+00 1e-3\n", [2, 1e-3]),
        ("% sym unweighted\n% 2 4 4\n0 1\n3 2 % the last\n", [1, 1]),
        ("# 5 5\n0 1\n#7 8\n3 2\n", [1, 1]),
        ("Roads\r0,1\r\r3,2\r", [1, 1]),
        ("\ufeffvon;nach;Gewicht\r\n0;1;0,5\r\n3;2;2\r\n", [0.5, 2]),
        ("0 1 0,5\n3 2 2,5\n", [0.5, 2.5]),
        (",source_id,target_id\n0,0,1\n1,3,2\n", [1, 1]),
        ("weight,to,from\n0.5,1,0\n2,2,3\n", [0.5, 2]),
        ("Source,Target,Type,Id,Weight\n0,1,Undirected,0,4\n3,2,Undirected,1,5\n", [4, 5]),
        ("Source,Target,Type,Id\n0,1,Undirected,0\n3,2,Undirected,1\n", [1, 1]),
        ("edge_id,u,v\n0,0,1\n1,3,2\n", [1, 1]),
        ("id,node1,node2,similarity\n0,0,1,4\n1,3,2,5\n", [4, 5]),
        ("source,target,timestamp\n0,1,1700000000\n3,2,1700000001\n", [1, 1]),
        ("0 1 {}\n3 2 {'colour': 'red', 'weight': np.float64(0.5)}\n", [1, 0.5]),
        ("source,target,id\n0,1,0\n3,2,1\n", [1, 1]),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text(tmp_path, content, weights, pack):
    (tmp_path / "edges").write_bytes(pack(content.encode()))
    edges, found, n_nodes = read_edges(tmp_path / "edges")
    assert edges.dtype == np.int64
    assert (edges.tolist(), found.tolist(), n_nodes) == ([[0, 1], [3, 2]], weights, None)


def test_a_file_may_have_no_edges(tmp_path):
    (tmp_path / "edges").write_text("# none\n")
    with pytest.warns(UserWarning, match="has no edges"):
        assert read_edges(tmp_path / "edges")[0].shape == (0, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1 1 1\n", "2 or 3 columns"),
        ("0 1\n# gap\n1 2.5\n", "line 3: nodes are whole numbers"),
        ("0 -1\n", "line 1: nodes are whole numbers"),
        ("0 1e300\n", "line 1: nodes are whole numbers"),
        ("0 1 1\n1 2 -1\n", "line 2: negative weight"),
        ("0 1 1\n1 2\n", "line 2: found 2 fields"),
        ("a b\nc d\n", "calls a node 'c', which is not a row number.*node_ids"),
        ("%%MatrixMarket matrix\n2 2 1\n1 2 1\n", "Matrix Market"),
        ("3 2\n2\n1 3\n2\n", "a METIS graph"),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", "a METIS graph"),
        ("c roads\np sp 3 2\na 1 2 7\na 2 3 7\n", "a DIMACS graph"),
        ("graph [\n  node [ id 0 ]\n]\n", "a GML"),
        ("n,a,b\n" + "".join(f"{k},{k + 3},{k + 4}\n" for k in range(9)), "may number the edges"),
        ("0 1 {}\n1 2 {'weight': 'heavy'}\n", "line 2: expected two nodes"),
    ],
)
def test_bad_text(tmp_path, content, message):
    (tmp_path / "edges").write_text(content)
    with pytest.raises(InputError, match=message):
        read_edges(tmp_path / "edges")


@pytest.mark.parametrize("count", [0, 5])
def test_zarr_round_trip(tmp_path, count):
    edges, weights = np.arange(2 * count).reshape(count, 2), np.linspace(0, 1, count)
    write_edge_arrays(tmp_path / "e.zarr", edges, weights)
    create_group(tmp_path / "e.zarr", {"n_nodes": 12})
    np.testing.assert_equal(read_edges(tmp_path / "e.zarr"), (edges, weights, 12))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_foreign_group(tmp_path, zarr_format):
    group = zarr.create_group(tmp_path, zarr_format=zarr_format)
    with pytest.raises(InputError, match="not an edge list"):
        read_edges(tmp_path)
    group.create_array("edges", data=np.array([[0, 1]], np.uint8))
    np.testing.assert_equal(read_edges(tmp_path), ([[0, 1]], [1.0], None))
    group.create_array("weights", data=np.ones(2))
    with pytest.raises(InputError, match="weights must be 1 numbers"):
        read_edges(tmp_path)


@pytest.mark.parametrize(
    ("content", "weights", "doubt"),
    [
        ("0 1 1700000000\n3 2 1700000500\n", [1, 1], "does not look like a weight"),
        ("source,target,distance\n0,1,3\n3,2,9\n", [1, 1], "does not look like a weight"),
        ("a,b,colour\n0,1,3\n3,2,9\n", [3, 9], r"is read as the weight.*columns=\['a', 'b'\]"),
    ],
)
def test_a_doubtful_third_column_warns_unless_it_is_chosen(tmp_path, content, weights, doubt):
    (tmp_path / "edges").write_text(content)
    with pytest.warns(UserWarning, match=doubt):
        assert Graph(tmp_path / "edges").weights.tolist() == weights
    assert Graph(tmp_path / "edges", columns=[0, 1]).weights.tolist() == [1, 1]
    assert Graph(tmp_path / "edges", columns=[0, 1, 2]).weights[0] > 1


def frame(ends=ENDS):
    return pd.DataFrame({"weight": WEIGHTS, "source": ends[:, 0], "target": ends[:, 1]})


def in_parts(path):
    path.mkdir()
    frame()[:1].to_csv(path / "0.csv", index=False)
    frame()[1:].to_csv(path / "1.csv", index=False)


def packed(path):
    data = xr.Dataset({"edges": (("edge", "end"), ENDS), "weight": ("edge", WEIGHTS)})
    encoding = {"weight": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}}
    data.to_zarr(path, encoding=encoding, consolidated=False)


WRITERS = {
    "a.parquet": lambda path: frame().set_index(np.array([7, 3, 9, 1])).to_parquet(path),
    "a.feather": lambda path: frame().to_feather(path),
    "a.jsonl": lambda path: frame().to_json(path, orient="records", lines=True),
    "parts": in_parts,
    "a.npy": lambda path: np.save(path, np.c_[ENDS, WEIGHTS]),
    "records.npy": lambda path: np.save(path, frame().to_records(index=False)),
    "square.npy": lambda path: np.save(path, (MATRIX + MATRIX.T).toarray()),
    "geometric.npz": lambda path: np.savez(path, edge_index=ENDS.T, edge_weight=WEIGHTS),
    "a.npz": lambda path: sparse.save_npz(path, MATRIX + MATRIX.T / 2),
    "a.mtx": lambda path: io.mmwrite(path, MATRIX + MATRIX.T, symmetry="symmetric"),
    "a.txt": lambda path: networkx.write_edgelist(networkx.Graph(MATRIX), path),
    "packed.zarr": packed,
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(weights_of(Graph(tmp_path / name)), MATRIX.toarray())


def test_an_array_that_may_be_the_weights_is_named(tmp_path):
    group = zarr.create_group(tmp_path)
    group["edges"], group["strengths"] = ENDS, WEIGHTS
    with pytest.warns(UserWarning, match="every weight is 1.*'strengths'"):
        Graph(tmp_path)


@pytest.mark.parametrize(
    "ids", [NAMES, np.array([50, 40, 30, 20, 10]), 10**18 + np.arange(5), range(1, 6)], ids=str
)
@pytest.mark.parametrize("form", ["csv", "bare", "parquet", "frame", "networkx"])
def test_nodes_by_id(tmp_path, form, ids):
    table, source = frame(np.asarray(ids)[ENDS]), tmp_path / "edges"
    if form == "csv":
        table.to_csv(source, index=False)
    elif form == "bare":
        table[["source", "target"]].to_csv(source, index=False, header=False, sep=" ")
    elif form == "parquet":
        table.to_parquet(source)
    else:
        source = table if form == "frame" else networkx.from_pandas_edgelist(table, edge_attr=True)
    expected = MATRIX.toarray() > 0 if form == "bare" else MATRIX.toarray()
    np.testing.assert_array_equal(weights_of(Graph(source, node_ids=ids)), expected)


def test_ids_that_fit_no_row_or_two():
    with pytest.raises(InputError, match="edge 2: no point has the id 'eel'"):
        Graph(NAMES[ENDS], node_ids=NAMES[:4])
    with pytest.raises(InputError, match="'ant' could be row 0 or row 5"):
        Graph(NAMES[ENDS], node_ids=[*NAMES, "ant"])
    with pytest.raises(InputError, match="edge 0: there is no node 0"):
        Graph(ENDS, node_ids=range(1, 6))


@pytest.mark.parametrize(
    ("ids", "listed", "reading", "doubt"),
    [
        (np.arange(5), ENDS, "rows", None),
        (NAMES, ENDS, "rows", None),
        (np.arange(5) * 7, ENDS * 7, "ids", None),
        (np.arange(5.0, 0, -1), 5 - ENDS, "ids", None),
        (np.arange(5)[::-1], ENDS, "rows", "same numbers in other rows"),
        (NAMES, ENDS + 1, "from-1", "counted from 1"),
    ],
)
def test_what_numbers_are_is_told_from_the_points(ids, listed, reading, doubt):
    with pytest.warns(UserWarning, match=doubt) if doubt else nullcontext():
        found = open_edges(frame(listed), Nodes(5, IndexIds("id", ids), None))
    assert (found.nodes, found.edges.tolist()) == (reading, ENDS.tolist())


def test_networkx_nodes_that_are_not_numbers_go_by_their_order():
    graph = networkx.relabel_nodes(networkx.DiGraph(MATRIX + MATRIX.T), dict(enumerate(NAMES)))
    with pytest.warns(UserWarning, match="taken for the rows in their order"):
        np.testing.assert_array_equal(weights_of(Graph(graph)), MATRIX.toarray())
