"""Where one block's state lives, and how a round's calls and halos reach it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphs.subgraph import Halo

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

    def __init__(self, number: int) -> None:
        self.number = number
        self._objects: dict[int, Any] = {0: self}
        self._awaited: list[tuple[Halo, NDArray]] = []
        self._outbox: Mail = {}

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
        """An array that outlives the call that makes it."""
        return np.zeros(shape, dtype)

    def share(self, halo: Halo, array: NDArray) -> None:
        """Have the ghost rows of `array` filled by their owners before the next round."""
        if halo.ghosts:
            self._awaited.append((halo, array))
            for other, rows in halo.sends.items():
                self._outbox.setdefault(other, []).append(array.take(rows, axis=0))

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
