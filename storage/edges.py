"""Edge lists in delimited text and in zarr groups."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.chunks import (
    create_group,
    member_array,
    open_zarr,
    read_metadata,
    stray_objection,
    write_array,
)
from storage.errors import InputError
from storage.staging import PathLike, absolute, staged
from storage.text import read_table

EDGE_ARRAYS = ("edges", "weights")
# Text is parsed as float64, which holds whole numbers exactly only below this.
LARGEST_NODE = 2**53

EdgeList = tuple[NDArray[np.int64], NDArray[np.float64], int | None]


def read_edges(path: PathLike) -> EdgeList:
    """Return edges (m, 2), weights (m,), and the number of nodes if the source records it.

    Text has two or three columns: two nodes, counted from 0, and a weight. A zarr group has the
    array ``edges`` and perhaps ``weights``. Absent weights are 1.
    """
    location = absolute(path)
    if not location.exists():
        raise InputError(f"{path} does not exist")
    return _from_zarr(path) if location.is_dir() else _from_text(location)


def write_edges(
    path: PathLike, edges: Any, weights: Any, n_nodes: int | None = None, overwrite: bool = False
) -> None:
    """Write an edge list as a zarr group."""
    with staged(path, overwrite, _objection) as folder:
        write_edge_arrays(folder, edges, weights)
        count = None if n_nodes is None else int(n_nodes)
        create_group(folder, {"kind": "edges", "n_nodes": count})


def write_edge_arrays(folder: Path, edges: Any, weights: Any) -> None:
    """Write the two arrays that make the group at `folder` an edge list."""
    write_array(folder / "edges", edges, ("edge", "end"), np.int64)
    write_array(folder / "weights", weights, ("edge",), np.float64)


def _objection(path: Path) -> str | None:
    if read_metadata(path).get("attributes", {}).get("kind") != "edges":
        return "it is not an edge list that distsolve wrote"
    return stray_objection(path, EDGE_ARRAYS)


def _from_text(path: Path) -> EdgeList:
    table = read_table(path, comments_anywhere=True)
    count, width = table.values.shape
    if count == 0:
        return np.empty((0, 2), np.int64), np.empty(0), None
    if width not in (2, 3):
        raise InputError(
            f"{path}: an edge list has 2 or 3 columns (node, node, weight), not {width}"
        )
    ends = table.values[:, :2]
    weights = table.values[:, 2].copy() if width == 3 else np.ones(count)
    if (row := _first_bad_edge(ends)) is not None:
        raise InputError(
            f"{path}, line {table.lines[row]}: nodes are whole numbers from 0, "
            f"not {ends[row, 0]:g} and {ends[row, 1]:g}"
        )
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise InputError(f"{path}, line {table.lines[row]}: negative weight {weights[row]:g}")
    return ends.astype(np.int64), weights, None


def _from_zarr(path: PathLike) -> EdgeList:
    group = open_zarr(path)
    if not isinstance(group, zarr.Group) or "edges" not in group:
        raise InputError(f"{path} is not an edge list: expected a zarr group with an array 'edges'")
    ends = member_array(group, "edges")[:]
    if ends.shape[1:] != (2,) or ends.dtype.kind not in "iuf":
        raise InputError(f"{path}: edges must be (m, 2) integers, not {ends.shape} {ends.dtype}")
    if (row := _first_bad_edge(ends)) is not None:
        raise InputError(f"{path}, edge {row}: nodes are whole numbers from 0, not {ends[row]}")
    weights = member_array(group, "weights")[:] if "weights" in group else np.ones(len(ends))
    if weights.shape != (len(ends),) or weights.dtype.kind not in "biuf":
        raise InputError(
            f"{path}: weights must be {len(ends)} numbers, not {weights.shape} {weights.dtype}"
        )
    n_nodes = group.attrs.get("n_nodes")
    return (
        ends.astype(np.int64, copy=False),
        weights.astype(np.float64, copy=False),
        n_nodes if isinstance(n_nodes, int) else None,
    )


def _first_bad_edge(ends: NDArray) -> int | None:
    good = (ends >= 0) & (ends < LARGEST_NODE)
    if ends.dtype.kind == "f":
        good &= ends == np.floor(ends)
    return None if good.all() else int(np.argmin(good.all(axis=1)))
