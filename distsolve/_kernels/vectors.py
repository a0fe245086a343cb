"""Short vectors inside kernels, so that one source serves every number of columns.

A kernel takes the number of columns as a `Width`. A small one is a tuple of that length: it is
part of the kernel's type, so loops over columns unroll and vectors live in registers. A large one
is a plain integer, and all of those share one compiled version.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from storage.machine.jit import kernel

Doubles = NDArray[np.float64]
Singles = NDArray[np.float32]
Width = tuple[int, ...] | int
Function = TypeVar("Function", bound=Callable[..., Any])

# Each unrolled width costs a compilation, and past this one vectors no longer fit the registers.
WIDEST_UNROLLED = 6
# A kernel keeps about ten vectors on its thread's stack: 3 MB at this width, of the usual 8 MB.
WIDEST = 32_768
# Enough to keep several SIMD chains of square roots and divisions in flight.
LANES = 64

# Sums may be reordered and fused, but NaN and infinity keep their meaning. Without Numba's
# runtime there is no reference counting in the inner loops.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}


def loop(function: Function) -> Function:
    """Compile a kernel that Python calls."""
    return kernel(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a piece of the kernels that call it."""
    return numba.njit(**INLINE_OPTIONS)(function)


def by_type(choose: Callable[..., Callable[..., Any]]) -> Callable[..., Any]:
    """A piece of a kernel whose body `choose` picks, given Numba's types of the arguments."""

    def compiled_only(*args: Any) -> Any:
        raise TypeError(f"{choose.__name__} can only be called from a kernel")

    overload(compiled_only, jit_options=INLINE_OPTIONS, strict=False)(choose)
    return compiled_only


def width_of(columns: int) -> Width:
    return (0,) * columns if columns <= WIDEST_UNROLLED else columns


class _FixedVector(types.Array):
    """An array whose length is part of its type, so that the pieces it is passed to unroll too."""

    def __init__(self, dtype: Any, length: int) -> None:
        self.length = length
        super().__init__(dtype, 1, "C", name=f"vector({dtype}, {length})")

    @property
    def key(self) -> Any:
        return super().key, self.length

    @property
    def mangling_args(self) -> Any:
        return "Vector", (self.dtype, self.length)


register_model(_FixedVector)(models.ArrayModel)


@lower_builtin(len, _FixedVector)
def _fixed_length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].length)


def _stack_array(context: Any, builder: Any, kind: Any, width: Any, value: Any, lanes: int) -> Any:
    item, intp = context.get_data_type(kind.dtype), partial(context.get_constant, types.intp)
    if isinstance(width, types.BaseTuple):
        length, data = intp(len(width)), cgutils.alloca_once(builder, item, size=len(width) * lanes)
    else:
        length, data = value, builder.alloca(item, size=value)
    size = context.get_abi_sizeof(item)
    shape, strides = (
        [length, intp(lanes)][: kind.ndim],
        [intp(size * lanes), intp(size)][: kind.ndim],
    )
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=intp(size), meminfo=None
    )
    return array._getvalue()


@intrinsic
def _vector(typing_context: Any, width: Any, dtype: Any) -> Any:
    fixed = isinstance(width, types.BaseTuple)
    kind = _FixedVector(dtype.dtype, len(width)) if fixed else types.Array(dtype.dtype, 1, "C")
    return kind(width, dtype), lambda c, b, _, args: _stack_array(c, b, kind, width, args[0], 1)


@intrinsic
def _batch(typing_context: Any, width: Any) -> Any:
    kind, lanes = types.float64[:, ::1], LANES if isinstance(width, types.BaseTuple) else 1
    return kind(width), lambda c, b, _, args: _stack_array(c, b, kind, width, args[0], lanes)


# ``vector(width, dtype)`` is an uninitialised vector on the stack. Call it outside any loop.
vector = cast(Callable[[Width, DTypeLike], NDArray], _vector)
# ``batch(width)`` likewise holds several vectors as its columns. A loop over the columns compiles
# to SIMD instructions. Wide vectors fill those by themselves, so their batch has one column.
batch = cast(Callable[[Width], Doubles], _batch)


@inline
def dot(a: NDArray, b: NDArray) -> Any:
    total = a[0] * b[0]
    for k in range(1, len(a)):
        total += a[k] * b[k]
    return total


@inline
def add_flow(out: NDArray, tail: int, head: int, flow: NDArray) -> None:
    """An edge's term of Bᵀ flow."""
    for k in range(len(flow)):
        out[tail, k] += flow[k]
    for k in range(len(flow)):
        out[head, k] -= flow[k]


@inline
def packed(row: int, column: int) -> int:
    """The place of an entry in a symmetric matrix stored as its lower triangle, row by row."""
    high = max(row, column)
    return (high * (high + 1) >> 1) + min(row, column)
