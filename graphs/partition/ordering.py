"""An order for a block's nodes that keeps neighbours close in memory."""

import numpy as np

from graphs.partition.subgraph import Labels, Nodes
from storage.machine.jit import kernel


@kernel
def breadth_first_ranks(tails: Nodes, heads: Nodes, n: int) -> Labels:
    """The place of each of the nodes ``0:n`` in a breadth-first search. Other ends are ignored.

    This needs no coordinates, so it serves wide data and users' own graphs alike.
    """
    starts = np.zeros(n + 2, np.uint32)
    for e in range(len(tails)):
        if max(tails[e], heads[e]) < n:
            starts[tails[e] + 2] += 1
            starts[heads[e] + 2] += 1
    for node in range(n + 1):
        starts[node + 1] += starts[node]
    neighbors = np.empty(starts[n + 1], np.uint32)
    for e in range(len(tails)):
        i, j = tails[e], heads[e]
        if max(i, j) < n:
            neighbors[starts[i + 1]], neighbors[starts[j + 1]] = j, i
            starts[i + 1] += 1
            starts[j + 1] += 1

    ranks, queue = np.empty(n, np.int32), np.empty(n + 1, np.uint32)
    waiting = np.zeros(n, np.uint8)
    done = queued = 0
    for root in range(n):
        queue[queued] = root
        queued += 1 - waiting[root]
        waiting[root] = 1
        while done < queued:
            node = queue[done]
            ranks[node] = done
            done += 1
            for k in range(starts[node], starts[node + 1]):
                queue[queued] = neighbors[k]
                queued += 1 - waiting[neighbors[k]]
                waiting[neighbors[k]] = 1
    return ranks
