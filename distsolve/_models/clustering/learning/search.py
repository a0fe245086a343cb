"""Finding the groups once for a job: a resumed job reads them from its checkpoint."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distsolve._models.clustering.learning.groups import find_groups
from distsolve._models.clustering.learning.nodes import available_bytes, given_nodes, neighbor_nodes
from distsolve._models.clustering.learning.refit import with_answer
from distsolve._models.clustering.learning.weights import positive, weights_for
from distsolve._models.clustering.request import Request
from distsolve._runtime.identity import check_same, identify
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.journal import GRAPH, GROUPS, claim_output
from distsolve._runtime.options import Options
from graphs.graph import Graph
from graphs.neighbors.metrics import MAPPED, mapped
from graphs.neighbors.search.distances import Floats
from graphs.partition.blocks import Ints
from storage.arrays.chunks import create_group, member_array, open_zarr
from storage.machine.budget import trim_heap
from storage.staging import Place, is_taken
from storage.stores.results import write_arrays
from storage.tables.points import Points


def learn_weights(
    inputs: Inputs, points: Points, request: Request, options: Options
) -> tuple[Inputs, float]:
    """The refit's inputs and γ, whose solution has the groups found as its clusters.

    The `points` have any holes filled in, and their rows of weight zero where the user put them.
    """
    masses = None if inputs.masses is None else np.asarray(inputs.masses)
    find = partial(_groups, points, inputs.graph, masses, request, options)
    labels = find() if options.out is None else _saved(find, inputs, request, options)
    facts = {"learned": True, "random_state": request.random_state}
    graph, gamma = weights_for(points, inputs.graph, labels, facts, options, masses)
    return with_answer(replace(inputs, graph=graph), labels, gamma, options), gamma


def _groups(
    points: Points, graph: Graph, masses: Floats | None, request: Request, options: Options
) -> Ints:
    rng = np.random.default_rng(request.random_state)
    if request.own_graph and request.metric in MAPPED:
        space, count = mapped(points, request.metric), request.n_clusters or 1
        nodes = neighbor_nodes(space, graph, count, options, rng, masses)
    else:
        nodes = given_nodes(points, graph, options)
    if masses is not None:
        nodes = replace(nodes, masses=positive(masses) / masses[masses > 0].mean())
    spare = available_bytes(graph.n_nodes, options) / 2
    labels = find_groups(nodes, request.n_clusters, request.min_cluster_size, spare, rng)
    labels = labels[nodes.of_rows]
    del nodes
    trim_heap()
    return labels


def _saved(find: Callable[[], Ints], inputs: Inputs, request: Request, options: Options) -> Ints:
    assert options.out is not None
    checkpoint = claim_output(options.out, options.overwrite, options.resume, inputs.paths)
    recipe = identify(inputs, options, **request.identity(learned=True))
    if options.resume and GROUPS in checkpoint.entries:
        check_same(checkpoint.entries[GROUPS]["recipe"], recipe, checkpoint.folder)
        group: Any = open_zarr(checkpoint.arrays(GROUPS))
        return np.asarray(member_array(group, "labels"))
    labels = find()

    def write(folder: Place) -> None:
        write_arrays(folder, labels=labels)
        create_group(folder, {})

    if not options.resume:
        checkpoint.discard(keep=(GRAPH,))
    # Beside another job's entries or its finished store, these groups might not be theirs.
    if checkpoint.entries.keys() <= {GRAPH} and not (options.resume and is_taken(options.out)):
        checkpoint.offer(GROUPS, {"recipe": recipe}, write)
    return labels
