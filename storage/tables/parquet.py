"""Parquet files, and folders of them as dask and Spark write, read a few pages at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from storage.tables.frames import Frame

MAGIC = b"PAR1"
# Without a buffer, Arrow reads a row group's whole column at once.
BUFFER_BYTES = 2**18


def parquet_parts(folder: Path) -> list[Path]:
    """The folder's Parquet files, with part.2 before part.10."""

    def order(path: Path) -> list[str]:
        return [piece.zfill(20) for piece in re.split(r"(\d+)", path.name)]

    return sorted((p for p in folder.glob("[!._]*.parquet") if p.is_file()), key=order)


def open_parquet(path: Path) -> Frame:
    parts = parquet_parts(path) if path.is_dir() else [path]
    with _opened(parts[0]) as file:
        names = file.schema_arrow.names
        saved = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if len(set(names)) < len(names):
        raise InputError(f"{path}: several columns have the same name")

    def read(columns: Sequence[int], size: int) -> Iterator[list[NDArray]]:
        wanted = [names[i] for i in columns]
        for part in parts:
            with _opened(part) as file:
                if file.schema_arrow.names != names:
                    raise InputError(f"{part} does not have the columns of {parts[0].name}")
                for run in file.iter_batches(size, columns=wanted, use_threads=False):
                    if len(run):
                        yield [_array(run[name]) for name in wanted]

    return Frame(path, names, read, [i for i, name in enumerate(names) if name in saved])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Arrow takes 50 MB and a while to load, which no other input should pay for.
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (ArrowException, OSError) as error:
        raise InputError(f"cannot read {path} as Parquet: {error}") from error


def _array(column: Any) -> NDArray:
    if column.null_count and "int" in str(column.type):
        # As floats, long ids would lose digits.
        return np.fromiter(column.to_pylist(), object)
    return column.to_numpy(zero_copy_only=False)
