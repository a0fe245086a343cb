"""The step of a path whose clusters colour a picture."""

from itertools import groupby
from numbers import Integral

import numpy as np

from distsolve._results.path import ClusterPath, PathStep
from storage.errors import InputError

# A cluster with this share of the points can be seen in a picture.
LARGE_SHARE = 0.01
# A step is worth showing if large clusters hold this share of the points.
COVERED_SHARE = 0.9


def checked_path(path: object) -> ClusterPath:
    if not isinstance(path, ClusterPath):
        raise InputError(f"path must be a ClusterPath from solve_path, not {type(path).__name__}")
    if not len(path):
        raise InputError("the path has no steps")
    return path


def step_number(path: ClusterPath, step: int | None) -> int:
    """The step asked for, counted from 0, or else one with a few large clusters."""
    if step is None:
        return _telling_step(path)
    if isinstance(step, bool) or not isinstance(step, Integral):
        raise InputError(f"step must be a whole number, not {step!r}")
    if not -len(path) <= step < len(path):
        raise InputError(f"there is no step {step}: the path has steps 0 to {len(path) - 1}")
    return int(step) % len(path)


def in_order(path: ClusterPath) -> list[PathStep]:
    return sorted(path._steps, key=lambda step: step.gamma)


def _telling_step(path: ClusterPath) -> int:
    """From the longest run of steps with the same number, above 1, of large clusters."""
    order = np.argsort(path.gammas, kind="stable").tolist()
    n, counts, covered = path.graph.n_nodes, {}, {}
    for k in order:
        sizes = np.bincount(np.asarray(path._steps[k].labels))
        large = sizes[sizes >= max(LARGE_SHARE * n, 2)]
        counts[k], covered[k] = len(large), large.sum() / n if len(sizes) > 1 else 0.0
    worthy = [k for k in order if counts[k] > 1 and covered[k] >= COVERED_SHARE]
    if not worthy:
        return max(reversed(order), key=covered.__getitem__)
    runs = [list(run) for _, run in groupby(worthy, counts.get)]
    return min(max(reversed(runs), key=len), key=lambda k: path._steps[k].n_clusters)
