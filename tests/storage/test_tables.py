import os
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import parquet

from storage.errors import InputError
from storage.tables import frames, text
from storage.tables import points as points_module
from storage.tables.points import open_points

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FRAME = pd.DataFrame(
    {
        "city": ["Oslo", "Bern", "Oslo"],
        "day": pd.to_datetime(["2024-01-31", "2024-02-01", "2024-02-02"]),
        "item_id": [2**62 + 1, 5, 3],
        "open": [True, False, True],
        "x": [1.5, -2.0, 0.1],
    }
)
DATA = np.arange(6.0).reshape(3, 2) / 4


def ids_of(points):
    return [row for batch in points.ids for row in zip(*batch, strict=True)]


def saved(frame, form, folder):
    path = folder / "table"
    if form == "csv":
        frame.to_csv(path, index=False)
    elif form == "parquet":
        frame.to_parquet(path, row_group_size=700)
    elif form == "parts":
        path.mkdir()
        frame[:1].to_parquet(path / "part.2.parquet")
        frame[1:].to_parquet(path / "part.10.parquet")
    elif form == "npy":
        texts = {name: "U8" for name in frame if frame[name].dtype.kind == "O"}
        with path.open("wb") as file:
            np.save(file, frame.to_records(index=False, column_dtypes=texts))
    elif form.startswith("zarr"):
        variables = {name: ("row", frame[name].to_numpy()) for name in frame}
        xr.Dataset(variables).to_zarr(path, zarr_format=int(form[-1]))
    else:
        return frame if form == "frame" else pa.table(frame)
    return path


FORMS = ["csv", "parquet", "parts", "npy", "zarr2", "zarr3", "frame", "arrow"]


@pytest.mark.parametrize("form", FORMS)
def test_every_table_follows_the_same_rules(tmp_path, form):
    source = saved(FRAME, form, tmp_path)
    points = open_points(source, keep_ids=True)
    assert points.columns == ("open", "x")
    assert points.read_all().tolist() == [[1, 1.5], [0, -2], [1, 0.1]]
    assert points.left_out == {"city": "text", "day": "date", "item_id": "id"}
    assert ids_of(points) == [("4611686018427387905",), ("5",), ("3",)]
    assert pickle.loads(pickle.dumps(points)).ids is None

    assert open_points(source, columns=["x", "item_id"]).read(1, 3).tolist() == [[-2, 5], [0.1, 3]]
    named = open_points(source, id_columns=["day", "city"], keep_ids=True)
    assert [(day[:10], city) for day, city in ids_of(named)][1] == ("2024-02-01", "Bern")
    with pytest.raises(InputError, match="'Oslo' is not a number"):
        open_points(source, columns="city")


@pytest.mark.parametrize("form", FORMS)
def test_a_missing_value_is_named_by_row_and_column(tmp_path, form):
    source = saved(FRAME.assign(x=[1, 2, np.nan]), form, tmp_path)
    with pytest.raises(InputError, match=r"row 2\)?, column 4 \('x'\)") as error:
        open_points(source)
    assert "missing" in str(error.value)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_under_a_limit_features_and_ids_go_to_scratch(tmp_path, monkeypatch, form):
    monkeypatch.setattr(points_module, "SECTION_BYTES", 100)
    monkeypatch.setattr(text, "BATCH_LINES", 900)
    monkeypatch.setattr(frames, "BATCH_CELLS", 1)
    frame = pd.DataFrame({"name": [f"é{k}" for k in range(2500)], "x": np.arange(2500) / 8})
    (scratch := tmp_path / "scratch").mkdir()
    source = saved(frame, form, tmp_path)
    points = open_points(source, keep_ids=True, memory_limit="64GB", scratch=scratch)
    assert points.read_all()[:, 0].tolist() == frame.x.tolist()
    assert ids_of(points) == [(name,) for name in frame.name]
    assert len(os.listdir(scratch)) == 2
    del points
    assert not os.listdir(scratch)


def test_parquet_keeps_a_saved_index_and_long_ids_with_gaps(tmp_path):
    FRAME.set_index("x")[["open"]].to_parquet(tmp_path / "a")
    assert open_points(tmp_path / "a").left_out == {"x": "saved index"}
    parquet.write_table(pa.table({"id": [2**62 + 1, None], "x": [1, 2]}), tmp_path / "b")
    assert ids_of(open_points(tmp_path / "b", keep_ids=True)) == [("4611686018427387905",), ("",)]
    (tmp_path / "b").write_bytes((tmp_path / "b").read_bytes()[:-20])
    with pytest.raises(InputError, match="as Parquet"):
        open_points(tmp_path / "b")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_coordinates_name_rows_and_columns(tmp_path, zarr_format):
    names = {"site": np.array(["a", "b", "c"], object), "axis": np.array(["x", "y"], object)}
    array = xr.DataArray(DATA, names, name="xy").assign_coords(mask=(("site", "axis"), DATA))
    array.to_zarr(tmp_path / "a", zarr_format=zarr_format)
    for path in ("a", "a/xy"):
        points = open_points(tmp_path / path, keep_ids=True)
        assert (points.columns, points.id_columns, points.on_disk) == (("x", "y"), ("site",), True)
        assert ids_of(points) == [("a",), ("b",), ("c",)]
        np.testing.assert_array_equal(points.read_all(), DATA)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10, "_FillValue": -999},
        {"_FillValue": -999.0},
    ],
)
def test_packed_values_read_as_xarray_shows_them(tmp_path, zarr_format, encoding):
    data = xr.Dataset({"xy": (("row", "axis"), np.vstack([DATA, [1, np.nan]]))})
    data.to_zarr(tmp_path / "a", zarr_format=zarr_format, encoding={"xy": encoding})
    points = open_points(tmp_path / "a")
    np.testing.assert_array_equal(points.read(0, 3), DATA)
    with pytest.raises(InputError, match="NaN at row 3, column 1"):
        points.read_all()


def test_a_column_of_an_array_may_be_its_ids():
    points = open_points([[7, 0.5], [9, 1.5]], id_columns=[0], keep_ids=True)
    assert (points.read_all().tolist(), ids_of(points)) == ([[0.5], [1.5]], [("7",), ("9",)])
