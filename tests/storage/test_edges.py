import gzip

import numpy as np
import pytest
import zarr

from storage.arrays.chunks import create_group
from storage.errors import InputError
from storage.tables.edges import read_edges, write_edge_arrays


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
        ("a b\nc d\n", "'c' is not a number"),
        ("%%MatrixMarket matrix\n2 2 1\n1 2 1\n", "Matrix Market"),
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
