"""Where one block's state lives, and how a round's calls and halos reach it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphs.partition.subgraph import Halo
from storage.arrays.pages import PageFile

Kept = TypeVar("Kept")

# The rows that travel between two blocks in a round, by the number of the other block.
Mail = dict[int, list[NDArray]]


class Name(NamedTuple):
    """Stands for the object that each site keeps under this key."""

    key: int


class Each(NamedTuple):
    """An argument with a value for each block, by its number."""

    values: Sequence[Any] | Mapping[int, Any]


class Call(NamedTuple):
    """``function(*args)``, its result kept under `keep` unless that is None."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    keep: int | None = None


class Site:
    """The objects of one block. Key 0 is the site itself."""

    def __init__(self, number: int, pages: PageFile | None = None) -> None:
        self.number, self.pages = number, pages
        self._objects: dict[int, Any] = {0: self}
        self._awaited: list[tuple[Halo, NDArray]] = []
        self._outbox: Mail = {}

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

    def clear(self) -> None:
        self._objects.clear()
        self._awaited.clear()

    def share(self, halo: Halo, array: NDArray) -> None:
        """Have the ghost rows of `array` filled by their owners before the next round."""
        if halo.ghosts:
            self._awaited.append((halo, array))
            for other, rows in halo.sends.items():
                self._outbox.setdefault(other, []).append(self.keep(array.take(rows, axis=0)))

    def forget(self, keys: Sequence[int]) -> None:
        for key in keys:
            self._objects.pop(key, None)

    def perform(self, calls: Sequence[Call], inbox: Mail) -> tuple[Any, Mail]:
        """One round: take in the halos, make the calls, and return the last result and new mail."""
        for halo, array in self._awaited:
            for other, rows in halo.ghosts.items():
                array[rows] = inbox[other].pop(0)
        self._awaited, self._outbox, result = [], {}, None
        for function, args, keep in calls:
            result = function(*map(self._resolve, args))
            if keep is not None:
                self._objects[keep], result = result, None
        return result, self._outbox

    def _resolve(self, argument: Any) -> Any:
        if type(argument) is Name:
            return self._objects[argument.key]
        return argument.values[self.number] if type(argument) is Each else argument
