"""Formats of one field or another: NumPy's archives, ARFF, LIBSVM, word2vec and Matrix Market."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from storage.errors import InputError
from storage.tables.frames import BATCH_CELLS, CATEGORY, Frame, from_arrays


def read_npz(path: Path) -> Any:
    """The sparse matrix that SciPy saved, or else the arrays, each read when it is asked for."""
    with _reporting(path, "a .npz file"):
        arrays = np.load(path, allow_pickle=False)
        return sparse.load_npz(path) if {"format", "shape", "data"} <= set(arrays) else arrays


def npz_member(path: Path, arrays: Any, name: str) -> np.ndarray:
    with _reporting(path, "a .npz file"):
        if name in arrays:
            return arrays[name]
    raise InputError(f"{path} has no array {name!r}; it holds {', '.join(arrays)}")


def read_matrix_market(path: Path) -> Any:
    from scipy.io import mmread

    with _reporting(path, "Matrix Market"), _unpacked(path) as file:
        return sparse.csr_array(mmread(file))


def read_libsvm(path: Path) -> Any:
    from sklearn.datasets import load_svmlight_file

    with _reporting(path, "LIBSVM"), _unpacked(path) as file:
        return load_svmlight_file(file)[0]


def read_arff(path: Path) -> Frame:
    from scipy.io.arff import loadarff

    with _reporting(path, "ARFF"), _unpacked(path) as file:
        rows, meta = loadarff(io.TextIOWrapper(file, "utf-8-sig", "replace"))
    reasons = {i: CATEGORY for i, kind in enumerate(meta.types()) if kind == "nominal"}
    return from_arrays(path, meta.names(), [rows[name] for name in meta.names()], (), reasons)


def open_word2vec(path: Path) -> Frame:
    """A line of the counts, and then a word and its vector on each. Words are never quoted."""

    def read(columns: Any, size: int) -> Iterator[list[np.ndarray]]:
        with _reporting(path, "word2vec"), _unpacked(path) as file:
            (count, width), seen = map(int, file.readline().split()), 0
            lines = (line.rstrip().rsplit(b" ", width) for line in file if line.strip())
            while rows := list(islice(lines, min(size, BATCH_CELLS // width + 1))):
                for number, row in enumerate(rows, seen + 2):
                    if len(row) <= width:
                        raise ValueError(f"line {number} does not have a word and {width} numbers")
                words = np.array([row[0].decode(errors="replace") for row in rows], object)
                both, seen = (words, np.array([row[1:] for row in rows], float)), seen + len(rows)
                yield [both[i] for i in columns]
            if seen != count:
                raise ValueError(f"its first line promises {count:,} words, and it has {seen:,}")

    return Frame(path, ["word", "vector"], read, index=[0])


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    with open(path, "rb") as raw:
        yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw


@contextmanager
def _reporting(path: Path, kind: str) -> Iterator[None]:
    faults = OSError, EOFError, ValueError, NotImplementedError, IndexError, StopIteration
    try:
        yield
    except (*faults, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as {kind}: {error}") from error
