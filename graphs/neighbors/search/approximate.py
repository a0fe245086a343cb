"""Approximate neighbours from PyNNDescent, an optional dependency."""

from typing import Any

import numba
import numpy as np

from graphs.neighbors.search.distances import Floats, Ints, squared_lengths
from graphs.neighbors.search.exact import nearest
from storage.errors import InputError

# Descent improves lists through each other, and short ones stall. This is the library's default.
LEAST_CANDIDATES = 30

SEED = 0


def load_descent() -> Any:
    """PyNNDescent's index class, or an error that says how to get it."""
    try:
        from pynndescent import NNDescent
    except ImportError as error:
        raise InputError(
            "Approximate search needs pynndescent: pip install 'distsolve[approximate]'."
        ) from error
    return NNDescent


def approximate_neighbors(points: Floats, k: int, threads: int) -> Ints:
    """For each of some distinct points, k others that are near it, nearest first."""
    n = len(points)
    everyone = np.arange(n, dtype=np.int64)
    width = max(k + 1, LEAST_CANDIDATES)
    if n <= width:
        return nearest(points, everyone, points, everyone, k)
    # The library works in float32, which an offset or extreme units would exhaust.
    centred = points - np.median(points, axis=0)
    centred /= abs(centred).max()
    jobs = min(threads, numba.get_num_threads())
    index = load_descent()(
        centred.astype(np.float32), n_neighbors=width, random_state=SEED, n_jobs=jobs
    )
    proposed = index.neighbor_graph[0].astype(np.int64)
    # It marks places it could not fill with -1, and usually lists the point itself.
    proposed = np.where(proposed < 0, everyone[:, None], proposed)
    squared = np.column_stack(
        [squared_lengths(points, np.column_stack([everyone, column])) for column in proposed.T]
    )
    squared[proposed == everyone[:, None]] = np.inf
    found = np.take_along_axis(proposed, np.lexsort((proposed, squared))[:, :k], axis=1)
    short = np.flatnonzero(found[:, -1] == everyone)
    if len(short):
        found[short] = nearest(points[short], short, points, everyone, k)
    return found
