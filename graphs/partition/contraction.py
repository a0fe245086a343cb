"""Merging groups of a block's nodes into single nodes."""

from dataclasses import dataclass

import numpy as np

from graphs.partition.subgraph import NOWHERE, Halo, Labels, Subgraph, relabel


@dataclass(frozen=True)
class Contraction:
    """A coarse graph, each fine row's coarse row, and each fine edge's slot (see `relabel`)."""

    graph: Subgraph
    labels: Labels
    slots: Labels


def contract(graph: Subgraph, labels: Labels, count: int) -> Contraction:
    """Merge own nodes by their labels ``0:count``. Ghosts carry the labels their owners gave them.

    Both sides of a cut see the same labels along it, so they agree on the new halo unasked.
    """
    labels = labels.copy()
    sends, ghosts, row = {}, {}, count
    for other, rows in graph.halo.ghosts.items():
        sent, theirs = labels[graph.halo.sends[other]], labels[rows]
        sends[other] = np.unique(sent[sent != NOWHERE])
        present = theirs != NOWHERE
        distinct, places = np.unique(theirs[present], return_inverse=True)
        theirs[present] = row + places
        ghosts[other] = slice(row, row + len(distinct))
        row += len(distinct)
    coarse, slots = relabel(graph.tails, graph.heads, labels, count, Halo(sends, ghosts))
    return Contraction(coarse, labels, slots)
