"""Embeddings, folders of parts, single-cell files, and formats that are only recognised."""

import bz2
import gzip
import pickle
import zipfile

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from pyarrow import parquet
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from distsolve import Graph, knn_graph
from storage.errors import InputError, naming_flags
from storage.tables.points import open_points

pytestmark = pytest.mark.filterwarnings("error::UserWarning:storage")
X = np.random.default_rng(0).normal(size=(12, 4)).round(3)
NAMES = [f"c{k}" for k in range(12)]
TABLE = pd.DataFrame(X, columns=list("abcd"))


def ids_of(points):
    return [name for batch in points.ids for name in batch[-1]]


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda kind: pa.list_(kind, 4)])
def test_a_list_column_is_the_features(tmp_path, kind):
    columns = {"id": NAMES, "embedding": pa.array(X.tolist(), kind(pa.float64()))}
    parquet.write_table(pa.table(columns), tmp_path / "alone", row_group_size=5)
    parquet.write_table(pa.table(columns | {"n_tokens": np.arange(12) % 3}), tmp_path / "beside")
    points = open_points(tmp_path / "alone", keep_ids=True)
    assert (points.read_all().tolist(), ids_of(points)) == (X.tolist(), NAMES)
    with naming_flags(), pytest.raises(InputError, match="n_tokens.*--columns embedding"):
        open_points(tmp_path / "beside")
    chosen = open_points(tmp_path / "beside", columns=["n_tokens", "embedding[2]"])
    np.testing.assert_array_equal(chosen.read_all(), np.c_[np.arange(12) % 3, X[:, 2]])


@pytest.mark.parametrize(
    ("last", "message"), [([1.0], "a list of 1 numbers.*row 11"), (None, "missing.*row 11")]
)
def test_a_faulty_list_is_named(tmp_path, last, message):
    parquet.write_table(pa.table({"e": [*X[:11].tolist(), last]}), tmp_path / "a")
    with pytest.raises(InputError, match=message):
        open_points(tmp_path / "a")


def test_types_that_are_no_numbers_are_left_out(tmp_path):
    far = pa.array([{"at": 2**50}] * 12, pa.struct([("at", pa.timestamp("ms"))]))
    leiden = pa.array(["0", "1"] * 6).dictionary_encode()
    parquet.write_table(pa.table({"x": X[:, 0], "meta": far, "leiden": leiden}), tmp_path / "a")
    assert open_points(tmp_path / "a").left_out == {"meta": "nested", "leiden": "category"}


def test_a_parquet_checksum_is_verified(tmp_path):
    options = {"compression": None, "use_dictionary": False, "write_statistics": False}
    parquet.write_table(pa.table(TABLE), tmp_path / "a", write_page_checksum=True, **options)
    data = (tmp_path / "a").read_bytes()
    (tmp_path / "a").write_bytes(data.replace(X[5, 0].tobytes(), np.float64(7).tobytes()))
    with pytest.raises(InputError, match="checksum"):
        open_points(tmp_path / "a")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_parts_come_in_natural_order_from_all_subfolders(tmp_path, suffix):
    for k in range(12):
        (folder := tmp_path / f"batch={k // 11}").mkdir(exist_ok=True)
        getattr(TABLE[k : k + 1], f"to_{suffix}")(folder / f"part.{k}.{suffix}", index=False)
    (tmp_path / "_SUCCESS").touch()
    np.testing.assert_array_equal(open_points(tmp_path).read_all(), X)
    getattr(TABLE[["b", "a"]], f"to_{suffix}")(folder / f"part.12.{suffix}", index=False)
    with pytest.raises(InputError, match="part.12.* does not have the columns of part.0"):
        open_points(tmp_path)


def lines(separator, before=""):
    return "".join(
        f"{before.format(k)}{separator.join(map(str, row))}\n" for k, row in enumerate(X)
    )


ARFF = "@relation r\n@attribute class {1,2}\n" + "".join(f"@attribute {c} real\n" for c in "abcd")
WRITERS = {
    "jsonl": lambda path: pd.DataFrame({"e": X.tolist()}).to_json(
        path, orient="records", lines=True
    ),
    "feather": lambda path: TABLE.to_feather(path),
    "libsvm": lambda path: dump_svmlight_file(X, np.arange(12) % 2, str(path)),
    "arff": lambda path: path.write_text(f"% notes\n{ARFF}@data\n{lines(',', '1,')}"),
    "vec": lambda path: path.write_text("12 4\n" + lines(" ", '"{}, ')),
    "vec.gz": lambda path: path.write_bytes(gzip.compress(f"12 4\n{lines(' ', '{} ')}".encode())),
    "npz": lambda path: np.savez(path, X=X, y=np.arange(12)),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.coo_array(X)),
    "inf.csv": lambda path: path.write_text("a,inf,true,d\n" + lines(",")),
    "long.csv": lambda path: TABLE.assign(text=["word\n" * 40_000] + ["a"] * 11).to_csv(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_are_read(tmp_path, name):
    WRITERS[name](tmp_path / f"a.{name}")
    np.testing.assert_allclose(open_points(tmp_path / f"a.{name}").read_all(), X)


def workbook(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (workbook, "Excel workbook.*save the table as CSV"),
        (
            lambda path: TABLE.to_json(path, orient="records", indent=1),
            "JSON.*save it as JSON Lines",
        ),
        (lambda path: path.write_bytes(pickle.dumps(X)), "a pickle"),
        (lambda path: path.write_bytes(bz2.compress(lines(",").encode())), "bzip2.*unpack"),
        (lambda path: TABLE.to_html(path), "HTML"),
    ],
)
def test_formats_that_are_refused_by_name(tmp_path, write, name):
    write(tmp_path / "a.csv")
    with pytest.raises(InputError, match=name):
        open_points(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "rows", "doubt"),
    [
        (",7157,672,1956,348\n" + lines(",", "{},"), 12, "is read as a header.*--header-line 0"),
        ("7157,672,1956,348\n" + lines(","), 13, "is read as a row.*--header-line 1"),
        ("a,b,c,d\n1990,1990,2000,2000\n" + lines(","), 13, "is read as a row.*--header-line 2"),
        ("1,5\n2,5\n3,7\n", 3, "decimal comma.*--decimal ,"),
    ],
)
def test_two_plausible_readings_warn(tmp_path, text, rows, doubt):
    (tmp_path / "a").write_text(text)
    with naming_flags(), pytest.warns(UserWarning, match=doubt):
        assert open_points(tmp_path / "a").shape[0] == rows
    with pytest.warns(UserWarning, match=r"pandas\.read_csv") as caught:
        open_points(tmp_path / "a")
    assert "--" not in str(caught[0].message)


def test_time_bounds_are_not_the_data(tmp_path):
    data = xr.Dataset({name: ("time", TABLE[name].to_numpy()) for name in TABLE})
    data["edges_of_time"] = ("time", "two"), np.c_[np.arange(12.0), np.arange(1, 13)]
    data = data.assign_coords(time=("time", np.arange(12), {"bounds": "edges_of_time"}))
    data.to_zarr(tmp_path, consolidated=False)
    points = open_points(tmp_path)
    assert (points.read_all().tolist(), points.left_out["edges_of_time"]) == (X.tolist(), "bounds")


def test_a_cube_beside_a_matrix_is_named(tmp_path):
    group = zarr.create_group(tmp_path)
    group["mask"], group["temperature"] = X, np.ones((3, 12, 4))
    with pytest.warns(UserWarning, match="mask is used as the points, and not temperature"):
        assert open_points(tmp_path).array == "mask"
    with pytest.raises(InputError, match="must be 2-D.*reshape"):
        open_points(tmp_path / "temperature")


def test_a_chunk_missing_inside_a_shard_is_noticed(tmp_path):
    array = zarr.create_array(tmp_path, shape=X.shape, dtype=float, chunks=(2, 4), shards=(6, 4))
    array[:10] = X[:10]
    with pytest.warns(UserWarning, match="absent chunks"):
        open_points(tmp_path)
    array[10:] = X[10:]
    np.testing.assert_array_equal(open_points(tmp_path).read_all(), X)


@pytest.fixture
def cells():
    counts = sparse.csr_matrix(np.where(X > 0, X, 0))
    data = anndata.AnnData(counts, obs=pd.DataFrame(index=NAMES), var=pd.DataFrame(index=[*"abcd"]))
    data.obsm["X_pca"], data.obsm["X_umap"], data.obsm["spatial"] = X[:, :3], X[:, :2], X[:, 2:]
    data.obsp["connectivities"] = sparse.csr_matrix(np.eye(12, k=1) / 2)
    data.obsp["distances"] = sparse.csr_matrix(np.eye(12, k=1) * 3)
    return data


@pytest.mark.parametrize("form", ["h5ad", "zarr", "object"])
def test_anndata(tmp_path, cells, form):
    def stored():
        if form != "object":
            getattr(cells, f"write_{form}")(tmp_path / "cells")
        return cells if form == "object" else tmp_path / "cells"

    with pytest.warns(UserWarning, match="obsm/X_pca is used as the points; for X itself"):
        points = open_points(source := stored(), keep_ids=True)
    assert (points.array, ids_of(points)) == ("obsm/X_pca", NAMES)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(points)).read_all(), X[:, :3])
    assert Graph(source).weights.tolist() == [0.5] * 11
    if form != "object":
        assert open_points(source / "obsm/X_umap").shape == (12, 2)
        with pytest.raises(InputError, match="holds distances, not weights"):
            Graph(source / "obsp/distances")
        graph = knn_graph(source / "obsp/distances", phi=0.1, metric="precomputed")
        np.testing.assert_allclose(graph.weights, np.full(11, np.exp(-0.9)))
        with pytest.raises(InputError, match="has no obsm/X_tsne|does not exist"):
            open_points(source / "obsm/X_tsne")

    cells.obsm["X_scvi"] = X
    with pytest.raises(InputError, match="no one matrix of points.*X_pca.*X_scvi"):
        open_points(stored())
    del cells.obsm["X_scvi"], cells.obsm["X_pca"]
    points = open_points(stored())
    assert (points.array, points.columns, points.matrix.nnz) == ("X", tuple("abcd"), (X > 0).sum())
