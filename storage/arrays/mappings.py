"""Memory at a fixed address, whose contents can move to a file and back.

Compiled kernels and NumPy views hold addresses, so an array cannot move. Python's `mmap` can
neither choose an address nor give up its file descriptor, so this calls the C library's.
"""

import ctypes
import errno
import mmap
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The same on Linux and macOS.
MAP_FIXED = 0x10
ANONYMOUS = mmap.MAP_PRIVATE | mmap.MAP_ANON
FAILED = ctypes.c_void_p(-1).value
HUGE_PAGE = 2**21
# The system hands out addresses from the ends of a 47-bit space, and never gets as far as this.
FIRST_RESERVED = 3 * 2**44
# Linux caches a file in pieces as large as those that were written. A huge page takes one fault.
# Any other piece takes one for each page that is written, each as dear as the whole piece.
# So what does not fill a huge page is written in pieces of this size.
SMALL_PIECE = 2**15

_libc = ctypes.CDLL(None, use_errno=True)
_RANGE: list[Any] = [ctypes.c_void_p, ctypes.c_size_t]
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [*_RANGE, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.munmap.argtypes, _libc.madvise.argtypes = _RANGE, [*_RANGE, ctypes.c_int]


class _Addresses:
    """Ranges that stay ours while nothing is mapped there. Their sizes are powers of two."""

    def __init__(self) -> None:
        self._next, self._lock = FIRST_RESERVED, threading.Lock()
        self._free: dict[int, list[int]] = defaultdict(list)

    def take(self, size: int) -> int:
        span = _span(size)
        with self._lock:
            if self._free[span]:
                return self._free[span].pop()
            self._next += span
            return self._next - span

    def give_back(self, address: int, size: int) -> None:
        self._free[_span(size)].append(address)


def _span(size: int) -> int:
    """Linux maps a file at a given address only if a huge page more would fit there too."""
    return 1 << (size + 2 * HUGE_PAGE).bit_length()


_addresses = _Addresses()


class Buffer:
    """Bytes at an address, as NumPy takes them. Every view of them keeps this object alive."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {
            "data": (address, False),
            "shape": (size,),
            "typestr": "|u1",
            "version": 3,
        }


class Mapping:
    """Zeroed memory, which is in the file at `path` if that is not None.

    If `detachable`, a file's mapping can be given up between uses, and then takes no address
    space. Reading it meanwhile would end the process. `discard` removes a file that is done with.
    """

    def __init__(self, size: int, detachable: bool, discard: Callable[[Path], object]) -> None:
        self._discard = discard
        self.size = size = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
        self.path: Path | None = None
        wanted = _addresses.take(size) if detachable else None
        self.address = self._map(wanted or self._aligned_address(), ANONYMOUS)
        # A system with a smaller address space puts it elsewhere.
        self._detachable, self._attached = self.address == wanted, True
        self._prefer_huge_pages()

    def to_file(self, path: Path) -> None:
        """Other threads may read it meanwhile, but none may write."""
        contents = self._bytes()
        try:
            with open(path, "x+b", buffering=0) as file:
                reserved = _reserve(file.fileno(), self.size)
                huge = self.size // HUGE_PAGE * HUGE_PAGE
                starts = [*range(0, huge, HUGE_PAGE), *range(huge, self.size, SMALL_PIECE)]
                for start, stop in pairwise([*starts, self.size]):
                    piece = contents[start:stop]
                    if not reserved or start >= huge or piece.view(np.uint64).max():
                        _write(file.fileno(), piece.data, start)
                self._map(self.address, mmap.MAP_SHARED | MAP_FIXED, file.fileno())
        except OSError:
            path.unlink(missing_ok=True)
            raise
        self.path = path
        self._prefer_huge_pages()

    def to_memory(self) -> None:
        """It must be attached, and no other thread may use it meanwhile."""
        assert self.path is not None
        with open(self.path, "rb") as file:
            self._map(self.address, ANONYMOUS | MAP_FIXED)
            self._prefer_huge_pages()
            if file.readinto(self._bytes().data) < self.size:
                raise OSError(errno.EIO, "a file there has been cut short")
        self._remove_file()

    def attach(self) -> None:
        if not self._attached:
            if self._map_file(0) != self.address:
                raise MemoryError("another library has taken the address of a paged array")
            self._attached = True
            self._prefer_huge_pages()

    def evict(self) -> None:
        """Drop a file's pages from this process. The system writes those that changed."""
        if not self._attached:
            return
        if self._detachable:
            _libc.munmap(self.address, self.size)
            self._attached = False
        elif sys.platform == "linux":
            _libc.madvise(self.address, self.size, mmap.MADV_DONTNEED)
        else:  # Elsewhere that is only a hint.
            self._map_file(MAP_FIXED)

    def release(self) -> None:
        if self._attached:
            _libc.munmap(self.address, self.size)
        if self._detachable:
            _addresses.give_back(self.address, self.size)
        self._remove_file()

    def _aligned_address(self) -> int | None:
        """One that was free just now, and is a multiple of a huge page, if it needs that."""
        if self.size < HUGE_PAGE:
            return None
        found = _libc.mmap(None, self.size + HUGE_PAGE, 0, ANONYMOUS, -1, 0)
        if found == FAILED:
            return None
        _libc.munmap(found, self.size + HUGE_PAGE)
        return -(-found // HUGE_PAGE) * HUGE_PAGE

    def _remove_file(self) -> None:
        path, self.path = self.path, None
        if path:
            self._discard(path)

    def _bytes(self) -> NDArray[np.uint8]:
        return np.asarray(Buffer(self.address, self.size))

    def _map_file(self, flags: int) -> int:
        assert self.path is not None
        descriptor = os.open(self.path, os.O_RDWR)
        try:
            return self._map(self.address, mmap.MAP_SHARED | flags, descriptor)
        finally:
            os.close(descriptor)

    def _map(self, address: int | None, flags: int, descriptor: int = -1) -> int:
        access = mmap.PROT_READ | mmap.PROT_WRITE
        found = _libc.mmap(address, self.size, access, flags, descriptor, 0)
        if found != FAILED:
            return found
        if (code := ctypes.get_errno()) == errno.ENOMEM:
            raise MemoryError(f"cannot map {self.size:,} bytes")
        raise OSError(code, os.strerror(code))

    def _prefer_huge_pages(self) -> None:
        if self.size >= HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
            _libc.madvise(self.address, self.size, mmap.MADV_HUGEPAGE)


def _write(descriptor: int, data: memoryview, start: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, start)
        data, start = data[written:], start + written


def _reserve(descriptor: int, length: int) -> bool:
    """Claim the disk space, if that can be done without writing it.

    Running out while writing to a mapping would kill the process.
    """
    try:
        os.posix_fallocate(descriptor, 0, length)
    except (AttributeError, OSError) as error:  # macOS lacks it.
        if getattr(error, "errno", errno.EINVAL) not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
        return False
    return True
