"""What every array that stays on disk has in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

# Read at once when a result is opened; anything larger stays on disk until it is sliced.
EAGER_BYTES = 64_000_000


class LazyRows(NDArrayOperatorsMixin, ABC):
    """Slices read only their rows. Anything else that NumPy does with one reads it whole."""

    shape: tuple[int, ...]
    dtype: np.dtype
    __hash__ = object.__hash__

    @abstractmethod
    def read(self, start: int, stop: int) -> NDArray:
        """Those rows, as a new array."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<array on disk, shape {self.shape}, {self.dtype}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self.read(0, len(self)), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, LazyRows) for target in options.get("out", ())):
            return NotImplemented
        arrays = (np.asarray(item) if isinstance(item, LazyRows) else item for item in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> NDArray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self.read(row, row + 1)[0, *rest]
        if not isinstance(first, slice) or first.step not in (None, 1):
            return np.asarray(self)[key]
        start, stop, _ = first.indices(len(self))
        return self.read(start, max(start, stop))[:, *rest]


def loaded_if_small(array: Any) -> Any:
    return np.asarray(array) if array is not None and array.nbytes < EAGER_BYTES else array
