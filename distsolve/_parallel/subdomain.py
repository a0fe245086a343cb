"""The place of one block: where its arrays are allocated, and how its halos travel."""

from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphs.partition.subgraph import Halo
from storage.arrays.pages import PageFile

Kept = TypeVar("Kept")


class Subdomain:
    """Rows that it sends in one round reach the other block before that block's next round.

    `outbox` and `inbox` hold such rows by the other block's number, in the order sent.
    """

    def __init__(self, number: int, pages: PageFile | None = None) -> None:
        self.number, self.pages = number, pages
        self.outbox: dict[int, list[NDArray]] = {}
        self.inbox: dict[int, list[NDArray]] = {}
        self.expected: list[tuple[int, NDArray, slice | NDArray]] = []

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
        """An array that outlives the call that makes it, and so is paged if the block is."""
        return self.pages.empty(shape, dtype, True) if self.pages else np.zeros(shape, dtype)

    def keep(self, value: Kept) -> Kept:
        """Make an array, or the arrays in a dataclass or a dictionary, fit to outlive the call."""
        if self.pages is None:
            return value
        kept: Any = value
        if isinstance(value, np.ndarray):
            kept = self.pages.empty(value.shape, value.dtype, False)
            kept[...] = value
        elif isinstance(value, dict):
            kept = {key: self.keep(item) for key, item in value.items()}
        elif is_dataclass(value):
            kept = type(kept)(**self.keep(vars(value)))
        return kept

    def evict(self) -> None:
        if self.pages:
            self.pages.evict()

    def exchange(self, halo: Halo, array: NDArray) -> None:
        """Have the ghost rows of `array` filled by their owners before the next round."""
        if len(halo.peers):
            packet = self.keep(array.take(halo.sends, axis=0))
            for peer, sent, ghosts in halo.links():
                self.send(peer, packet[sent])
                self.expect(peer, array, ghosts)

    def send(self, peer: int, rows: NDArray) -> None:
        """That block must `expect` them in the same round."""
        self.outbox.setdefault(peer, []).append(rows)

    def expect(self, peer: int, array: NDArray, rows: slice | NDArray) -> None:
        self.expected.append((peer, array, rows))

    def receive(self) -> None:
        for peer, array, rows in self.expected:
            array[rows] = self.inbox[peer].pop(0)
        self.expected = []
