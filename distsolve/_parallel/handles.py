"""Pickles in which the driver's handles stand for objects on the ranks, and the reverse."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle

from distsolve._parallel.objects import Distributed, Executor, Replicated

Handle = Distributed[Any] | Replicated[Any]
# The key of `Executor.subdomains`. The driver's keys count up from it, and the ranks' count down.
SUBDOMAINS = 0


def dumps(value: Any, key_of: Callable[[Handle], int]) -> bytes:
    def persistent_id(item: Any) -> Any:
        if type(item) in (Distributed, Replicated):
            return type(item) is Distributed, key_of(item)
        return () if isinstance(item, Executor) else None

    file = io.BytesIO()
    pickler = cloudpickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
    pickler.persistent_id = persistent_id
    pickler.dump(value)
    return file.getvalue()


def loads(data: bytes, executor: Executor, find: Callable[[int, Handle], Handle]) -> Any:
    """`find` is given each key, with an empty object to use if that key is new."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: Any) -> Any:
            if not name:
                return executor
            return find(name[1], Distributed(executor) if name[0] else Replicated())

    return Unpickler(io.BytesIO(data)).load()
