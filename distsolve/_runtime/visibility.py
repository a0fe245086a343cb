"""Whether another process can read an array for itself, from the same files."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distsolve._runtime.inputs import StoredWeights
from distsolve._solvers.model import Samples
from storage.arrays.chunks import StoredArray
from storage.arrays.joined import JoinedRows
from storage.errors import InputError
from storage.staging import Place
from storage.tables.points import Points


@dataclass(frozen=True)
class Files:
    """Where an array is. The stamps tell these files from others at the same paths elsewhere."""

    paths: tuple[Place, ...]
    stamps: tuple[object, ...]

    def visible(self) -> bool:
        return None not in self.stamps and tuple(map(_stamp, self.paths)) == self.stamps


def files_of(*arrays: Any) -> Files | None:
    """None unless a pickle of each array holds only a reference to its files."""
    found = [path for array in arrays for path in _paths(array)]
    paths = tuple(path for path in found if path and _is_shared(path))
    return Files(paths, tuple(map(_stamp, paths))) if len(paths) == len(found) else None


def _paths(array: Any) -> list[Place | None]:
    if isinstance(array, Samples):
        return [path for table in array.tables for path in _paths(table)]
    if isinstance(array, Points):
        return [array.path] if array.on_disk else _paths(array.source)
    if isinstance(array, StoredWeights):
        return _paths(array.source)
    if isinstance(array, JoinedRows):
        return [array.scratch.folder]
    return [array.folder if isinstance(array, StoredArray) else None]


def _is_shared(place: Place) -> bool:
    return place.is_absolute() if isinstance(place, Path) else place.is_shared


def _stamp(path: Place) -> object:
    """The size and time of a file or of a zarr array's metadata. Scratch has a unique name."""
    with suppress(OSError, InputError):
        if not isinstance(path, Path):
            files = path / "zarr.json", path / ".zarray"
            return next((file.read_bytes() for file in files if file.exists()), None)
        for file in (path, path / "zarr.json", path / ".zarray"):
            if file.is_file():
                return file.stat().st_size, file.stat().st_mtime_ns
        return () if path.is_dir() else None
    return None
