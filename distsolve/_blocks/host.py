"""The blocks that one process holds, whether it is the driver or a dask worker."""

import resource
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from distsolve._blocks.site import Call, Mail, Site
from distsolve._blocks.team import Team
from storage.arrays.pages import Pager, Paging


class Reply(NamedTuple):
    """One block's answer to a round: its result, its mail for other hosts, and what it cost."""

    result: Any
    outbox: Mail
    halo_bytes: int
    seconds: float
    paging_seconds: float


class Host:
    """Serves rounds on some sites. Halos between them never leave the process."""

    def __init__(self, numbers: Sequence[int], threads: int, paging: Paging | None) -> None:
        self._pager = Pager(paging) if paging else None
        self._sites = [
            Site(number, self._pager.new_file() if self._pager else None) for number in numbers
        ]
        self._team = Team(min(threads, len(numbers)))
        self._kept: dict[int, Mail] = {number: {} for number in numbers}

    def answer(self, calls: Sequence[Call], inboxes: dict[int, Mail]) -> list[Reply]:
        for number, inbox in inboxes.items():
            self._kept[number] |= inbox
        replies = self._team.map(lambda site: self._perform(site, calls), self._sites)
        for site, reply in zip(self._sites, replies, strict=True):
            for destination in reply.outbox.keys() & self._kept.keys():
                self._kept[destination][site.number] = reply.outbox.pop(destination)
        return replies

    def close(self) -> None:
        self._team.close()
        for site in self._sites:
            site.clear()

    def _perform(self, site: Site, calls: Sequence[Call]) -> Reply:
        inbox, self._kept[site.number] = self._kept[site.number], {}
        started, paging = time.perf_counter(), 0.0
        if self._pager and site.pages:
            paging -= _system_seconds()
            with self._pager.using(site.pages):
                result, outbox = site.perform(calls, inbox)
            paging += _system_seconds()
        else:
            result, outbox = site.perform(calls, inbox)
        sent = sum(rows.nbytes for mail in outbox.values() for rows in mail) if outbox else 0
        return Reply(result, outbox, sent, time.perf_counter() - started, paging)


def _system_seconds() -> float:
    return resource.getrusage(getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)).ru_stime
