"""Connected components, by union-find.

Solvers ask for the components of a changing subset of the edges. This needs no sparse matrix
built for each subset, as SciPy's routine does, and it releases the GIL.
"""

import numpy as np
from numpy.typing import NDArray

from graphs.partition.subgraph import Labels, Nodes
from storage.machine.jit import kernel


def component_labels(edges: NDArray[np.integer], n_nodes: int) -> NDArray[np.int64]:
    """Number each node's connected component, in order of first appearance."""
    labels = np.empty(n_nodes, np.int32)
    tails, heads = (edges[:, end].astype(np.uint32) for end in (0, 1))
    label_components(tails, heads, np.ones(len(edges), bool), labels)
    return labels.astype(np.int64)


@kernel
def label_components(tails: Nodes, heads: Nodes, chosen: NDArray[np.bool_], labels: Labels) -> int:
    """Label the components that the chosen edges make, and count them.

    `chosen` may cover only the first edges.
    """
    # Until the last loop, `labels` holds each node's parent, which is never a later node.
    for node in range(len(labels)):
        labels[node] = node
    for e in range(len(chosen)):
        if chosen[e]:
            i, j = labels[tails[e]], labels[heads[e]]
            while i != j:
                i, j = min(i, j), max(i, j)
                parent = labels[j]
                labels[j] = min(i, parent)
                j = i if parent == j else parent
            labels[tails[e]] = labels[heads[e]] = i
    count = 0
    for node in range(len(labels)):
        if labels[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[labels[node]]
    return count
