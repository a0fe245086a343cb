"""A barrier at which threads sleep inside compiled code, with no need of the GIL."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numba import types
from numpy.typing import NDArray

from distsolve._kernels.vectors import loop

Barrier = NDArray[np.int64]

# Places in a barrier's array. POSIX's mutex and condition take at most 64 bytes each.
ARRIVED, GENERATION, BROKEN, MUTEX, CONDITION, SIZE = 0, 1, 2, 8, 24, 40
# Waking a thread takes longer than a coarse level's work, so one first offers its core to any other
# this many times, for some 100 µs in all.
YIELDS = 200


def _posix(name: str, arguments: int) -> Callable[..., int]:
    signature = types.int32(*[types.uintp] * arguments)
    return cast(Callable[..., int], types.ExternalFunction(f"pthread_{name}", signature))


_mutex_init, _lock, _unlock = (
    _posix("mutex_init", 2),
    _posix("mutex_lock", 1),
    _posix("mutex_unlock", 1),
)
_condition_init, _wait = _posix("cond_init", 2), _posix("cond_wait", 2)
_broadcast = _posix("cond_broadcast", 1)
_yield = cast(Callable[[], int], types.ExternalFunction("sched_yield", types.int32()))


def new_barrier() -> Barrier:
    barrier = np.zeros(SIZE, np.int64)
    _initialize(barrier)
    return barrier


@loop
def _initialize(barrier: Barrier) -> None:
    _mutex_init(barrier[MUTEX:].ctypes.data, 0)
    _condition_init(barrier[CONDITION:].ctypes.data, 0)


@loop
def arrive(barrier: Barrier, threads: int) -> bool:
    """Wait until this many threads have arrived, and return whether the barrier is still whole.

    With 0 threads, break it, so that none waits for one that has failed.
    """
    mutex, condition = barrier[MUTEX:].ctypes.data, barrier[CONDITION:].ctypes.data
    _lock(mutex)
    generation = barrier[GENERATION]
    barrier[ARRIVED] += 1
    barrier[BROKEN] |= threads == 0
    last = barrier[ARRIVED] >= threads
    if last:
        barrier[ARRIVED], barrier[GENERATION] = 0, generation + 1
    else:
        _unlock(mutex)
        for _ in range(YIELDS):
            if barrier[GENERATION] != generation:
                break
            _yield()
        _lock(mutex)
    while barrier[GENERATION] == generation and not barrier[BROKEN]:
        _wait(condition, mutex)
    whole = not barrier[BROKEN]
    _unlock(mutex)
    if last:
        _broadcast(condition)
    return whole
