"""Finding an update's rows among the earlier ones, by their ids."""

import hashlib
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from distsolve._models.evolving.transfer import match_rows
from graphs.partition.blocks import Ints
from storage.tables.points import Points
from storage.tables.roles import INDEX_NAME, is_unnamed


def rows_by_id(old: Points, new: Points, args: Namespace) -> Ints | None:
    """Each new row's old row, or −1. None if the tables have no ids that tell."""
    # An index, or a column that just counts, is apt to be numbered afresh for each file.
    names = [
        name
        for name in old.id_columns
        if name in new.id_columns
        and (args.id_column or not (is_unnamed(name) or INDEX_NAME.fullmatch(name)))
        and not (_counts_rows(old, name) and _counts_rows(new, name))
    ]
    if not names:
        return None
    previous = match_rows(_hashes(old, names), _hashes(new, names))
    return previous if previous.max() >= 0 else None


def _ids(table: Points, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for batch in table.ids or ():
        yield from zip(*(batch[table.id_columns.index(name)] for name in names), strict=True)


def _counts_rows(table: Points, name: str) -> bool:
    return any(
        all(text == str(k) for k, (text,) in enumerate(_ids(table, [name]), origin))
        for origin in (0, 1)
    )


def _hashes(table: Points, names: Sequence[str]) -> NDArray[np.uint64]:
    packed = bytearray()
    for row in _ids(table, names):
        packed += hashlib.blake2b(repr(row).encode(), digest_size=16).digest()
    return np.frombuffer(packed, np.uint64).reshape(-1, 2)
