"""From points and a request to a clustering: what the estimator and the command line both do."""

import warnings
from dataclasses import asdict, replace
from typing import Any

from distsolve._models.clustering.copies import Copies, may_have_copies
from distsolve._models.clustering.joining import Components
from distsolve._models.clustering.model import Clustering
from distsolve._models.clustering.search import Request, Search
from distsolve._results.result import ClusterCountWarning, Result
from distsolve._runtime.editing import rows_at
from distsolve._runtime.inputs import Inputs
from distsolve._runtime.job import Job
from distsolve._runtime.options import Options
from distsolve._runtime.solve import run_job
from graphs.graph import Graph
from graphs.neighbors.knn import knn_graph
from storage.errors import InputError
from storage.tables.points import Points


def neighbor_graph(points: Points, options: Options, **search: Any) -> Graph:
    """`knn_graph`, with copies tied. With default weights, neighbours are distinct points."""
    search |= options.resources
    if not may_have_copies(points):
        return knn_graph(points, **search)
    copies = Copies.of(points)
    if copies.any and search.get("phi") is None:
        distinct = knn_graph(rows_at(points, copies.first_rows, options), **search)
        return copies.tie(copies.spread(distinct, options), options)
    return copies.tie(knn_graph(points, **search), options)


def cluster(points: Points, graph: Graph, request: Request, options: Options) -> Result:
    """The result's graph is the one given, with any ties and bridges that a search needs."""
    inputs = Inputs.checked(points, graph, None, options, Clustering())
    least = request.min_cluster_size
    if least > graph.n_nodes:
        raise InputError(f"min_cluster_size is {least}, but there are {graph.n_nodes} points")
    if request.gamma is None:
        copies = Copies.of(points)
        if "ties" not in graph.parameters:
            graph = copies.tie(graph, options)
        graph, components = _joined(points, graph, request, options)
        inputs = replace(inputs, graph=graph)

    def find(job: Job) -> Result:
        if request.gamma is not None:
            return job.solve(request.gamma)
        return Search(job, options, request, components).run(copies.labels)

    # What is at its default stays out of the job's identity, which is then the same as `solve`'s.
    asked = {key: value for key, value in asdict(request).items() if value != getattr(Request, key)}
    result = run_job(inputs, options, find, least, **asked)
    if request.n_clusters not in (None, result.n_clusters):
        warnings.warn(_missed(request, result, copies), ClusterCountWarning, stacklevel=3)
    return result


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


def _missed(request: Request, result: Result, copies: Copies) -> str:
    assert request.n_clusters is not None
    if len(copies.first_rows) < request.n_clusters:
        reason = f"there are only {len(copies.first_rows):,} distinct points"
    elif request.min_cluster_size > 1 and result.n_clusters < request.n_clusters:
        reason = f"no gamma was found with that many of {request.min_cluster_size} points or more"
    else:
        reason = "several clusters fuse at the same gamma, or too close together to tell apart"
    return (
        f"found {result.n_clusters:,} clusters, the nearest to the {request.n_clusters:,} asked "
        f"for: {reason}"
    )
