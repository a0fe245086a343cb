"""The arrays of blocks under a memory limit: the hottest in memory, and the rest in files.

A solver sweeps over all its blocks again and again, and under that pattern a cache that evicts the
least recently used never hits. So each array has a `Heat`, and memory is filled from the hottest
down. An array in memory never touches the disk. One in a file is mapped while its block is visited,
so that an operation reads only the arrays that it uses, and writes only the pages that it changes.
Each has a file of its own, which is what the system then reads ahead.
"""

import itertools
import math
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import Enum, IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event
from numpy.typing import DTypeLike, NDArray

from storage.arrays.mappings import Buffer, Mapping
from storage.arrays.scratch import new_scratch
from storage.errors import InputError
from storage.machine.budget import COMPILER_BYTES, address_space, trim_heap, used_bytes
from storage.machine.settings import small_heaps

# Smaller arrays stay on the heap, where they cost less than a mapping.
LEAST_PAGED_BYTES, LEAST_COMMON_BYTES = 2**14, 2**21
# For what no plan counts: kernels loaded from the cache, Python's objects, small arrays.
MARGIN_BYTES = 25_000_000
# An array comes back only if this much is then left, or it would soon have to go again.
SLACK_BYTES = 8_000_000
# A block has up to about a hundred arrays, and Linux allows a process 65,530 mappings.
MOST_MAPPED_BLOCKS = 400


class Heat(IntEnum):
    """About how often a step of the solver would move each byte of an array that is in a file."""

    IDLE = 0
    READ = 1
    WRITTEN = 2
    SWEPT = 3
    REWRITTEN = 4
    COARSE = 5


class Use(Enum):
    """Who uses an array besides its own block, which does so only while it is visited."""

    PRIVATE = "no other"
    PUBLISHED = "others read it at any time, and its rank may write it between rounds"
    COMMON = "others write it at any time"


@dataclass(frozen=True)
class Paging:
    """A process's memory limit, and where its files go.

    Except while a solver iterates, the rank needs `rank_bytes` for work outside the blocks.
    """

    limit: int
    rank_bytes: int
    folder: str | None


@dataclass(eq=False)
class _Paged:
    mapping: Mapping
    owner: "BlockPages"
    heat: int
    use: Use
    coarse: bool


class BlockPages:
    """One block's arrays. Each is freed once nothing refers to it."""

    def __init__(self, pager: "Pager") -> None:
        self.pager, self.visited = pager, False
        self.arrays: dict[int, _Paged] = {}
        self.in_files: set[_Paged] = set()

    def zeros(
        self, shape: int | tuple[int, ...], dtype: DTypeLike, heat: Heat, use: Use = Use.PRIVATE
    ) -> NDArray:
        size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
        if size < (LEAST_COMMON_BYTES if use is Use.COMMON else LEAST_PAGED_BYTES):
            return np.zeros(shape, dtype)
        return np.asarray(self.pager.allocate(self, size, heat, use)).view(dtype).reshape(shape)

    def holds(self, array: NDArray) -> bool:
        """Whether this is, or is a view of, an array that only a visit to the block may use."""
        base: Any = array
        while isinstance(base, np.ndarray):
            base = base.base
        paged = self.arrays.get(id(base))
        return paged is not None and paged.use is Use.PRIVATE


class Pager(event.Listener):
    """Keeps a process within its limit, while so many threads visit so many blocks.

    `visit_bytes` is what a visit may allocate on the heap.
    """

    def __init__(self, paging: Paging, threads: int, blocks: int) -> None:
        self._paging, self._threads = paging, threads
        self.detaches = address_space() < math.inf or blocks > MOST_MAPPED_BLOCKS
        self._lock, self._names = threading.RLock(), itertools.count()
        # By heat, in order of arrival. The last to come is the first to go, so most never move.
        self._resident: dict[int, dict[_Paged, None]] = defaultdict(dict)
        self._published: set[_Paged] = set()
        # The collector may free an array in any thread, at any time.
        self._freed: deque[tuple[int, _Paged]] = deque()
        self._warmed: deque[dict[_Paged, int]] = deque()
        self._spare, self._visits, self._compilations = 0, 0, 0
        self.solving = self._closed = False
        self.visit_bytes = self._visit_room = 0
        self._users: set[int] = set()
        self._blocks: list[BlockPages] = []
        self.scratch = new_scratch(paging.folder)
        self._stack = ExitStack()
        # Removing a file waits for the disk, which no visit should.
        self._remover = self._stack.enter_context(ThreadPoolExecutor(1))
        self._stack.enter_context(small_heaps)
        self._stack.enter_context(event.install_listener("numba:compile", self))

    def new_block(self) -> BlockPages:
        self._blocks.append(BlockPages(self))
        return self._blocks[-1]

    def allocate(self, owner: BlockPages, size: int, heat: Heat, use: Use) -> Buffer:
        with self._working():
            mapping = Mapping(size, self.detaches and use is Use.PRIVATE, self._discard)
            paged = _Paged(mapping, owner, heat, use, heat is Heat.COARSE)
            buffer = Buffer(paged.mapping.address, size)
            weakref.finalize(buffer, self._free, id(buffer), paged).atexit = False
            self._release_freed()
            owner.arrays[id(buffer)] = paged
            self._admit(paged)
            if use is Use.COMMON:  # Once others write it, it cannot move.
                self._to_file(paged)
            self._make_room()
        return buffer

    def plan_round(self) -> None:
        """Between rounds: measure the process, and move out what no longer fits."""
        with self._working():
            self._users.add(threading.get_ident())
            filed = (sum(p.mapping.size for p in block.in_files) for block in self._blocks)
            self._visit_room = self.visit_bytes + max(filed)
            self._measure(0)
            self._make_room()

    def holds_coarse(self) -> bool:
        """Whether all the coarse arrays are in memory, where they can be used with no visit."""
        with self._working():
            return not any(paged.coarse for block in self._blocks for paged in block.in_files)

    def enter(self, block: BlockPages) -> None:
        with self._working():
            block.visited, self._visits = True, self._visits + 1
            self._users.add(threading.get_ident())
            for paged in block.in_files:
                paged.mapping.attach()

    def leave(self, block: BlockPages, faulted: bool) -> None:
        """End a visit. If it had no page fault, the process is no larger than it was."""
        with self._working():
            block.visited, self._visits = False, self._visits - 1
            if faulted:
                self._bring_back(block)
            for paged in block.in_files if faulted or self.detaches else ():
                paged.mapping.evict()
            if faulted:
                planned = self._spare
                self._measure(self._visits * self._visit_room)
                self._spare = min(self._spare, planned)
            self._make_room()

    def set_aside(self, block: BlockPages, keeper: object) -> None:
        """The block's arrays so far are idle for as long as `keeper` lives."""
        with self._working():
            heats = {paged: paged.heat for paged in block.arrays.values()}
            self._set_heats(dict.fromkeys(heats, Heat.IDLE))
        weakref.finalize(keeper, self._warmed.append, heats).atexit = False

    def close(self) -> None:
        with self._lock:
            self._closed, self._blocks = True, []
            self._release_freed()
        self._stack.close()
        self.scratch.close()

    def on_start(self, event: Any) -> None:
        """Numba is about to compile a kernel, which it does for one thread at a time."""
        with self._working():
            self._compilations += 1
            # Another job's thread cannot tell whether ours are using the arrays.
            if self._compilations == 1 and threading.get_ident() in self._users:
                self._measure(self._visits * self._visit_room // 2)
                self._make_room()

    def on_end(self, event: Any) -> None:
        self._compilations = max(self._compilations - 1, 0)

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock:
            try:
                self._release_freed()
                yield
            except OSError as error:
                where = self.scratch.folder and self.scratch.folder.parent
                raise InputError(f"cannot page to the folder {where}: {error.strerror}") from error

    def _measure(self, in_visits: int) -> None:
        """Set the bytes that are spare, if the visits in progress hold so many."""
        paging = self._paging
        reserved = MARGIN_BYTES + self._threads * self._visit_room - in_visits
        reserved += 0 if self.solving else paging.rank_bytes
        reserved += COMPILER_BYTES if self._compilations else 0
        self._spare = paging.limit - reserved - used_bytes(paging.limit)
        if self._spare < 0:
            for paged in self._published:
                paged.mapping.evict()
            trim_heap()
            self._spare = paging.limit - reserved - used_bytes(paging.limit)

    def _make_room(self) -> None:
        while self._spare < 0 and (paged := self._coolest()):
            self._to_file(paged)
            paged.mapping.evict()

    def _bring_back(self, block: BlockPages) -> None:
        """Move in the block's arrays for which there is room, or which cooler ones can make."""
        wanted = [p for p in block.in_files if p.use is Use.PRIVATE and p.heat > Heat.IDLE]
        for paged in sorted(wanted, key=lambda paged: -paged.heat):
            needed = paged.mapping.size + SLACK_BYTES
            while self._spare < needed and (other := self._coolest()) and other.heat < paged.heat:
                self._to_file(other)
                other.mapping.evict()
            if self._spare < needed:
                return
            paged.mapping.to_memory()
            block.in_files.remove(paged)
            self._admit(paged)

    def _coolest(self) -> _Paged | None:
        arrays = (p for _, same in sorted(self._resident.items()) for p in reversed(same))
        return next((paged for paged in arrays if not paged.owner.visited), None)

    def _admit(self, paged: _Paged) -> None:
        self._resident[paged.heat][paged] = None
        self._spare -= paged.mapping.size

    def _to_file(self, paged: _Paged) -> None:
        assert self.scratch.folder is not None
        paged.mapping.to_file(self.scratch.folder / str(next(self._names)))
        del self._resident[paged.heat][paged]
        self._spare += paged.mapping.size
        paged.owner.in_files.add(paged)
        if paged.use is not Use.PRIVATE:
            self._published.add(paged)

    def _set_heats(self, heats: dict[_Paged, int]) -> None:
        for paged, heat in heats.items():
            if paged in self._resident[paged.heat]:
                del self._resident[paged.heat][paged]
                self._resident[heat][paged] = None
            paged.heat = heat

    def _discard(self, path: Path) -> None:
        """What is left at the end goes with the scratch."""
        if not self._closed:
            self._remover.submit(path.unlink)

    def _free(self, key: int, paged: _Paged) -> None:
        self._freed.append((key, paged))
        if self._closed:
            with self._lock:
                self._release_freed()

    def _release_freed(self) -> None:
        while self._warmed:
            self._set_heats(self._warmed.popleft())
        while self._freed:
            key, paged = self._freed.popleft()
            paged.owner.arrays.pop(key, None)
            paged.owner.in_files.discard(paged)
            self._published.discard(paged)
            if paged in self._resident[paged.heat]:
                del self._resident[paged.heat][paged]
                self._spare += paged.mapping.size
            paged.mapping.release()
