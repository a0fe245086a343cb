import gzip
from contextlib import suppress

import numpy as np
import pytest

from storage.errors import InputError, naming_flags
from storage.tables import text
from storage.tables.points import open_points

ROWS = [[1.5, -2.0], [300.0, 0.1], [5.0, 6.0]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BATCH_LINES", 2)

    def read(content, columns=None, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_points(path, columns=columns, **options)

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
        (gzip.compress(b"1,2\n" * 100, mtime=0)[:-6], None, "cannot read"),
    ],
)
def test_nothing_is_silently_misread(read, content, columns, message):
    with pytest.raises(InputError, match=message):
        read(content, columns)


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1,5;-2\n300;0,1\n5;6\n",
        "1,5\t-2\n300\t0,1\n5\t6\n",
        "x y\n1,5 -2\n300 0,1\n5 6\n",
        'x,y\n"1,5",-2\n300,"0,1"\n5,6\n',
        "x|y\n1.5|−2\n3e2|.1\n5.|+6\n",
        "1.5 \t-2\n300\t\t0.1\n5 6\n",
        "sep=;\nx;y\n1.5;-2\n300;0.1\n5;6\n",
        "Survey, spring 2024\n\nx;y\n1,5;-2\n300;0,1\n5;6\n",
        "Survey,\n,\nx,y\n1.5,-2\n,\n300,0.1\n5,6\n,\n,\n\x1a",
        "Survey of 2024\n1.5 -2\n300 0.1\n5 6\n",
        "Survey\n1.5,-2\n300,0.1\n5,6\n",
        "Source:,lab\nDate:,2024-01-02\n\nx,y\n1.5,-2\n300,0.1\n5,6\n",
        "x,y\n1.5,-2,\n300,0.1,\n5,6,\n",
        "x,y,\n1.5,-2\n300,0.1\n5,6\n",
        ",x,y\n0,1.5,-2\n0,300,0.1\n1,5,6\n",
        ",0,1\n0,1.5,-2\n1,300,0.1\n2,5,6\n",
        "Unnamed: 0,index,x,y\n0,4,1.5,-2\n1,9,300,0.1\n2,7,5,6\n",
        '"x" "y"\n"1" 1.5 -2\n"4" 300 0.1\n"5" 5 6\n',
        '"","x","y"\n"1",1.5,-2\n"2",300,0.1\n"3",5,6\n',
        "#,x,y\n1,1.5,-2\n2,300,0.1\n3,5,6\n",
        "# id x y\n1 1.5 -2\n2 300 0.1\n3 5 6\n",
        "#1,1.5,-2\n#2,300,0.1\nb,5,6\n",
        "# z,9,9\na,1.5,-2\nb,300,0.1\nc,5,6\n",
        "ID_1,1.5,-2\nID_2,300,0.1\nID_3,5,6\n",
        "007,1.5,-2\n008,300,0.1\n010,5,6\n",
        "id,2019,2020\n1,1.5,-2\n2,300,0.1\n3,5,6\n",
        "date,x,y\n20240131,1.5,-2\n20240131,300,0.1\n20240201,5,6\n",
        'note,x,y\n"a\n\nb ""c""",1.5,-2\n"d,\ne\nf",300,0.1\n5" g,5,6\n',
        'x, note, y\n1.5, "a, b", -2\n300, c, 0.1\n5, d, 6\n',
        "tags,x,y\na;b,1.5,-2\nc;d,300,0.1\ne;f,5,6\n",
        "x,y\n1.5,-2\n300,0.1\n5,6\n".encode("utf-16-le"),
        "x,y\n1.5,-2\n300,0.1\n5,6\n".encode("utf-16-be"),
        "x,y\n1.5,-2\n300,0.1\n5,6\n".encode("utf-32"),
        'Survey\n"1.5","-2"\n"300","0.1"\n"5","6"\n',
        "Sizes, by site\n1,5;-2;a\n300,0;0,1;b\n5,0;6;c\n",
        'site x y\n"Paris, TX" 1,5 -2,0\n"New York" 300,0 0,1\n"Bern, BE" 5,0 6,0\n',
        "PAR1,PAR2\n1.5,-2\n300,0.1\n5,6\n",
    ],
)
def test_a_saved_form_reads_as_its_clean_form(read, content, recwarn):
    assert read(content).read_all().tolist() == ROWS
    assert not recwarn


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ("a;b\n1.234,5;1.200\n", {}, [[1234.5, 1200]]),
        ("a;b\n1\u00a0234,5;1,250\n".encode("cp1252"), {}, [[1234.5, 1.25]]),
        ('a,b\n"1,200",0.5\n', {}, [[1200, 0.5]]),
        ("a;b\n1,234;5\n", {"decimal": ","}, [[1.234, 5]]),
        ("a;b\n1,234;5\n", {"decimal": "."}, [[1234, 5]]),
        ("a;b\n1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("a\n1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("a,b\nTRUE,2\nFalse,3\n", {}, [[1, 2], [0, 3]]),
        ("a,b\nkg,m\n1,2\n", {"header_line": 2}, [[1, 2]]),
        ("5,3\n1,2\n", {"header_line": 1}, [[1, 2]]),
        ("0,1\n0.5,2.5\n", {"header_line": 0}, [[0, 1], [0.5, 2.5]]),
        ("id,x\n7,1\n9,2\n", {"columns": ["id"]}, [[7], [9]]),
        ("n,x\n7,1\n7,2\n", {"id_columns": ["n"]}, [[1], [2]]),
        ("ID,acid,grid\n0.5,1,2\n0.7,3,4\n", {}, [[0.5, 1, 2], [0.7, 3, 4]]),
        ("name,x\nShell,1\nTotal,5\n", {}, [[1], [5]]),
    ],
)
def test_notations_and_options(read, content, options, rows):
    assert read(content, **options).read_all().tolist() == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;5\n", "line 2 .*'1,234' the mark may be decimal .*--decimal"),
        ("a;b\n1,5;1.234\n", "line 2 .*'1.234' the mark may be decimal"),
        ("a;b\n1,5;2,5\n3.5;4\n", "line 3 .*'3.5' does not have the decimal mark ','"),
        ("a\n1,5\n2,5\n", "two numbers, or one with a decimal comma"),
        ("Survey\nlength (m)\n1,5\n2,5\n", "two numbers, or one"),
        ("1,5\n2,05\n", "two numbers, or one"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1: found 2 fields, expected 4"),
        ("x,y\nkg,m\n1,2\n", "line 2 .*--header-line 2"),
        ("x\nfew\n1\n2\n", "line 2 .*'few' is not a number"),
        ("x,y\n1,few\n2,3\n4,5\n", r"line 2 \(row 0\), column 1 \('y'\): 'few' is not"),
        ("x,y\n1,NA\n2,NA\n4,5\n", r"line 2 \(row 0\), column 1 \('y'\): the value is missing"),
        ("a,,\nb,1,2\nc,3,4\n", "line 1 .* missing"),
        ("x,y\n1,$2\n3,$4\n", r"line 2 .*'\$2' is not a number"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3 .*'x' is not a number"),
        ("n,x\na,1\nb,2\nTotal,3\n", "line 4: this row holds the totals"),
        ('n,x\n"a,1\nb,2\n', "line 2: a quote is never closed"),
        ("a,b\nc,d\n", r"no columns of numbers to use: a \(text\), b \(text\)"),
        ("x,y\n" + "1,\n" * 1500 + "1,2\n", r"column 1 \('y'\) has numbers further down"),
        ("x,y\n" + "1,low\n" * 1100 + "1,2\n" * 1200, "further down.* row 0 has 'low'"),
        (b"PK\x03\x04....", "Excel workbook"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "is not utf-16 text"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_what_is_ambiguous_or_faulty_is_named(read, content, message):
    with naming_flags(), pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "columns", "n", "message"),
    [
        ("0,1\n0.5,0.25\n", ("0", "1"), 1, "read as a header"),
        ("0,1\n5,2\n", None, 2, "read as a row"),
        ("land,2019,2020\nPeru,5,2\n", ("2019", "2020"), 1, "read as a header"),
        ("400.5,401,401.5\n" + "0.5,0.25,0.1\n" * 5, ("400.5", "401", "401.5"), 5, "a header"),
        ("a;b\n1.200;3\n", ("a", "b"), 1, "read as a decimal point"),
        ("user_id,x\n1,2\n1,3\n", ("user_id", "x"), 2, "named like an id, but has repeats"),
        ("Größe,x\n1,2\n".encode("cp1252"), ("Größe", "x"), 1, "read as Windows-1252"),
    ],
)
def test_a_likely_reading_comes_with_a_warning(read, content, columns, n, message):
    with pytest.warns(UserWarning, match=message):
        points = read(content)
    assert (points.columns, points.shape[0]) == (columns, n)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_mangled_file_is_read_or_refused_and_never_crashes(read):
    rng = np.random.default_rng(0)
    pieces = [*',,;\t "#%\n\n\n\r.-', "1", "2.5", "3,5", "x", "id", "NA", "\0", "sep=", "é", "²"]
    for _ in range(600):
        with suppress(InputError):
            content = "".join(rng.choice(pieces, rng.integers(25)))
            assert np.isfinite(read(content, keep_ids=True).read_all()).all()
