"""The shortest edges that join a graph's components."""

from collections.abc import Callable

import numpy as np

from graphs.neighbors.search.distances import NOBODY, Floats, Ints, squared_lengths
from graphs.neighbors.search.exact import nearest, serial_products
from graphs.partition.components import component_labels

# One point in this many scouts ahead. The best bridge that a component's scouts find bounds the
# search from all its other points, most of which then end near the root of the tree.
SCOUT_SPACING = 32

# Components, a pair of points that leads out of each, and its squared length.
Exits = tuple[Ints, Ints, Floats]


def bridges(points: Floats, components: Ints, threads: int) -> Ints:
    """A minimum spanning tree between the components, as pairs i < j, by Borůvka's method."""
    chosen = [np.empty((0, 2), np.int64)]
    with serial_products(points):
        while components.any():
            chosen.append(_shortest_exits(points, components, threads))
            components = component_labels(components[chosen[-1]], components.max() + 1)[components]
    return np.unique(np.concatenate(chosen), axis=0)


def scouted_exits(
    names: Ints,
    components: Ints,
    largest: int,
    search: Callable[[Ints, Floats], tuple[Ints, Floats]],
) -> Exits:
    """The shortest edge out of each component but the largest, which the others will reach.

    ``search(rows, reach)`` gives the name of each row's nearest point in another component, or
    ``NOBODY`` if there is none within its reach, and the squared distance.
    """

    def exits(rows: Ints, reach: Floats) -> Exits:
        found, squared = search(rows, reach)
        kept = found != NOBODY
        pairs = np.sort(np.column_stack([names[rows], found])[kept])
        return shortest(components[rows[kept]], pairs, squared[kept])

    rows = np.flatnonzero(components != largest)
    if not len(rows):
        return rows, np.empty((0, 2), np.int64), np.empty(0)
    one_of_each = np.unique(components[rows], return_index=True)[1]
    scouts = np.union1d(rows[one_of_each], rows[::SCOUT_SPACING])
    scouted, _, reach = exits(scouts, np.full(len(scouts), np.inf))
    return exits(rows, reach[scouted.searchsorted(components[rows])])


def shortest(components: Ints, pairs: Ints, squared: Floats) -> Exits:
    """The best of each component's exits, in order of component."""
    # All components rank equal lengths alike, so their choices cannot close a cycle.
    order = np.lexsort((pairs[:, 1], pairs[:, 0], squared, components))
    best = order[np.unique(components[order], return_index=True)[1]]
    return components[best], pairs[best], squared[best]


def _shortest_exits(points: Floats, components: Ints, threads: int) -> Ints:
    def search(rows: Ints, reach: Floats) -> tuple[Ints, Floats]:
        own = components[rows]
        found = nearest(points[rows], own, points, components, 1, reach=reach, threads=threads)[
            :, 0
        ]
        ends = np.column_stack([rows, np.where(found == NOBODY, rows, found)])
        return found, squared_lengths(points, ends)

    largest = int(np.bincount(components).argmax())
    return scouted_exits(np.arange(len(points)), components, largest, search)[1]
