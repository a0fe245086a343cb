"""Blocks in this process."""

from collections.abc import Sequence

from distsolve._blocks.host import Host, Reply
from distsolve._blocks.parts import Executor
from distsolve._blocks.site import Call, Mail
from storage.arrays.pages import Paging


class ThreadExecutor(Executor):
    # A round between threads costs about as much as a sweep over this many edges.
    round_edges = 30_000

    def __init__(self, count: int = 1, threads: int = 1, paging: Paging | None = None) -> None:
        super().__init__(count, min(count, threads))
        self._host = Host(range(count), threads, paging)

    def perform(self, calls: Sequence[Call], inboxes: dict[int, Mail]) -> list[Reply]:
        return self._host.answer(calls, inboxes)

    def close(self) -> None:
        self._host.close()
