"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def allowed_cores() -> int:
    """The cores left to this process by its CPU affinity and by any cgroup quota.

    ``dask.system.cpu_count`` does much the same, but a run in threads need not import dask.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *_quotas()])


def _quotas() -> Iterator[int]:
    """The CPU quota, in whole cores, of each cgroup that holds this process and sets one."""
    for line in _text(CGROUP_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        # Batch schedulers limit the job, which is an ancestor of the task's own group.
        for ancestor in (group, *group.parents):
            folder = CGROUP_ROOT / controllers / ancestor
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            fields = " ".join(_text(folder / file) for file in files).split()
            # "No limit" is written -1 in version 1 and "max" in version 2.
            if len(fields) == 2 and all(field.isdigit() for field in fields):
                yield math.ceil(int(fields[0]) / int(fields[1]))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
