"""From points and a request to a clustering: what the estimator and the command line both do."""

import warnings
from dataclasses import replace
from typing import Any

from distsolve._models.clustering.copies import Copies
from distsolve._models.clustering.joining import Components
from distsolve._models.clustering.learning.search import learn_weights
from distsolve._models.clustering.observed import imputed, observed_inputs
from distsolve._models.clustering.request import Request
from distsolve._models.clustering.search import Search
from distsolve._results.result import ClusterCountWarning, Result
from distsolve._results.stores import stored_identity
from distsolve._runtime.job import Job
from distsolve._runtime.journal import JOB
from distsolve._runtime.options import Options
from distsolve._runtime.solve import run_job
from graphs.graph import Graph
from storage.errors import InputError
from storage.staging import is_taken
from storage.stores.checkpoints import Checkpoint
from storage.tables.points import Points


def cluster(
    points: Points, graph: Graph, request: Request, options: Options, masses: Any = None
) -> Result:
    """The result's graph is the one given, with any weights and edges that a search needs."""
    inputs = observed_inputs(points, graph, masses, options)
    least, gamma = request.min_cluster_size, request.gamma
    if least > graph.n_nodes:
        raise InputError(f"min_cluster_size is {least}, but there are {graph.n_nodes} points")
    if learned := _learns_weights(graph, request, options):
        options.check_size(inputs.shape, len(graph.edges))
        inputs, gamma = learn_weights(inputs, imputed(points, graph), request, options)
    elif gamma is None:
        copies = Copies.of(points, options)
        # Only in a neighbour graph are copies meant to be together.
        if copies.any and "n_neighbors" in graph.parameters and "ties" not in graph.parameters:
            graph = copies.adjacent_in(graph).tie(graph, options, masses)
        graph, components = _joined(inputs.points, graph, request, options)
        inputs = replace(inputs, graph=graph)

    def find(job: Job) -> Result:
        if gamma is not None:
            return job.solve(gamma)
        return Search(job, options, request, components).run(copies.labels)

    result = run_job(inputs, options, find, least, **request.identity(learned))
    if request.n_clusters not in (None, result.n_clusters):
        warnings.warn(
            _missed(request, result, points, learned, options), ClusterCountWarning, stacklevel=3
        )
    return result


def _learns_weights(graph: Graph, request: Request, options: Options) -> bool:
    if request.learn_weights is not None or request.gamma is not None:
        return bool(request.learn_weights)
    if not request.own_graph or graph.parameters["phi"] is not None:
        return False
    if not options.resume or options.out is None:
        return True
    # A job that began with the plain search, as all of release 0.1.0's did, goes on with it.
    begun = Checkpoint.beside(options.out).entries.get(JOB)
    if begun is None and is_taken(options.out) and not options.overwrite:
        begun = dict(stored_identity(options.out))
    return begun is None or "learn_weights" in begun


def _joined(points: Points, graph: Graph, request: Request, options: Options) -> tuple[Graph, int]:
    """The graph, connected if its components alone would be too many, and their number."""
    components = Components.of(graph)
    sizes = components.sizes
    counted = int((sizes >= request.min_cluster_size).sum())
    enough = request.n_clusters or 1
    # If most points would be left strays, they need to join up too.
    scattered = 2 * sizes[sizes < request.min_cluster_size].sum() > graph.n_nodes
    if counted > enough or scattered:
        return components.join(points, graph, options), 1
    return graph, len(sizes)


def _missed(
    request: Request, result: Result, points: Points, learned: bool, options: Options
) -> str:
    assert request.n_clusters is not None
    if (distinct := len(Copies.of(points, options).first_rows)) < request.n_clusters:
        reason = f"there are only {distinct:,} distinct points"
    elif request.min_cluster_size > 1 and result.n_clusters < request.n_clusters:
        reason = f"no gamma was found with that many of {request.min_cluster_size} points or more"
    elif learned:
        reason = "some of the groups found have the same mean, so they have the same centre"
    else:
        reason = "several clusters fuse at the same gamma, or too close together to tell apart"
    return (
        f"found {result.n_clusters:,} clusters, the nearest to the {request.n_clusters:,} asked "
        f"for: {reason}"
    )
