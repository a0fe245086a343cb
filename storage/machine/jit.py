"""The decorator that every compiled kernel in the project goes through."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, as ``@kernel`` or ``@kernel(fastmath=True)``.

    Kernels are serial and release the GIL, so callers spread them over their own threads.
    Numba's ``parallel=True`` can abort the process when two threads enter it, as dask's do.
    """
    settings = {"nogil": True, "cache": True, "error_model": "numpy", **options}

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(**settings)(function)
        except RuntimeError:
            # Numba found no folder it may write to: a read-only install and a read-only home.
            return numba.njit(**{**settings, "cache": False})(function)

    return decorate if function is None else decorate(function)
