"""The decorator that every compiled kernel in the project goes through, and its cache.

Numba discards a cached kernel when the kernel's own file changes, but not when a function or a
constant that it inlines from another file does. So each kernel's cache also carries a stamp: a
hash of the kernel's module and, transitively, of the first-party modules from which that one
imports something that compiled code can use. Files are hashed by content, once in each process.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum
from importlib.util import resolve_name
from numbers import Number
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar, overload

import numba
import numpy as np
from numba.core.caching import FunctionCache

from storage.machine.compiling import watch
from storage.machine.kernel_files import KernelFiles

Function = TypeVar("Function", bound=Callable[..., Any])
Namespace = dict[str, Any]

# The packages whose modules can enter a stamp, besides the kernel's own.
FIRST_PARTY = ("distsolve", "graphs", "storage")
# What Numba freezes into compiled code, and the containers that hold its options.
CONSTANTS = (Number, str, bytes, tuple, dict, set, Enum, np.ndarray, np.generic, np.dtype)
# A pattern, since parsing every module in full would slow each start. It may match prose too, but
# a match counts only if the module has really bound the name.
IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.+)", re.MULTILINE)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, as ``@kernel`` or ``@kernel(fastmath=True)``.

    Kernels are serial and release the GIL, so callers spread them over their own threads.
    Numba's ``parallel=True`` can abort the process when two threads enter it, as dask's do.
    """
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    cached = settings.pop("cache", True)

    def decorate(function: Any) -> Any:
        compiled = watch(numba.njit(**settings)(function))
        if cached:
            # Numba raises if it may write to no folder: a read-only install and a read-only home.
            with suppress(RuntimeError):
                compiled._cache = _StampedCache(function)
        return compiled

    return decorate if function is None else decorate(function)


class _StampedCache(FunctionCache):
    """Numba's cache of one function, with the stamp as its test of freshness, and our own files.

    Numba has no public hook for that. The private names that this module relies on are the
    dispatcher's `_cache`, and the cache's `_impl`, `_cache_file` and `_index_key`.
    """

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        # Hashed on import, so that an edit while the process runs cannot mark old code as new.
        stamp = _stamp(function.__globals__)
        if getattr(sys, "frozen", False):
            stamp += repr(self._impl.locator.get_source_stamp())
        self._cache_file: Any = KernelFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        # Numba first tries the folder with a file of its own, which a spent quota refuses.
        with suppress(OSError):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # A kernel may inline the methods of an argument whose module it does not import.
        stamps = tuple(_stamp(vars(module)) for module in _class_modules(sig))
        return super()._index_key(sig, codegen), stamps


class _Source(NamedTuple):
    """A module's hash, and the modules from which it takes compiled pieces or constants."""

    spec: Any
    digest: bytes
    dependencies: list[ModuleType]


_sources: dict[str, _Source] = {}


def _stamp(namespace: Namespace) -> str:
    """A hash of the module with these globals, and of its transitive dependencies."""
    digests: dict[str, bytes] = {}
    pending = [namespace]
    while pending:
        current = pending.pop()
        if (path := current.get("__file__")) and path not in digests:
            source = _source(current)
            digests[path] = source.digest
            pending += map(vars, source.dependencies)
    # Paths are left out, so that the cache survives a move of the install.
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()


def _source(namespace: Namespace) -> _Source:
    path, spec = namespace["__file__"], namespace.get("__spec__")
    # Reloading a module gives it a new spec.
    if path in _sources and _sources[path].spec is spec:
        return _sources[path]
    loader: Any = namespace.get("__loader__")
    try:
        content = loader.get_data(path) if hasattr(loader, "get_data") else Path(path).read_bytes()
    except OSError:
        content = b""  # A frozen application, which Numba stamps by its executable.
    digest = hashlib.sha256(content)
    # A constant may have been computed by plain Python from a module that is no dependency.
    for name, value in list(namespace.items()):
        if name.isupper() and isinstance(value, int | float | np.number | np.ndarray):
            array = np.asarray(value)
            digest.update(repr(value).encode() if array.dtype.hasobject else array.tobytes())
    dependencies = list(_dependencies(content.decode(errors="replace"), namespace))
    _sources[path] = _Source(spec, digest.digest(), dependencies)
    return _sources[path]


def _dependencies(text: str, namespace: Namespace) -> Iterator[ModuleType]:
    """The first-party modules from which this source imports what compiled code can use."""
    packages = {*FIRST_PARTY, namespace["__name__"].partition(".")[0]}
    for origin, clauses in IMPORT.findall(re.sub(r"#.*|\\\r?\n", "", text)):
        if origin.startswith("."):
            try:
                origin = resolve_name(origin, namespace.get("__package__"))
            except ImportError:
                continue
        for words in filter(None, map(str.split, clauses.strip("()").split(","))):
            bound, module = words[-1].partition(".")[0], sys.modules.get(origin or words[0])
            if module is None or module.__name__.partition(".")[0] not in packages:
                continue
            if bound == "*" or (bound in namespace and not origin):
                yield module
            elif bound in namespace:
                value = namespace[bound]
                if isinstance(value, ModuleType):
                    if value.__name__.partition(".")[0] in packages:
                        yield value
                elif _is_inlinable(value):
                    yield module


def _is_inlinable(value: Any) -> bool:
    """Whether compiled code can depend on this object."""
    if isinstance(value, FunctionType):
        # A plain function may be the target of an `overload`, or a decorator that compiles.
        return any(map(_is_from_numba, list(value.__globals__.values())))
    if isinstance(value, type):
        return issubclass(value, tuple | Enum | np.generic | numba.types.Type)
    return isinstance(value, CONSTANTS) or _is_from_numba(value)


def _is_from_numba(value: Any) -> bool:
    """Whether this is one of Numba's modules or functions, or an instance of one of its classes."""
    if isinstance(value, ModuleType):
        name = value.__name__
    else:
        name = (value if isinstance(value, FunctionType) else type(value)).__module__
    return str(name).partition(".")[0] == "numba"


def _class_modules(types: Iterable[Any]) -> Iterator[ModuleType]:
    """The modules that define the classes, such as named tuples, behind these Numba types."""
    for kind in types:
        named = getattr(kind, "instance_class", None)
        if named is not None and (module := sys.modules.get(named.__module__)):
            yield module
        yield from _class_modules(getattr(kind, "types", ()))
