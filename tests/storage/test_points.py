import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from storage.arrays import chunks
from storage.errors import InputError
from storage.tables.points import open_points, write_points

DATA = np.random.default_rng(0).normal(size=(50, 3))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 4 * 3 * 8)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        np.ma.asarray,
        np.ndarray.tolist,
        lambda a: a.astype(object),
        lambda a: a.astype(">f8"),
        pd.DataFrame,
        lambda a: pd.DataFrame(a, dtype="Float64"),
        xr.DataArray,
        zarr.array,
        lambda a: da.from_array(a, chunks=7),
        lambda a: da.from_array(a, chunks=(7, 3))[da.ones(len(a), dtype=bool, chunks=7)],
    ],
)
def test_every_container_gives_the_same_rows(convert):
    points = open_points(convert(DATA))
    assert points.shape == DATA.shape
    assert open_points(points) is points
    rows = points.read(10, 30)
    assert type(rows) is np.ndarray
    assert rows.flags.c_contiguous
    assert rows.dtype == np.float64
    np.testing.assert_array_equal(rows, DATA[10:30])
    np.testing.assert_array_equal(points.read_all(), DATA)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_one_dimension_is_one_column_of_floats(dtype):
    assert open_points(np.array([1, 0], dtype)).read_all().tolist() == [[1.0], [0.0]]


def test_rows_never_share_memory_with_the_source():
    assert not np.shares_memory(open_points(DATA).read_all(), DATA)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.empty((0, 3)), "empty"),
        (np.empty((3, 0)), "empty"),
        ([], "empty"),
        (np.ones((2, 2, 2)), "2-D"),
        (np.ones((2, 2), complex), "complex"),
        ([["1", "2"]], "text"),
        (np.array([[1, "2"]], object), "row 0 has '2'"),
        ([[1, 2], [3]], "equal length"),
        (None, "must be an array"),
        (pd.DataFrame({"x": [1, "few", 3]}), "'few' is not a number at row 1, column 0 .'x'."),
        (
            pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])}),
            "no columns of numbers.*day .date.",
        ),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), "masked value at row 1, column 0"),
        (pd.DataFrame({"x": pd.array([True, None])}), "NaN at row 1, column 0"),
        ("no-such.zarr", "does not exist"),
        ("", "expected a path"),
    ],
)
def test_unusable_data_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        open_points(source).read_all()


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_is_named_by_its_place_in_the_source(value, word):
    data = DATA.copy()
    data[31, 2] = value
    with pytest.raises(InputError, match=f"{word} at row 31, column 2"):
        open_points(data, columns=[2, 0]).read(20, 40)
    np.testing.assert_array_equal(open_points(data, columns=[1]).read_all(), DATA[:, [1]])


def test_column_names_survive_a_store(tmp_path):
    frame = pd.DataFrame({"id": ["a", "b"], "x": [1, 2], "y": [3.0, 4.0]})
    write_points(tmp_path / "p.zarr", open_points(frame, columns=["y", "x"]))
    assert open_points(tmp_path / "p.zarr").columns == ("y", "x")
    chosen = open_points(open_points(tmp_path / "p.zarr"), columns="x")
    assert chosen.read_all().tolist() == [[1.0], [2.0]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [(["z"], "columns are x, y"), ([2], "0 to 1"), ([], "no columns"), ([0, "x"], "twice")],
)
def test_bad_column_choices(columns, message):
    with pytest.raises(InputError, match=message):
        open_points(pd.DataFrame({"x": [1], "y": [2]}), columns=columns)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_arrays_in_groups(tmp_path, zarr_format):
    group = zarr.create_group(tmp_path / "g.zarr", zarr_format=zarr_format)
    group.create_array("ids", data=np.arange(50))
    group.create_array("run/xyz", data=DATA, chunks=(8, 2))
    for path in ("g.zarr", "g.zarr/run/xyz"):
        np.testing.assert_array_equal(open_points(tmp_path / path).read_all(), DATA)
    group.create_array("other", data=DATA)
    with pytest.raises(InputError, match=r"ids \(50,\), other \(50, 3\), run/xyz \(50, 3\)"):
        open_points(tmp_path / "g.zarr")


def test_sharded_array(tmp_path, recwarn):
    zarr.create_array(tmp_path / "s.zarr", data=DATA, chunks=(4, 3), shards=(16, 3))
    np.testing.assert_array_equal(open_points(tmp_path / "s.zarr").read(3, 49), DATA[3:49])
    assert not recwarn


@pytest.mark.parametrize("source", ["p.zarr", "p.npy", "opened"])
def test_a_pickle_carries_the_path_and_not_the_data(tmp_path, monkeypatch, source):
    data = np.tile(DATA, (100, 1))
    monkeypatch.chdir(tmp_path)
    write_points("p.zarr", data)
    np.save("p.npy", data)
    points = open_points(zarr.open("p.zarr") if source == "opened" else source)
    message = pickle.dumps(points)
    monkeypatch.chdir(tmp_path.parent)
    assert points.on_disk
    assert len(message) < data.nbytes / 10
    np.testing.assert_array_equal(pickle.loads(message).read(60, 70), data[60:70])


def test_bad_files(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.save(tmp_path / "cut.npy", DATA)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-8])
    np.savez(tmp_path / "many.npz", DATA, DATA)
    (tmp_path / "folder").mkdir()
    write_points(tmp_path / "p.zarr", DATA)
    (tmp_path / "p.zarr/zarr.json").write_text("{")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=path.name):
            open_points(path)


@pytest.mark.usefixtures("small_chunks")
def test_a_missing_chunk_is_not_read_as_zeros(tmp_path):
    write_points(tmp_path / "p.zarr", np.zeros((50, 3)))
    points = open_points(tmp_path / "p.zarr")
    assert not points.read_all().any()
    (tmp_path / "p.zarr/c/2/0").unlink()
    assert points.read(0, 8).shape == (8, 3)
    with pytest.raises(InputError, match="chunk c/2/0 is missing"):
        points.read(7, 9)
    with pytest.raises(InputError, match="chunk c/2/0 is missing"):
        open_points(tmp_path / "p.zarr")


def test_an_absent_chunk_in_a_foreign_store_is_warned_of(tmp_path):
    zarr.create_array(tmp_path / "p.zarr", data=DATA, chunks=(10, 3))
    (tmp_path / "p.zarr/c/1/0").unlink()
    with pytest.warns(UserWarning, match="absent chunks"):
        open_points(tmp_path / "p.zarr")


@pytest.mark.usefixtures("small_chunks")
def test_one_flipped_bit_is_noticed(tmp_path):
    write_points(tmp_path / "p.zarr", DATA)
    chunk = tmp_path / "p.zarr/c/1/0"
    content = bytearray(chunk.read_bytes())
    content[0] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(InputError, match="a chunk is damaged"):
        open_points(tmp_path / "p.zarr").read_all()


@pytest.mark.usefixtures("small_chunks")
def test_overwriting(tmp_path):
    path = tmp_path / "p.zarr"
    write_points(path, DATA)
    with pytest.raises(InputError, match="exists already"):
        write_points(path, DATA)
    with pytest.raises(InputError, match="row 50"):
        write_points(path, np.vstack([-DATA, [np.nan] * 3]), overwrite=True)
    np.testing.assert_array_equal(zarr.open(path)[:], DATA)
    write_points(path, -DATA, overwrite=True)
    np.testing.assert_array_equal(zarr.open(path)[:], -DATA)
    assert list(tmp_path.iterdir()) == [path]

    zarr.create_array(tmp_path / "theirs.zarr", data=DATA)
    with pytest.raises(InputError, match="will not be overwritten"):
        write_points(tmp_path / "theirs.zarr", DATA, overwrite=True)
