"""The shortest edges that join a graph's components."""

import numpy as np

from graphs.components import component_labels
from graphs.search.distances import NOBODY, Floats, Ints, squared_lengths
from graphs.search.exact import nearest, serial_products

# One point in this many scouts ahead. The best bridge that a component's scouts find bounds the
# search from all its other points, most of which then end near the root of the tree.
SCOUT_SPACING = 32


def bridges(points: Floats, components: Ints, threads: int) -> Ints:
    """A minimum spanning tree between the components, as pairs i < j, by Borůvka's method."""
    chosen = [np.empty((0, 2), np.int64)]
    with serial_products(points):
        while components.any():
            chosen.append(_shortest_exits(points, components, threads))
            components = component_labels(components[chosen[-1]], components.max() + 1)[components]
    return np.unique(np.concatenate(chosen), axis=0)


def _shortest_exits(points: Floats, components: Ints, threads: int) -> Ints:
    """The shortest edge out of each component but the largest, which the others will reach."""
    sizes = np.bincount(components)
    reach = np.full(len(sizes), np.inf)

    def exits(rows: Ints) -> Ints:
        own = components[rows]
        found = nearest(points[rows], own, points, components, 1, reach=reach[own], threads=threads)
        kept = found[:, 0] != NOBODY
        pairs, own = np.sort(np.column_stack([rows, found])[kept]), own[kept]
        squared = squared_lengths(points, pairs)
        # All components rank equal lengths alike, so their choices cannot close a cycle.
        order = np.lexsort((pairs[:, 1], pairs[:, 0], squared, own))
        best = order[np.unique(own[order], return_index=True)[1]]
        reach[own[best]] = squared[best]
        return pairs[best]

    rows = np.flatnonzero(components != sizes.argmax())
    one_of_each = np.unique(components[rows], return_index=True)[1]
    exits(np.union1d(rows[one_of_each], rows[::SCOUT_SPACING]))
    return exits(rows)
