"""The user's ids, kept as text from when a table is read until its labels are written."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from storage.arrays.scratch import Piece, Scratch, new_scratch
from storage.staging import PathLike
from storage.tables.frames import as_text

# Values of an index that are turned into text at once.
INDEX_ROWS = 65_536


class Ids:
    """Batches of id columns, packed. If `bounded`, all but the first go to a folder in `parent`."""

    def __init__(self, names: Sequence[str], bounded: bool, parent: PathLike | None) -> None:
        self.names = tuple(names)
        self._is_ascii = "".join(names).isascii()
        self._bounded, self._parent = bounded, parent
        self._scratch = Scratch()
        self._pieces: list[Piece] = []

    def append(self, columns: list[list[str]]) -> None:
        if self._bounded and len(self._pieces) == 1:
            self._scratch = new_scratch(self._parent)
        text = json.dumps(columns, ensure_ascii=False, separators=(",", ":"))
        packed = text.encode(errors="replace")
        self._is_ascii &= packed.isascii()
        self._pieces.append(self._scratch.keep(np.frombuffer(packed, np.uint8)))

    @property
    def is_ascii(self) -> bool:
        return self._is_ascii

    def __iter__(self) -> Iterator[list[list[str]]]:
        """The batches in order, each a list of columns."""
        return (json.loads(piece[:].tobytes()) for piece in self._pieces)


class IndexIds(Ids):
    """One column of ids that is an array already, and becomes text only if it is looked at."""

    def __init__(self, name: str, index: Any) -> None:
        super().__init__([name], False, None)
        self._index = index

    @property
    def is_ascii(self) -> bool:
        return self._is_ascii and all("".join(column).isascii() for [column] in self)

    def __iter__(self) -> Iterator[list[list[str]]]:
        starts = range(0, len(self._index), INDEX_ROWS)
        return ([as_text(self._index[start : start + INDEX_ROWS])] for start in starts)
