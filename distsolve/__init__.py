"""Certified convex clustering on large graphs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distsolve._estimators.convex import ConvexClustering
    from distsolve._estimators.evolving import EvolvingClustering, EvolvingNetworkLasso
    from distsolve._estimators.network_lasso import NetworkLasso, NetworkLogisticRegression
    from distsolve._estimators.sparse import SparseConvexClustering
    from distsolve._estimators.trimmed import NetworkTrimmedLasso, TrimmedClustering
    from distsolve._path import solve_path
    from distsolve._path_result import ClusterPath
    from distsolve._plots.clusters import plot_clusters
    from distsolve._plots.convergence import plot_convergence
    from distsolve._plots.dendrogram import plot_dendrogram
    from distsolve._plots.path import plot_path
    from distsolve._recovery.boundary import boundary_points
    from distsolve._recovery.interval import RecoveryInterval, recovery_interval
    from distsolve._result import (
        ClusterCountWarning,
        ConvergenceWarning,
        Iteration,
        KKTResiduals,
        Result,
    )
    from distsolve._solve import solve
    from distsolve._stores import open_result
    from distsolve._structured.graphical.estimator import JointGraphicalLasso
    from distsolve._structured.kmeans.model import KMeansSDP
    from distsolve._structured.regression.exclusive import (
        ExclusiveLasso,
        ExclusiveLogisticRegression,
    )
    from distsolve._structured.regression.model import RegressionPath
    from distsolve._structured.regression.sparse_group import SparseGroupLasso
    from graphs.graph import Graph
    from graphs.neighbors import knn_graph
    from storage.errors import InputError

__version__ = "0.1.0"

__all__ = [
    "ClusterCountWarning",
    "ClusterPath",
    "ConvergenceWarning",
    "ConvexClustering",
    "EvolvingClustering",
    "EvolvingNetworkLasso",
    "ExclusiveLasso",
    "ExclusiveLogisticRegression",
    "Graph",
    "InputError",
    "Iteration",
    "JointGraphicalLasso",
    "KKTResiduals",
    "KMeansSDP",
    "NetworkLasso",
    "NetworkLogisticRegression",
    "NetworkTrimmedLasso",
    "RecoveryInterval",
    "RegressionPath",
    "Result",
    "SparseConvexClustering",
    "SparseGroupLasso",
    "TrimmedClustering",
    "__version__",
    "boundary_points",
    "knn_graph",
    "open_result",
    "plot_clusters",
    "plot_convergence",
    "plot_dendrogram",
    "plot_path",
    "recovery_interval",
    "solve",
    "solve_path",
]

# Imported on first use: NumPy, Numba and dask take seconds, and `distsolve --help` needs none.
_HOMES = {
    "ClusterCountWarning": "distsolve._result",
    "ClusterPath": "distsolve._path_result",
    "ConvergenceWarning": "distsolve._result",
    "ConvexClustering": "distsolve._estimators.convex",
    "EvolvingClustering": "distsolve._estimators.evolving",
    "EvolvingNetworkLasso": "distsolve._estimators.evolving",
    "ExclusiveLasso": "distsolve._structured.regression.exclusive",
    "ExclusiveLogisticRegression": "distsolve._structured.regression.exclusive",
    "Graph": "graphs.graph",
    "InputError": "storage.errors",
    "Iteration": "distsolve._result",
    "JointGraphicalLasso": "distsolve._structured.graphical.estimator",
    "KKTResiduals": "distsolve._result",
    "KMeansSDP": "distsolve._structured.kmeans.model",
    "NetworkLasso": "distsolve._estimators.network_lasso",
    "NetworkLogisticRegression": "distsolve._estimators.network_lasso",
    "NetworkTrimmedLasso": "distsolve._estimators.trimmed",
    "RecoveryInterval": "distsolve._recovery.interval",
    "RegressionPath": "distsolve._structured.regression.model",
    "Result": "distsolve._result",
    "SparseConvexClustering": "distsolve._estimators.sparse",
    "SparseGroupLasso": "distsolve._structured.regression.sparse_group",
    "TrimmedClustering": "distsolve._estimators.trimmed",
    "boundary_points": "distsolve._recovery.boundary",
    "knn_graph": "graphs.neighbors",
    "open_result": "distsolve._stores",
    "plot_clusters": "distsolve._plots.clusters",
    "plot_convergence": "distsolve._plots.convergence",
    "plot_dendrogram": "distsolve._plots.dendrogram",
    "plot_path": "distsolve._plots.path",
    "recovery_interval": "distsolve._recovery.interval",
    "solve": "distsolve._solve",
    "solve_path": "distsolve._path",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distsolve' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
