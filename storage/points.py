"""Points from memory or disk, behind one lazy source of rows."""

import math
import os
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.budget import parse_limit
from storage.chunks import (
    WRITE_ID,
    StoredArray,
    open_zarr,
    read_metadata,
    stray_objection,
    write_array,
)
from storage.columns import Columns, describe_column, select_columns
from storage.errors import InputError
from storage.joined import spool
from storage.staging import PathLike, absolute, staged
from storage.text import read_sections

# Bool, signed, unsigned and floating: what converts to float64 with its meaning kept.
REAL_KINDS = "biuf"
REFUSED_KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates"}
# Under a memory limit, text is parsed into this many bytes of numbers at a time.
SECTION_BYTES = 2**23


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
    on_disk : bool
        Whether a pickle holds only the path, so that another process reads its own rows.
        Otherwise the pickle carries the data.
    """

    _rows: Any = field(repr=False)
    _used: tuple[int, ...] = field(repr=False)
    _names: tuple[str, ...] | None = field(repr=False)
    path: Path | None

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._rows.shape[0]), len(self._used)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return tuple(self._names[i] for i in self._used) if self._names else None

    @property
    def on_disk(self) -> bool:
        return self.path is not None and isinstance(self._rows, StoredArray | _NpyFile)

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return rows `start` to `stop` as a new C-contiguous array of finite float64."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        block = self._rows[start:stop]
        block = np.asanyarray(block.compute() if hasattr(block, "compute") else block)
        if block.ndim == 1:
            block = block[:, None]
        if self._used != tuple(range(block.shape[1])):
            block = block[:, list(self._used)]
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
                f"{describe_column(self._used[column], self._names)}"
            )
        return values

    def reading_bytes(self, count: int) -> int:
        """About the most memory that reading so many rows takes: chunks come whole, all columns."""
        rows = self._rows.array if isinstance(self._rows, StoredArray) else self._rows
        chunk = getattr(rows, "chunksize", None) or getattr(rows, "chunks", None) or (0,)
        touched = min(count + 2 * int(np.max(chunk[0])), self.shape[0])
        row_bytes = math.prod(rows.shape[1:]) * rows.dtype.itemsize
        # Chunks as stored and as decoded, the rows as they come, and their copy in float64.
        return (2 * touched + count) * row_bytes + 9 * count * self.shape[1]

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

    def __getitem__(self, rows: slice) -> NDArray:
        return np.asarray(_map_npy(self.path)[rows])


def open_points(
    source: Any,
    *,
    columns: Columns = None,
    memory_limit: int | str | None = None,
    scratch: PathLike | None = None,
) -> Points:
    """Open points without reading them, except that text is parsed at once.

    Parameters
    ----------
    source : array, list, data frame, path or Points
        A NumPy, zarr or dask array, or the path of a zarr store, a .npy file or delimited text.
        One-dimensional data is one column.
    columns : sequence of str or int, optional
        The columns to use, by name or by index from 0. By default, all.
    memory_limit : int or str, optional
        With any limit, long text is parsed a section at a time into temporary zarr.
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
        used = tuple(source._used[i] for i in chosen)
        return Points(source._rows, used, source._names, source.path)
    if isinstance(source, str | os.PathLike):
        return _from_path(source, columns, parse_limit(memory_limit) is not None, scratch)
    if isinstance(source, zarr.Array | zarr.Group):
        return _from_zarr(source, columns)
    if hasattr(source, "columns"):
        return _from_frame(source, columns)
    if hasattr(source, "toarray"):
        raise InputError("points cannot be a sparse matrix; convert it with .toarray()")
    if hasattr(source, "compute_chunk_sizes") and np.isnan(source.shape).any():
        source = source.copy().compute_chunk_sizes()
    lazy = isinstance(source, StoredArray) or hasattr(source, "chunks")
    return _checked(source if lazy else _in_memory(source), columns)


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
    rows: Any, columns: Columns, names: tuple[str, ...] | None = None, path: Path | None = None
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
    return Points(rows, tuple(select_columns(columns, names, width)), names, path)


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


def _from_frame(frame: Any, columns: Columns) -> Points:
    keys = list(getattr(frame, "column_names", frame.columns))
    names = [str(key) for key in keys]
    used = select_columns(columns, names, len(keys))
    if not used:
        raise InputError("points is empty: the data frame has no columns")
    if hasattr(frame, "compute"):
        frame = frame.compute()
    values = []
    for i in used:
        column = np.asarray(frame.iloc[:, i] if hasattr(frame, "iloc") else frame[keys[i]])
        subject = f"{describe_column(i, names)} of the data frame"
        if column.dtype == object:
            column = _from_objects(column, subject)
        if column.dtype.kind not in REAL_KINDS:
            raise InputError(f"{subject} must hold real numbers, not values of type {column.dtype}")
        values.append(column)
    return _checked(np.column_stack(values), None, tuple(names[i] for i in used))


def _from_path(
    source: PathLike, columns: Columns, bounded: bool = False, scratch: PathLike | None = None
) -> Points:
    path = absolute(source)
    try:
        if path.is_dir():
            return _from_zarr(open_zarr(source), columns)
        with open(path, "rb") as file:
            is_npy = path.is_file() and file.read(6) == np.lib.format.MAGIC_PREFIX
    except FileNotFoundError as error:
        raise InputError(f"{source} does not exist") from error
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from error
    if is_npy:
        mapped = _map_npy(path)
        return _checked(_NpyFile(path, mapped.shape, mapped.dtype), columns, path=path)
    tables = read_sections(path, SECTION_BYTES if bounded else math.inf, columns)
    table = next(tables)
    if not len(table.values):
        raise InputError(f"{source} is empty: it has no rows of numbers")
    [values] = spool(((section.values,) for section in chain([table], tables)), scratch)
    return _checked(values, None, table.names, path)


def _map_npy(path: Path) -> NDArray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as a .npy array of numbers: {error}") from error


def _from_zarr(node: zarr.Array | zarr.Group, columns: Columns) -> Points:
    rows = StoredArray(_only_matrix(node) if isinstance(node, zarr.Group) else node)
    path = rows.folder and absolute(rows.folder)
    if path and path != rows.folder:
        # A worker may have another working directory, so a relative path will not do.
        return _from_path(path, columns)
    stored = rows.array.attrs.get("columns")
    named = isinstance(stored, list) and rows.shape[1:] == (len(stored),)
    names = tuple(map(str, stored)) if named and isinstance(stored, list) else None
    points = _checked(rows, columns, names, path)
    rows.check_present(0, len(rows))
    return points


def _only_matrix(group: zarr.Group) -> zarr.Array:
    members = sorted(group.members(max_depth=None), key=lambda member: member[0])
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    matrices = [a for a in arrays.values() if a.ndim == 2 and a.dtype.kind in REAL_KINDS]
    if len(candidates := matrices or list(arrays.values())) == 1:
        return candidates[0]
    where = str(group.store_path).removeprefix("file://")
    if not arrays:
        raise InputError(f"the zarr group {where} holds no arrays")
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    raise InputError(
        f"the zarr group {where} holds several arrays: {listing}; add the name of one to the path"
    )
