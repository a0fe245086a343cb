"""A new node's model: the x that minimises Σ w ‖x − x_j‖ over its neighbours' models.

That is the network lasso's own answer for a node with no data, as in Hallac, Leskovec and Boyd,
"Network lasso: clustering and optimization in large graphs".
"""

import numpy as np
from scipy import sparse

from distsolve._kernels.vectors import Doubles
from graphs.partition.blocks import Ints
from storage.machine.jit import kernel

MOST_STEPS = 1000
# Steps stop once they are this small beside the mean distance to the neighbours.
PRECISION = 1e-10


def geometric_medians(links: sparse.csr_array, models: Doubles) -> Doubles:
    """One for each row of weights on the models."""
    out = np.empty((links.shape[0], models.shape[1]))
    starts, columns = links.indptr.astype(np.int64), links.indices.astype(np.int64)
    _medians(starts, columns, links.data, np.ascontiguousarray(models), out)
    return out


@kernel
def _medians(starts: Ints, columns: Ints, weights: Doubles, models: Doubles, out: Doubles) -> None:
    """Weiszfeld's method, which crawls towards a neighbour's own model, so those go first."""
    pull = np.empty(models.shape[1])
    for i in range(len(out)):
        x, own = out[i], slice(starts[i], starts[i + 1])
        found = False
        for j in columns[own]:
            held, _, strength = _forces(models[j], columns[own], weights[own], models, pull)
            if strength <= held and held > 0:
                found = True
                for k in range(len(x)):
                    x[k] = models[j, k]
                break
        if found:
            continue
        total = weights[own].sum()
        for k in range(len(x)):
            x[k] = 0.0
            for e in range(starts[i], starts[i + 1]):
                x[k] += weights[e] / total * models[columns[e], k]
        for _ in range(MOST_STEPS):
            _, stiffness, strength = _forces(x, columns[own], weights[own], models, pull)
            if strength <= PRECISION * total:
                break
            for k in range(len(x)):
                x[k] += pull[k] / stiffness


@kernel
def _forces(
    x: Doubles, columns: Ints, weights: Doubles, models: Doubles, pull: Doubles
) -> tuple[float, float, float]:
    """Write the others' pull on x. Returns the weight at x itself, Σ w / distance, and ‖pull‖."""
    held = stiffness = 0.0
    pull[:] = 0.0
    for e in range(len(columns)):
        squared = 0.0
        for k in range(len(x)):
            squared += (models[columns[e], k] - x[k]) ** 2
        if squared == 0:
            held += weights[e]
            continue
        share = weights[e] / np.sqrt(squared)
        stiffness += share
        for k in range(len(x)):
            pull[k] += share * (models[columns[e], k] - x[k])
    squared = 0.0
    for k in range(len(x)):
        squared += pull[k] ** 2
    return held, stiffness, np.sqrt(squared)
