"""Points from memory or disk, behind one lazy source of rows."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.arrays.chunks import (
    WRITE_ID,
    StoredArray,
    open_zarr,
    read_metadata,
    stray_objection,
    write_array,
)
from storage.arrays.joined import spool
from storage.errors import InputError
from storage.machine.budget import parse_limit, refusal, spare_bytes
from storage.staging import PathLike, absolute, staged
from storage.tables.columns import Columns, describe_column, requested, select_columns
from storage.tables.frames import (
    REAL_KINDS,
    Frame,
    as_text,
    from_arrays,
    from_data_frame,
    read_frame,
)
from storage.tables.ids import Ids
from storage.tables.parquet import MAGIC, open_parquet, parquet_parts
from storage.tables.table import Batch, Roles, TableOptions, sections
from storage.tables.text import read_text
from storage.tables.variables import coordinate, decoded, dimensions, enclosing_group, find_points

REFUSED_KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates"}
# Under a memory limit, a table is parsed into this many bytes of numbers at a time.
SECTION_BYTES = 2**23
# Values of a coordinate that are turned into ids at once.
ID_ROWS = 65_536
# Any plan allows this much for decoding chunks.
SMALL_CHUNK_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of coordinates, read on demand. Make one with `open_points`.

    Attributes
    ----------
    shape : (int, int)
    columns : tuple of str, or None
        The names of the columns in use, where the source has names.
    path : Path or None
        The file or store the rows come from.
    left_out : mapping
        Why each column of a table that is not in use was left out, unless columns were chosen.
    id_columns : tuple of str
        The columns that name the rows.
    ids : Ids or None
        Their text, if there are any and they were asked for. A pickle leaves it behind.
    on_disk : bool
        Whether a pickle holds only the path, so that another process reads its own rows.
        Otherwise the pickle carries the data.
    """

    _rows: Any = field(repr=False)
    _used: tuple[int, ...] = field(repr=False)
    _names: tuple[str, ...] | None = field(repr=False)
    path: Path | None
    left_out: Mapping[str, str] = field(default_factory=dict)
    id_columns: tuple[str, ...] = ()
    ids: Ids | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"ids": None}

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._rows.shape[0]), len(self._used)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return tuple(self._names[i] for i in self._used) if self._names else None

    @property
    def chunk_shape(self) -> tuple[int, int]:
        """The least tile that is read without waste. Where there are no chunks, that is a row."""
        rows = self._rows.array if isinstance(self._rows, StoredArray) else self._rows
        chunk = getattr(rows, "chunksize", None) or getattr(rows, "chunks", None) or (1,)
        width = chunk[-1] if len(chunk) == 2 and self._whole else self.shape[1]
        return max(int(np.max(chunk[0])), 1), int(np.max(width))

    @cached_property
    def _whole(self) -> bool:
        """Whether every column is in use, in order."""
        return self._used == tuple(range(math.prod(self._rows.shape[1:])))

    @property
    def source(self) -> Any:
        """The array that the rows are read from, unchecked and with all its columns."""
        return self._rows

    @property
    def on_disk(self) -> bool:
        return self.path is not None and isinstance(self._rows, StoredArray | _NpyFile)

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return rows `start` to `stop` as a new C-contiguous array of finite float64."""
        return self.tile(slice(start, stop), slice(None))

    def tile(self, rows: slice, columns: slice) -> NDArray[np.float64]:
        """As `read`, for a range of the columns too."""
        start, stop, _ = rows.indices(self.shape[0])
        used, direct = self._used[columns], self._whole and len(self._rows.shape) == 2
        block = self._rows[start:stop, columns] if direct else self._rows[start:stop]
        block = np.asanyarray(block.compute() if hasattr(block, "compute") else block)
        if block.ndim == 1:
            block = block[:, None]
        if not direct and used != tuple(range(block.shape[1])):
            block = block[:, list(used)]
        # Always a copy, so that no caller can write to the user's array.
        values = np.array(block, dtype=np.float64, order="C")
        masked = np.ma.getmask(block)
        if masked.any() or not np.isfinite(values).all():
            row, column = np.argwhere(masked | ~np.isfinite(values))[0]
            value = values[row, column]
            fault = (
                "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else "a masked value"
            )
            raise InputError(
                f"{self.path or 'points'}: {fault} at row {start + row}, "
                f"{describe_column(used[column], self._names)}"
            )
        return values

    def reading_bytes(self, count: int) -> int:
        """About the most memory that reading so many rows takes: chunks come whole, all columns."""
        rows, touched = self._rows, min(count + 2 * (self.chunk_shape[0] - 1), self.shape[0])
        row_bytes = math.prod(rows.shape[1:]) * rows.dtype.itemsize
        # Chunks as stored and as decoded, the rows as they come, and their copy in float64.
        return (2 * touched + count) * row_bytes + 9 * count * self.shape[1]

    @property
    def chunk_bytes(self) -> int:
        """What reading a run takes besides the run itself, since chunks come whole."""
        return self.reading_bytes(1) if self.chunk_shape[0] > 1 else 0

    def check_readable(self, limit: int | None) -> None:
        """Refuse chunks that cannot be decoded within a memory limit."""
        large = limit and self.chunk_bytes > SMALL_CHUNK_BYTES
        if limit and large and (shortfall := self.chunk_bytes - spare_bytes(limit)) > 0:
            work = (
                f"reading {self.path or 'the points'} in its chunks of {self.chunk_shape[0]:,} rows"
            )
            raise refusal(limit, shortfall, work)

    def read_all(self) -> NDArray[np.float64]:
        return self.read(0, self.shape[0])

    def __getitem__(self, rows: slice) -> NDArray[np.float64]:
        return self.read(rows.start, rows.stop)[:: rows.step]


@dataclass(frozen=True)
class _NpyFile:
    """Mapped anew for each read: a pickled map carries its data, and a kept one stays resident."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    column: str | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray:
        mapped = _map_npy(self.path)[rows]
        return np.asarray(mapped[self.column] if self.column else mapped)


@dataclass(frozen=True)
class _Request:
    """What to read, and whether and where to keep it out of memory."""

    options: TableOptions
    bounded: bool
    scratch: PathLike | None


def open_points(
    source: Any,
    *,
    columns: Columns = None,
    id_columns: Columns = None,
    keep_ids: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    reserved: Mapping[str, str] | None = None,
    memory_limit: int | str | None = None,
    scratch: PathLike | None = None,
) -> Points:
    """Open an array without reading it, or read a table.

    Parameters
    ----------
    source : array, list, data frame, path or Points
        A NumPy, zarr or dask array, or the path of a zarr store, a .npy file, Parquet or
        delimited text. One-dimensional data is one column.
    columns : sequence of str or int, optional
        The columns to use, by name or by index from 0. By default all those of an array, and
        those of a table that are not text, dates, ids, a saved index or empty.
    id_columns : sequence of str or int, optional
        The columns that name the rows. By default they are told by their names and values.
    keep_ids : bool
        Whether to keep their text, as `Points.ids`.
    encoding : str, optional
        That of text with no byte order mark. By default UTF-8, or failing that Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark of text. By default it is told from the numbers.
    header_line : int, optional
        The line of text, from 1, that names the columns, or 0 if none does.
    reserved : mapping, optional
        Columns that are no features by default, each with the purpose that it is kept for.
    memory_limit : int or str, optional
        With any limit, a long table is parsed a section at a time into temporary zarr.
    scratch : path, optional
        Where that copy goes, for as long as the points are referred to.

    Examples
    --------
    >>> open_points([[1, 2, 3], [4, 5, 6]], columns=[0, 2]).read(1, 2)
    array([[4., 6.]])
    """
    if isinstance(source, Points):
        if columns is None:
            return source
        chosen = select_columns(columns, source.columns, source.shape[1])
        return replace(source, _used=tuple(source._used[i] for i in chosen))
    options = TableOptions(
        columns, id_columns, keep_ids, encoding, decimal, header_line, reserved or {}
    )
    request = _Request(options, parse_limit(memory_limit) is not None, scratch)
    if isinstance(source, str | os.PathLike):
        return _from_path(source, request)
    if isinstance(source, zarr.Array | zarr.Group):
        return _from_zarr(source, request)
    if hasattr(source, "columns"):
        return _from_table(read_frame(from_data_frame(source), options), None, request)
    if hasattr(source, "toarray"):
        raise InputError("points cannot be a sparse matrix; convert it with .toarray()")
    if hasattr(source, "compute_chunk_sizes") and np.isnan(source.shape).any():
        source = source.copy().compute_chunk_sizes()
    lazy = isinstance(source, StoredArray) or hasattr(source, "chunks")
    return _checked(source if lazy else _in_memory(source), request)


def write_points(path: PathLike, points: Any, overwrite: bool = False) -> None:
    """Write anything `open_points` accepts as a bare, chunked zarr array of float64."""
    rows = open_points(points)
    with staged(path, overwrite, points_objection) as folder:
        array = write_array(folder, rows, ("point", "feature"), np.float64)
        if rows.columns:
            array.attrs["columns"] = list(rows.columns)


def points_objection(path: Path) -> str | None:
    """Say why `write_points` must not replace `path`, or return None."""
    if WRITE_ID not in read_metadata(path).get("attributes", {}):
        return "it is not an array of points that distsolve wrote"
    return stray_objection(path, ["c"])


def _checked(
    rows: Any, request: _Request, names: tuple[str, ...] | None = None, path: Path | None = None
) -> Points:
    subject, shape = path or "points", tuple(rows.shape)
    if len(shape) not in (1, 2):
        raise InputError(f"{subject} must be 2-D with one row for each point, not of shape {shape}")
    if 0 in shape:
        raise InputError(f"{subject} is empty: its shape is {shape}")
    if rows.dtype.kind not in REAL_KINDS:
        found = REFUSED_KINDS.get(rows.dtype.kind, f"values of type {rows.dtype}")
        raise InputError(f"{subject} must hold real numbers, not {found}")
    width = shape[1] if len(shape) == 2 else 1
    if request.options.id_columns is not None:
        # Ids among the columns make a table of the array.
        titles = names or [str(i) for i in range(width)]

        def read(columns: Sequence[int], size: int) -> Iterator[list[NDArray]]:
            for start in range(0, shape[0], size):
                block = np.asarray(rows[start : start + size]).reshape(-1, width)
                yield [_tidied(block[:, i]) for i in columns]

        return _from_table(read_frame(Frame(subject, titles, read), request.options), path, request)
    used = select_columns(request.options.columns, names, width)
    kept = request.options.reserved_among(names, width) if request.options.columns is None else {}
    if not (used := [i for i in used if i not in kept]):
        raise InputError(f"{subject} has no columns left to use as features")
    return Points(rows, tuple(used), names, path, Roles(names, used, left_out=kept).reasons)


def _tidied(column: NDArray) -> NDArray:
    """Whole numbers as such, so that an id in an array of floats is 7 and not 7.0."""
    whole = (np.abs(column) < 2**53).all() and (column == np.floor(column)).all()
    return column.astype(np.int64) if whole else column


def _in_memory(source: Any) -> NDArray:
    try:
        array = np.asanyarray(source)
    except ValueError as error:
        raise InputError("points must be numbers in rows of equal length") from error
    if array.ndim == 0:
        raise InputError(f"points must be an array, a data frame or a path, not {source!r}")
    return _from_objects(array, "points") if array.dtype == object else array


def _from_objects(array: NDArray, subject: str) -> NDArray[np.float64]:
    """Convert Python numbers. A missing one becomes NaN, for `read` to report with its place."""
    values = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        # pandas.NA is known by its type's name, so that pandas need not be imported.
        if item is None or type(item).__name__ == "NAType":
            values[index] = np.nan
        elif hasattr(item, "__float__") and not isinstance(item, str | bytes | complex):
            values[index] = item
        else:
            raise InputError(f"{subject} must hold real numbers, but row {index[0]} has {item!r}")
    return values


def _from_table(batches: Iterator[Batch], path: Path | None, request: _Request) -> Points:
    if (first := next(batches, None)) is None:
        raise InputError(f"{path or 'points'} is empty: it has no rows of numbers")
    roles = first.roles
    ids = Ids(roles.id_names, request.bounded, request.scratch) if first.ids else None

    def features() -> Iterator[tuple[NDArray]]:
        for batch in chain([first], batches):
            if ids:
                ids.append(batch.ids)
            yield (batch.values,)

    size = SECTION_BYTES if request.bounded else math.inf
    [values] = spool(sections(features(), size), request.scratch)
    used = tuple(range(len(roles.used)))
    names = tuple(roles.names[i] for i in roles.used) if roles.names else None
    return Points(values, used, names, path, roles.reasons, roles.id_names, ids)


def _from_path(source: PathLike, request: _Request) -> Points:
    path, start = absolute(source), b""
    try:
        if path.is_dir():
            if not parquet_parts(path):
                return _from_zarr(open_zarr(source), request)
            start = MAGIC
        elif path.is_file() or not path.exists():  # A pipe can be read only once.
            with open(path, "rb") as file:
                start = file.read(6)
    except FileNotFoundError as error:
        raise InputError(f"{source} does not exist") from error
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from error
    # A header may start with PAR1 too, but no control character follows.
    if start.startswith(MAGIC) and not start[4:5].strip(bytes(range(14, 32))):
        return _from_table(read_frame(open_parquet(path), request.options), path, request)
    if start != np.lib.format.MAGIC_PREFIX:
        return _from_table(read_text(path, request.options), path, request)
    mapped = _map_npy(path)
    if (fields := mapped.dtype.names) and mapped.ndim == 1:
        arrays = [_NpyFile(path, mapped.shape, mapped.dtype, name) for name in fields]
        frame = from_arrays(path, fields, arrays)
        return _from_table(read_frame(frame, request.options), path, request)
    return _checked(_NpyFile(path, mapped.shape, mapped.dtype), request, path=path)


def _map_npy(path: Path) -> NDArray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as a .npy array of numbers: {error}") from error


def _from_zarr(node: zarr.Array | zarr.Group, request: _Request) -> Points:
    found = find_points(node) if isinstance(node, zarr.Group) else node
    if isinstance(found, Frame):
        folder = Path(str(found.subject))
        path = absolute(folder) if folder.is_dir() else None
        return _from_table(read_frame(found, request.options), path, request)
    rows = decoded(found)
    path = rows.folder and absolute(rows.folder)
    if path and path != rows.folder:
        # A worker may have another working directory, so a relative path will not do.
        return _from_path(path, request)
    group = enclosing_group(path) if path else node if isinstance(node, zarr.Group) else None
    stored = found.attrs.get("columns")
    if (features := coordinate(group, found, 1)) is not None:
        stored = list(as_text(features[:]))
    named = isinstance(stored, list) and rows.shape[1:] == (len(stored),)
    names = tuple(map(str, stored)) if named and isinstance(stored, list) else None
    index, options = coordinate(group, found, 0), request.options
    if index is not None and requested(options.id_columns) == [dimensions(found)[0]]:
        request = replace(request, options=replace(options, id_columns=None))
    points = _checked(rows, request, names, path)
    rows.check_present(0, len(rows))
    if index is None or points.id_columns:
        return points
    title = dimensions(found)[:1]
    ids = Ids(title, request.bounded, request.scratch) if options.keep_ids else None
    if ids:
        for start in range(0, len(index), ID_ROWS):
            ids.append([as_text(index[start : start + ID_ROWS])])
    return replace(points, id_columns=title, ids=ids)
