"""The user's ids, kept as text from when a table is read until its labels are written."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from storage.arrays.scratch import Piece, Scratch, new_scratch
from storage.staging import PathLike


class Ids:
    """Batches of id columns, packed. If `bounded`, all but the first go to a folder in `parent`."""

    def __init__(self, names: Sequence[str], bounded: bool, parent: PathLike | None) -> None:
        self.names = tuple(names)
        self.is_ascii = "".join(names).isascii()
        self._bounded, self._parent = bounded, parent
        self._scratch = Scratch()
        self._pieces: list[Piece] = []

    def append(self, columns: list[list[str]]) -> None:
        if self._bounded and len(self._pieces) == 1:
            self._scratch = new_scratch(self._parent)
        text = json.dumps(columns, ensure_ascii=False, separators=(",", ":"))
        packed = text.encode(errors="replace")
        self.is_ascii &= packed.isascii()
        self._pieces.append(self._scratch.keep(np.frombuffer(packed, np.uint8)))

    def __iter__(self) -> Iterator[list[list[str]]]:
        """The batches in order, each a list of columns."""
        return (json.loads(piece[:].tobytes()) for piece in self._pieces)
