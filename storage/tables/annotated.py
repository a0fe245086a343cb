"""AnnData: a matrix of cells with embeddings, graphs and names, in zarr, in HDF5 or as an object.

Its layout is the same in zarr and HDF5, and is read here directly. So a dense matrix stays on disk,
and its chunks are checked like any other's.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from scipy import sparse

from storage.arrays.chunks import StoredArray
from storage.arrays.lazy import LazyRows
from storage.errors import InputError
from storage.staging import Place
from storage.tables.dataframes import offers
from storage.tables.formats import Format
from storage.tables.frames import as_text
from storage.tables.variables import enclosing_group

MATRICES = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
# Embeddings that are made for pictures, or are the cells' places, and so are never the default.
PICTURES = ("spatial", "umap", "tsne", "draw_graph")
GRAPH = "obsp/connectivities"
# As in obsm/X_pca/data.
DEEPEST = 3


class Hdf5Rows(LazyRows):
    """A dataset, opened anew for each read so that it can be pickled."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self._name = path, dataset.name
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def read(self, start: int, stop: int) -> NDArray:
        with open_h5ad(self.path) as file:
            return file[self._name][start:stop]


@contextmanager
def open_h5ad(path: Path) -> Iterator[Any]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{path} is HDF5, which needs h5py: pip install 'distsolve[h5ad]'"
        ) from error
    try:
        with h5py.File(path, "r") as file:
            if not is_annotated(file):
                raise Format.HDF5.refusal(path, " unless it is AnnData")
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"cannot read {path} as HDF5: {error}") from error


def is_object(value: object) -> bool:
    return offers(value, "obsm") and offers(value, "obs_names")


def graph_of(data: Any) -> Any:
    """An AnnData object's matrix of weights."""
    if (name := GRAPH.removeprefix("obsp/")) not in data.obsp:
        raise InputError(f"the AnnData has no obsp[{name!r}]; run scanpy.pp.neighbors first")
    return data.obsp[name]


def is_annotated(group: Any) -> bool:
    """Files from before anndata 0.8 have no mark of their own."""
    return group.attrs.get("encoding-type") == "anndata" or (
        "obs" in group and "var" in group and "_index" in group["obs"].attrs
    )


def enclosing(node: zarr.Array | zarr.Group, place: Place | None) -> tuple[Any, str, Any] | None:
    """The AnnData store that this is or is in, which element of it this is, and its place."""
    if isinstance(node, zarr.Group) and is_annotated(node):
        return node, "", place
    element: list[str] = []
    while place is not None and len(element) < DEEPEST and place.parent != place:
        element, place = [place.name, *element], place.parent
        if (group := enclosing_group(place / element[0])) is None:
            break
        if is_annotated(group):
            if len(element) > 1 and is_sparse(group["/".join(element[:-1])]):
                whole = place / "/".join(element[:-1])
                raise InputError(f"{whole / element[-1]} is part of a sparse matrix; give {whole}")
            return group, "/".join(element), place
    return None


def is_sparse(node: Any) -> bool:
    return node.attrs.get("encoding-type") in MATRICES


def default_element(
    subject: object, embeddings: Sequence[str], has_x: bool, spell: Callable[[str], str]
) -> str:
    """The one embedding that is not for pictures, or else X. `spell` says how to ask for one."""
    found = [f"obsm/{name}" for name in embeddings]
    useful = [name for name in found if not any(word in name.lower() for word in PICTURES)]
    choices = useful or (["X"] if has_x else found)
    if len(choices) != 1:
        listing = " or ".join(map(spell, [*found, *["X"][:has_x]])) or "an array"
        raise InputError(f"{subject} has no one matrix of points; give {listing}")
    if has_x and useful:
        message = f"{subject}: {useful[0]} is used as the points; for X itself, give {spell('X')}"
        warnings.warn(message, stacklevel=1)
    return choices[0]


def choose_element(root: Any, path: object) -> str:
    def is_matrix(node: Any) -> bool:
        return is_sparse(node) or len(getattr(node, "shape", ())) == 2

    names = sorted(name for name in root.get("obsm") or () if is_matrix(root["obsm"][name]))
    has_x = "X" in root and is_matrix(root["X"])
    return default_element(path, names, has_x, lambda name: f"{path}/{name}")


def read_element(root: Any, name: str, path: Any) -> Any:
    """A sparse matrix in memory, or lazy dense rows."""
    if name not in root:
        groups = (group for group in ("obsm", "obsp", "layers") if group in root)
        listing = ["X", *(f"{group}/{member}" for group in groups for member in root[group])]
        raise InputError(f"{path} has no {name}; it holds {', '.join(listing)}")
    if is_sparse(node := root[name]):
        return read_sparse(node, f"{path}/{name}")
    if not hasattr(node, "dtype"):
        raise InputError(f"{path}/{name} is not a matrix; it holds {', '.join(node)}")
    return StoredArray(node) if isinstance(node, zarr.Array) else Hdf5Rows(path, node)


def read_sparse(node: Any, subject: object) -> Any:
    try:
        arrays = tuple(_values(node[part]) for part in ("data", "indices", "indptr"))
        matrix = MATRICES[node.attrs["encoding-type"]](arrays, shape=tuple(node.attrs["shape"]))
        matrix.check_format(full_check=True)
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(f"{subject} is a damaged sparse matrix: {error}") from error
    return matrix


def axis_names(root: Any, element: str) -> tuple[list[str] | None, list[str] | None]:
    """The names of an element's rows and of its columns, where the store has them."""
    top = element.partition("/")[0]
    rows = "var" if top in ("varm", "varp") else "obs" if top != "uns" else None
    columns = "var" if top in ("X", "layers") else "raw/var" if element == "raw/X" else None
    return _index(root, rows), _index(root, columns)


def from_object(data: Any) -> tuple[Any, str, list[str] | None]:
    """An AnnData object's matrix of points, which element that is, and the columns' names."""

    def spell(name: str) -> str:
        return "adata.X" if name == "X" else f"adata.obsm[{name.removeprefix('obsm/')!r}]"

    name = default_element("the AnnData", list(data.obsm), data.X is not None, spell)
    if name != "X":
        return data.obsm[name.removeprefix("obsm/")], name, None
    matrix = data.X.to_memory() if offers(data.X, "to_memory") else data.X
    return matrix, name, list(map(str, data.var_names))


def _index(root: Any, frame: str | None) -> list[str] | None:
    if frame is None or frame not in root or "_index" not in root[frame].attrs:
        return None
    node = root[frame][root[frame].attrs["_index"]]
    if hasattr(node, "dtype"):
        return as_text(_values(node))
    if "values" in node:
        return as_text(_values(node["values"]))
    return as_text(_values(node["categories"])[_values(node["codes"])])


def _values(node: Any) -> NDArray:
    return np.asarray(StoredArray(node) if isinstance(node, zarr.Array) else node[:])
