import gzip

import numpy as np
import pytest

from storage import text
from storage.errors import InputError
from storage.points import open_points

ROWS = [[1.5, -2.0], [300.0, 0.1], [5.0, 6.0]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BATCH_LINES", 2)

    def read(content, columns=None):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_points(path, columns=columns)

    return read


@pytest.mark.parametrize("delimiter", [",", ", ", "\t", ";", " ", "   "])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("header", [None, ("x", "y")])
def test_every_form_reads_alike(read, delimiter, newline, header):
    lines = [delimiter.join(map(str, row)) for row in ([header] if header else []) + ROWS]
    content = newline.join(["# made by a test", *lines[:2], "", *lines[2:]])
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        for pack in (bytes, gzip.compress):
            points = read(pack(content.encode(encoding)))
            assert points.read_all().tolist() == ROWS
            assert points.columns == header


def test_floats_are_read_exactly(tmp_path):
    data = np.random.default_rng(0).normal(size=(20, 4)) * 1e-9
    np.savetxt(tmp_path / "t.txt.gz", data, header="a b c d")
    np.testing.assert_array_equal(open_points(tmp_path / "t.txt.gz").read_all(), data)


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ('city,x,y\n"Paris, TX",1,2\n#7,3,"4"\n', ["y", "x"], [[2, 1], [4, 3]]),
        ("city,x,y\nParis,1,2\nRome,3,4\n", [1, "2"], [[1, 2], [3, 4]]),
        ("Paris,1,2\nRome,3,4\n", [1, 2], [[1, 2], [3, 4]]),
        ("id,2019,2020\na,1,2\n", ["2020"], [[2]]),
        (",0,1\n0,1.5,2\n", [1, 2], [[1.5, 2]]),
        ("x (m, east);y\n1;2\n", None, [[1, 2]]),
        ("name,x\nMünchen,1\n".encode("cp1252"), ["x"], [[1]]),
        ('name,x\n5" pipe,1\nb,2\n', ["x"], [[1], [2]]),
        ("7\n", None, [[7]]),
        ("x\n1\n2\n", None, [[1], [2]]),
    ],
)
def test_text_columns_and_odd_headers(read, content, columns, rows):
    assert read(content, columns).read_all().tolist() == rows


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("", None, "empty"),
        ("x,y\n", None, "empty"),
        ("x,y\n1,2\n\n3,4\n5,nan\n", None, r"line 5 \(row 2\), column 1 \('y'\): 'nan' is NaN"),
        ("1,2\n3,1e999\n", None, "line 2 .* column 1: '1e999' is infinite"),
        ("1,2\n3,\n", None, "line 2 .* column 1: the value is missing"),
        ("1\t2\t3\n4\t\t6\n", None, "line 2 .* column 1: the value is missing"),
        ("NA,NA\n1,2\n", None, "line 1 .* missing"),
        ("#N/A,1\n1,2\n", None, "line 1 .* missing"),
        ("1,oops\n3,4\n", None, "line 1 .* 'oops' is not a number"),
        ("1,2\n3,4\n5,6,7\n", [0], "line 3: found 3 fields, expected 2"),
        ("1,2\n3,4\n5\n", None, "line 3: found 1 fields, expected 2"),
        ("x,x\n1,2\n", ["x"], "several columns"),
        ('a,b,x\n1,"open,2\n3,shut",4\n', ["x"], "line 2"),
        (gzip.compress(b"1,2\n" * 100)[:-6], None, "cannot read"),
    ],
)
def test_nothing_is_silently_misread(read, content, columns, message):
    with pytest.raises(InputError, match=message):
        read(content, columns)
