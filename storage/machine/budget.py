"""Memory limits: reading them, and measuring this process against them."""

import ctypes
import math
import os
import resource
from functools import cache
from numbers import Real
from typing import Any

import psutil

from storage.errors import InputError

# Numba keeps about this much once it has compiled the kernels, which on a first run happens
# after the work has been planned.
COMPILER_BYTES = 150_000_000
# Address space that threads may yet take: each has a stack, a heap of 64 MB and BLAS's buffers.
THREADS_ADDRESS_BYTES = 300_000_000


def parse_limit(limit: Any) -> int | None:
    """Bytes, from a number of them or from text such as "1GB" or "512 MiB"."""
    if limit is None:
        return None
    size = limit
    if isinstance(limit, str) and any(character.isdigit() for character in limit):
        from dask.utils import parse_bytes

        try:
            size = parse_bytes(limit)
        except (ValueError, OverflowError):
            size = None
    if isinstance(size, bool) or not isinstance(size, Real) or not 1 <= float(size) < math.inf:
        raise InputError(f"memory_limit must be a size such as '1GB', or bytes, not {limit!r}")
    return int(float(size))


def address_space() -> float:
    """What ``ulimit -v`` allows."""
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if allowed == resource.RLIM_INFINITY else allowed


def used_bytes(limit: int) -> int:
    """How much of a limit this process has used: its resident memory, mapped files included.

    If less is left of its address space than of the limit, the difference counts as used too.
    """
    sizes = _process(os.getpid()).memory_info()
    return int(max(sizes.rss, limit - (address_space() - sizes.vms - THREADS_ADDRESS_BYTES)))


def trim_heap() -> None:
    """Hand freed memory back to the system, where the C library would rather keep it."""
    if trim := _malloc_trim():
        trim(0)


def spare_bytes(limit: int) -> int:
    """What is left of the limit for new arrays in this process. May be negative."""
    trim_heap()
    return limit - used_bytes(limit) - COMPILER_BYTES


def refusal(limit: int, shortfall: float, work: str) -> InputError:
    """The error for a limit that is `shortfall` bytes too small for the work."""
    if used_bytes(limit) > used_bytes(0):
        needed = math.ceil(1.05 * (address_space() + shortfall) / 1e7) * 10
        return InputError(
            f"ulimit -v allows {address_space() / 1e6:,.0f} MB of address space, which is too "
            f"little for {work}; raise it to {needed} MB or more"
        )
    # Rounded well up, so that the amount named is still enough on the next run.
    needed = math.ceil(1.05 * (limit + shortfall) / 1e7) * 10
    return InputError(
        f"a memory limit of {limit / 1e6:,.0f} MB is too small for {work}, which needs {needed} MB"
    )


@cache
def _process(pid: int) -> psutil.Process:
    return psutil.Process(pid)


@cache
def _malloc_trim() -> Any:
    try:
        return ctypes.CDLL(None).malloc_trim
    except (AttributeError, OSError, TypeError):  # Only glibc has it.
        return None
