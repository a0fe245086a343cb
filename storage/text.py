"""Tables of numbers in plain or gzipped delimited text."""

import codecs
import csv
import gzip
import io
import itertools
import re
import warnings
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from storage.columns import Columns, describe_column, requested, select_columns
from storage.errors import InputError

# Lines held as Python strings at once; the cost per call of the parser vanishes well below this.
BATCH_LINES = 20_000
# Fields in one batch, which bounds its memory where lines are long.
BATCH_FIELDS = 400_000
# Commas come last because they also turn up inside the fields of the other two.
DELIMITERS = "\t;,"
# What statistics packages and spreadsheets write for a missing value. It is never a column's
# name, nor, though it may start with "#", a comment.
MISSING = re.compile(r"na|n/a|null|none|\?|-|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)
QUOTED = re.compile(r'"[^"]*"')

Line = tuple[int, str]


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers, the header's names for them, and the line each row stood on (from 1)."""

    values: NDArray[np.float64]
    names: tuple[str, ...] | None
    lines: NDArray[np.int64]


@dataclass(frozen=True)
class _Layout:
    path: Path
    delimiter: str | None
    width: int
    header: list[str] | None
    used: list[int]


def read_table(path: Path, columns: Columns = None, *, comments_anywhere: bool = False) -> Table:
    """Read the chosen columns. A file with no rows gives an empty table.

    Blank lines and the "#" comments that open a file are skipped. Later ones are skipped only
    with `comments_anywhere`, since in a table with text columns such a line may be a row.
    """
    return _joined(list(_batches(path, columns, comments_anywhere)))


def read_sections(
    path: Path, size: float, columns: Columns = None, *, comments_anywhere: bool = False
) -> Iterator[Table]:
    """What `read_table` gives, in one or more tables of about `size` bytes each."""
    held: list[Table] = []
    for batch in _batches(path, columns, comments_anywhere):
        if sum(table.values.nbytes for table in held) >= size:
            yield _joined(held)
            held = []
        held.append(batch)
    yield _joined(held)


def _joined(tables: list[Table]) -> Table:
    if not tables:
        return Table(np.empty((0, 0)), None, np.empty(0, np.int64))
    values = np.concatenate([table.values for table in tables])
    return Table(values, tables[0].names, np.concatenate([table.lines for table in tables]))


def _batches(path: Path, columns: Columns, comments_anywhere: bool) -> Iterator[Table]:
    try:
        with closing(_lines(path, comments_anywhere)) as lines:
            head = list(itertools.islice(lines, 2))
            if not head:
                return
            layout = _find_layout(path, [text for _, text in head], columns)
            names = tuple(layout.header[i] for i in layout.used) if layout.header else None
            rows = itertools.chain(head[1:] if layout.header else head, lines)
            count, size = 0, min(BATCH_LINES, BATCH_FIELDS // layout.width + 1)
            while batch := list(itertools.islice(rows, size)):
                numbers = np.array([number for number, _ in batch])
                yield Table(_parse(batch, layout, count), names, numbers)
                count += len(batch)
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _lines(path: Path, comments_anywhere: bool) -> Generator[Line, None, None]:
    with open(path, "rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        # Digits are the same in every 8-bit encoding, so replacement can alter only text.
        with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", "replace") as file:
            started = False
            for number, text in enumerate(file, 1):
                if "\0" in text:
                    raise InputError(f"{path} is not delimited text, a .npy file or a zarr store")
                if text.isspace() or not text:
                    continue
                if "#" in text and (comments_anywhere or not started):
                    comment = text.index("#")
                    if not MISSING.match(text, comment):
                        if not text[:comment].strip():
                            continue
                        text = text[:comment].rstrip() if comments_anywhere else text
                started = True
                yield number, text


def _find_layout(path: Path, head: list[str], columns: Columns) -> _Layout:
    bare = [QUOTED.sub("", text).strip() for text in head]
    shared = [mark for mark in DELIMITERS if all(mark in text for text in bare)]
    delimiter = next(iter(shared or [mark for mark in DELIMITERS if mark in bare[0]]), None)
    first, second = _split(head[0], delimiter), _split(head[-1], delimiter)
    header = first if _is_header(path, first, second, columns) else None
    used = select_columns(columns, header, len(first))
    if header and columns is None and not header[0]:
        raise InputError(
            f"{path}: column 0 has no name, so it may be a saved row index; "
            "choose the columns to use"
        )
    counts = first == [str(i) for i in range(len(first))]
    if counts and not header and all("." in field for field in second):
        warnings.warn(
            f"{path}: the first line, {head[0].strip()!r}, is read as data; "
            "if it is a header that numbers the columns, remove it",
            stacklevel=1,
        )
    return _Layout(path, delimiter, len(first), header, used)


def _is_header(path: Path, first: list[str], second: list[str], columns: Columns) -> bool:
    """A row with one bad value must not pass for a header, or it would silently be dropped."""
    names = [column for column in requested(columns) or [] if isinstance(column, str)]
    # Digits too large for an index, such as a year, can only be a name.
    if any(not c.isdecimal() or (c in first and int(c) >= len(first)) for c in names):
        return True
    if len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]:
        return True  # A data frame with numbered columns, saved with its index.
    # A text column has words in both lines and so says nothing.
    numeric = [i for i, field in enumerate(second[: len(first)]) if _number(field) is not None]
    votes = [_is_name(first[i]) for i in numeric or range(len(first)) if first[i] or i > 0]
    if columns is not None and any(votes) and not all(votes):
        raise InputError(
            f"{path}: the first line mixes words and numbers, so it may be a header or a row; "
            "if it is a header, choose the columns by name"
        )
    return bool(votes) and all(votes)


def _is_name(field: str) -> bool:
    return bool(field) and _number(field.replace(",", ".")) is None and not MISSING.fullmatch(field)


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', text)]
    return [field.strip() for field in next(csv.reader([text], delimiter=delimiter))]


def _number(field: str) -> float | None:
    try:
        return float(field) if field.isascii() and "_" not in field else None
    except ValueError:
        return None


def _parse(batch: list[Line], layout: _Layout, first_row: int) -> NDArray[np.float64]:
    # A record type, unlike `usecols`, makes NumPy check that every line has all its fields.
    used = set(layout.used)
    record = np.dtype([(f"f{i}", "f8" if i in used else "U1") for i in range(layout.width)])
    texts = [text for _, text in batch]
    try:
        rows = np.loadtxt(texts, record, None, layout.delimiter, quotechar='"', ndmin=1)
        values = np.column_stack([rows[f"f{i}"] for i in layout.used])
        # An unclosed quote swallows the lines after it.
        if len(values) == len(batch) and np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array([_parse_line(line, layout, row) for row, line in enumerate(batch, first_row)])


def _parse_line(line: Line, layout: _Layout, row: int) -> list[float]:
    """The slow way, which can say what is wrong and where."""
    number, text = line
    place = f"{layout.path}, line {number}"
    fields = _split(text, layout.delimiter)
    if len(fields) != layout.width:
        raise InputError(f"{place}: found {len(fields)} fields, expected {layout.width}")
    values = []
    for i in layout.used:
        field, value = fields[i], _number(fields[i])
        if value is not None and np.isfinite(value):
            values.append(value)
            continue
        if not field or MISSING.fullmatch(field):
            fault = "the value is missing"
        elif value is not None:
            fault = f"{field!r} is {'NaN' if np.isnan(value) else 'infinite'}"
        elif _number(field.replace(",", ".")) is not None:
            fault = f"{field!r} is not a number; write numbers with a decimal point and no comma"
        else:
            fault = f"{field[:40]!r} is not a number; if the column is text, choose the others"
        raise InputError(f"{place} (row {row}), {describe_column(i, layout.header)}: {fault}")
    return values
