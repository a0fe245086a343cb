"""The γ below which no two of some moving centres can meet."""

import math

import numpy as np
from scipy.spatial import KDTree

from graphs.neighbors.search.distances import Floats


def first_meeting(
    centres: Floats, speeds: Floats, blurs: Floats, order: float
) -> tuple[float, int, int]:
    """The least ‖c_a − c_b‖ / (speed_a + speed_b) over pairs a < b, and that pair.

    It is 0 if some centre is within its blur of another, and infinite if no two can meet.
    """
    if len(centres) == 1:
        return math.inf, 0, 0
    # A k-d tree takes quadratic time over repeated points.
    _, firsts, same = np.unique(centres, axis=0, return_index=True, return_inverse=True)
    if len(firsts) < len(centres):
        repeat = int((firsts[same] != np.arange(len(centres))).argmax())
        return 0.0, int(firsts[same[repeat]]), repeat

    tree = KDTree(centres)
    gaps, nearest = (found[:, 1] for found in tree.query(centres, 2, p=order))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        ratios = np.where(gaps <= blurs, 0.0, gaps / (speeds + speeds[nearest]))
        a = int(ratios.argmin())
        least, b = float(ratios[a]), int(nearest[a])
        # A pair that does better is within 2 × least × speed of the faster of the two.
        soonest = gaps / (2 * speeds)
        for fast in np.argsort(soonest):
            if not soonest[fast] < least:
                break
            near = np.array(tree.query_ball_point(centres[fast], 2 * least * speeds[fast], order))
            distances = np.linalg.norm(centres[near] - centres[fast], order, axis=1)
            ratios = np.where(near == fast, np.inf, distances / (speeds[near] + speeds[fast]))
            if ratios.min() < least:
                least, a, b = float(ratios.min()), int(fast), int(near[ratios.argmin()])
    return least, min(a, b), max(a, b)
