"""Arrays that live in files, and are resident only while there is room.

Kernels work on the mapped files in place, and evicting a block is one system call that writes
nothing: the system flushes changed pages as it sees fit. Decoding and encoding zarr chunks at each
of a solve's thousands of visits would cost several times the kernels' own work. The files have no
names, so they vanish however the process ends.
"""

import errno
import mmap
import os
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from storage.errors import InputError
from storage.machine.budget import resident_bytes, trim_heap

# Smaller arrays stay on the heap, where they cost less than their share of a mapping.
LEAST_PAGED_BYTES = 2**13
# Each mapping holds a file descriptor, so a block has a few that grow, not one for each array.
LEAST_SEGMENT_BYTES = 2**22


@dataclass(frozen=True)
class Paging:
    """Evict blocks whenever the process holds more than `ceiling` bytes, to files in `folder`."""

    ceiling: int
    folder: str | None


class PageFile:
    """One block's arrays. An array's space is reused once nothing refers to it."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        self._segments: list[mmap.mmap] = []
        # (segment, start, stop, whether it was ever used). Any thread may add to `_returned`.
        self._free: list[tuple[int, int, int, bool]] = []
        self._returned: deque[tuple[int, int, int, bool]] = deque()

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike, zeroed: bool) -> NDArray:
        count = int(np.prod(shape))
        size = count * np.dtype(dtype).itemsize
        if size < LEAST_PAGED_BYTES:
            return np.zeros(shape, dtype)
        segment, start, stop, used = self._allocate(-(-size // mmap.PAGESIZE) * mmap.PAGESIZE)
        array = np.frombuffer(self._segments[segment], dtype, count, start)
        weakref.finalize(array, self._returned.append, (segment, start, stop, True)).atexit = False
        if zeroed and used:
            array.fill(0)
        return array.reshape(shape)

    def evict(self) -> None:
        for segment in self._segments:
            segment.madvise(mmap.MADV_DONTNEED)

    def _allocate(self, size: int) -> tuple[int, int, int, bool]:
        if self._returned:
            self._merge_returned()
        fitting = [span for span in self._free if span[2] - span[1] >= size]
        if fitting:
            span = min(fitting, key=lambda span: span[2] - span[1])
            self._free.remove(span)
        else:
            length = max(size, LEAST_SEGMENT_BYTES, sum(map(len, self._segments)) // 2)
            self._segments.append(self._map(-(-length // mmap.PAGESIZE) * mmap.PAGESIZE))
            span = len(self._segments) - 1, 0, len(self._segments[-1]), False
        segment, start, stop, used = span
        if start + size < stop:
            self._free.append((segment, start + size, stop, used))
        return segment, start, start + size, used

    def _merge_returned(self) -> None:
        spans = sorted([*self._free, *(self._returned.pop() for _ in range(len(self._returned)))])
        self._free = []
        for segment, start, stop, used in spans:
            if self._free and (self._free[-1][0], self._free[-1][2]) == (segment, start):
                _, start, _, earlier = self._free.pop()
                used = used or earlier
            self._free.append((segment, start, stop, used))

    def _map(self, length: int) -> mmap.mmap:
        try:
            with tempfile.TemporaryFile(dir=self._folder, buffering=0) as file:
                _reserve(file.fileno(), length)
                segment = mmap.mmap(file.fileno(), length)
        except OSError as error:
            where = self._folder or tempfile.gettempdir()
            raise InputError(f"cannot page to the folder {where}: {error.strerror}") from error
        # Where the file system has large pages, they halve the cost of bringing a block back.
        with suppress(AttributeError, OSError):
            segment.madvise(mmap.MADV_HUGEPAGE)
        return segment


def _reserve(descriptor: int, length: int) -> None:
    """Claim the disk space now. Running out while writing to a mapping would kill the process."""
    try:
        os.posix_fallocate(descriptor, 0, length)
    except (AttributeError, OSError) as error:
        if getattr(error, "errno", errno.EINVAL) not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
        zeros = bytes(LEAST_SEGMENT_BYTES)
        while length:
            length -= os.write(descriptor, zeros[:length])


class Pager:
    """Keeps a process under its ceiling between operations on blocks."""

    def __init__(self, paging: Paging) -> None:
        self._paging = paging
        self._idle: set[PageFile] = set()

    def new_file(self) -> PageFile:
        return PageFile(self._paging.folder)

    @contextmanager
    def using(self, file: PageFile) -> Iterator[None]:
        """Blocks are visited in turn, so the one just used is needed last, and goes first."""
        self._idle.discard(file)
        yield
        if self._crowded():
            file.evict()
            # A block also reads its neighbours' files, for their halos.
            for other in list(self._idle):
                if not self._crowded():
                    break
                other.evict()
            else:
                trim_heap()
        self._idle.add(file)

    def _crowded(self) -> bool:
        return resident_bytes() > self._paging.ceiling
