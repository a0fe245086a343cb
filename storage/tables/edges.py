"""Edge lists in delimited text and in zarr groups."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.arrays.chunks import StoredArray, member_array, open_zarr, write_array
from storage.arrays.joined import spool
from storage.errors import InputError
from storage.machine.budget import refusal, spare_bytes
from storage.staging import PathLike, absolute
from storage.tables.cells import Kind, column_kind
from storage.tables.roles import INDEX_NAME, is_id_name, is_unnamed
from storage.tables.table import Batch, Roles, TableOptions, sections
from storage.tables.text import read_text

EDGE_ARRAYS = ("edges", "weights")
# Text is parsed as float64, which holds whole numbers exactly only below this.
LARGEST_NODE = 2**53
# Edges in memory at once while a list that stays on disk is checked or copied: 12 MB of them.
RUN_EDGES = 2**19
# Headers that say which column is which, whatever their order and whatever else is there.
SOURCE = re.compile(r"(source|src|from)([ _]?(node)?[ _]?(id)?)", re.IGNORECASE)
TARGET = re.compile(r"(target|dst|to)([ _]?(node)?[ _]?(id)?)", re.IGNORECASE)
WEIGHT = re.compile(r"weights?|w", re.IGNORECASE)

EdgeList = tuple[NDArray[np.int64], NDArray[np.float64], int | None]


def read_edges(path: PathLike) -> EdgeList:
    """Return edges (m, 2), weights (m,), and the number of nodes if the source records it.

    Text has two or three columns: two nodes, counted from 0, and a weight. A zarr group has the
    array ``edges`` and perhaps ``weights``. Absent weights are 1.
    """
    location = _existing(path)
    if not location.is_dir():
        [(ends, held)] = sections(_text_runs(location), math.inf)
        return ends, held, None
    stored, weights, n_nodes = open_edge_arrays(path)
    ends = _whole_ends(stored[:], path, 0)
    return ends, np.ones(len(ends)) if weights is None else np.asarray(weights, float), n_nodes


def open_edges(
    path: PathLike, limit: int, scratch: PathLike | None = None
) -> tuple[Any, Any, int | None]:
    """What `read_edges` gives, in bounded memory: a long list comes as lazy arrays.

    Zarr arrays of int64 and float64 stay where they are, and their values are not checked.
    Anything else is copied to a new folder in `scratch`, which lasts as long as the arrays.
    """
    location = _existing(path)
    if not location.is_dir():
        edges, weights = spool(sections(_text_runs(location), 24 * RUN_EDGES), scratch)
        return edges, weights, None
    ends, weights, n_nodes = open_edge_arrays(path)
    if len(ends) <= RUN_EDGES:
        return read_edges(path)
    chunk = max(a.nbytes * min(a.array.chunks[0] / len(a), 1) for a in (ends, weights) if a)
    # A run may straddle two chunks, and each is held as stored and as decoded.
    if chunk > 24 * RUN_EDGES and (shortfall := 4 * chunk - spare_bytes(limit)) > 0:
        raise refusal(limit, shortfall, f"reading the {chunk / 1e6:,.0f} MB chunks of {path}")
    if ends.dtype == np.int64 and weights is not None and weights.dtype == np.float64:
        return ends, weights, n_nodes

    def converted(start: int) -> tuple[NDArray, NDArray]:
        run = slice(start, start + RUN_EDGES)
        whole = _whole_ends(ends[run], path, start)
        return whole, np.ones(len(whole)) if weights is None else weights[run].astype(float)

    copies = spool(map(converted, range(0, len(ends), RUN_EDGES)), scratch)
    return copies[0], copies[1], n_nodes


def open_edge_arrays(path: PathLike) -> tuple[StoredArray, StoredArray | None, int | None]:
    """A zarr group's edges, weights and number of nodes, with only shapes and types checked."""
    group = open_zarr(path)
    if not isinstance(group, zarr.Group) or "edges" not in group:
        raise InputError(f"{path} is not an edge list: expected a zarr group with an array 'edges'")
    ends = member_array(group, "edges")
    if ends.shape[1:] != (2,) or ends.dtype.kind not in "iuf":
        raise InputError(f"{path}: edges must be (m, 2) integers, not {ends.shape} {ends.dtype}")
    weights = member_array(group, "weights") if "weights" in group else None
    if weights is not None and (weights.shape != (len(ends),) or weights.dtype.kind not in "biuf"):
        raise InputError(
            f"{path}: weights must be {len(ends)} numbers, not {weights.shape} {weights.dtype}"
        )
    n_nodes = group.attrs.get("n_nodes")
    return ends, weights, n_nodes if isinstance(n_nodes, int) else None


def write_edge_arrays(folder: Path, edges: Any, weights: Any) -> None:
    """Write the two arrays that make the group at `folder` an edge list."""
    write_array(folder / "edges", edges, ("edge", "end"), np.int64)
    write_array(folder / "weights", weights, ("edge",), np.float64)


def _existing(path: PathLike) -> Path:
    if not (location := absolute(path)).exists():
        raise InputError(f"{path} does not exist")
    return location


def _text_runs(path: Path) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
    yield np.empty((0, 2), np.int64), np.empty(0)
    for batch in read_text(path, TableOptions(flags=False), _edge_columns, comments_anywhere=True):
        yield _from_batch(batch, path)


def _edge_columns(
    path: Path, names: list[str] | None, sample: list[list[str]], options: TableOptions
) -> Roles:
    """Node, node and perhaps weight: by their names, or else in the order they come."""
    used = [i for i, cells in enumerate(sample) if any(cells) or (names and names[i])]
    if names:
        if is_unnamed(names[0]) or (INDEX_NAME.fullmatch(names[0]) and len(used) == 4):
            used = used[1:]
        source, target, weight = (
            [i for i in used if pattern.fullmatch(names[i])] for pattern in (SOURCE, TARGET, WEIGHT)
        )
        ends = source + target if len(source) == len(target) == 1 else []
        others = [i for i in used if i not in ends + weight]
        if ends:
            numeric = [i for i in others if column_kind(sample[i]) is Kind.NUMBER]
            others = [i for i in numeric if not is_id_name(names[i])]
        used = ends + weight if ends and weight else ends + others + weight
    if len(used) not in (2, 3):
        raise InputError(
            f"{path}: an edge list has 2 or 3 columns (node, node, weight), not {len(used)}"
        )
    return Roles(names, used)


def _from_batch(table: Batch, path: Path) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    count, width = table.values.shape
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
    return ends.astype(np.int64), weights


def _whole_ends(ends: NDArray, path: PathLike, first: int) -> NDArray[np.int64]:
    if (row := _first_bad_edge(ends)) is not None:
        raise InputError(
            f"{path}, edge {first + row}: nodes are whole numbers from 0, not {ends[row]}"
        )
    return ends.astype(np.int64, copy=False)


def _first_bad_edge(ends: NDArray) -> int | None:
    good = (ends >= 0) & (ends < LARGEST_NODE)
    if ends.dtype.kind == "f":
        good &= ends == np.floor(ends)
    return None if good.all() else int(np.argmin(good.all(axis=1)))
