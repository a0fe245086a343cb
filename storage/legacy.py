"""What the pickles of earlier releases need: their names, and parameters added since.

A pickle names each class by the module that defined it. `MOVED` says where each is now, and an
import hook serves it under the old name when a pickle asks. Until then nothing is imported.

This is in the lowest layer because a pickle may name any of the three packages first.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Each released name that a pickle can hold, and where it is now. A pickle also holds its objects'
# attributes by name: a class that renames one reads the old name in its `__setstate__`.
MOVED = {
    # Public names, which `distsolve` finds wherever they are.
    "distsolve._estimators.convex.ConvexClustering": "distsolve.ConvexClustering",
    "distsolve._estimators.evolving.EvolvingClustering": "distsolve.EvolvingClustering",
    "distsolve._estimators.evolving.EvolvingNetworkLasso": "distsolve.EvolvingNetworkLasso",
    "distsolve._estimators.network_lasso.NetworkLasso": "distsolve.NetworkLasso",
    "distsolve._estimators.network_lasso.NetworkLogisticRegression": (
        "distsolve.NetworkLogisticRegression"
    ),
    "distsolve._estimators.sparse.SparseConvexClustering": "distsolve.SparseConvexClustering",
    "distsolve._estimators.trimmed.NetworkTrimmedLasso": "distsolve.NetworkTrimmedLasso",
    "distsolve._estimators.trimmed.TrimmedClustering": "distsolve.TrimmedClustering",
    "distsolve._path.solve_path": "distsolve.solve_path",
    "distsolve._path_result.ClusterPath": "distsolve.ClusterPath",
    "distsolve._plots.clusters.plot_clusters": "distsolve.plot_clusters",
    "distsolve._plots.convergence.plot_convergence": "distsolve.plot_convergence",
    "distsolve._plots.dendrogram.plot_dendrogram": "distsolve.plot_dendrogram",
    "distsolve._plots.path.plot_path": "distsolve.plot_path",
    "distsolve._recovery.boundary.boundary_points": "distsolve.boundary_points",
    "distsolve._recovery.interval.RecoveryInterval": "distsolve.RecoveryInterval",
    "distsolve._recovery.interval.recovery_interval": "distsolve.recovery_interval",
    "distsolve._result.ClusterCountWarning": "distsolve.ClusterCountWarning",
    "distsolve._result.ConvergenceWarning": "distsolve.ConvergenceWarning",
    "distsolve._result.Iteration": "distsolve.Iteration",
    "distsolve._result.KKTResiduals": "distsolve.KKTResiduals",
    "distsolve._result.Result": "distsolve.Result",
    "distsolve._solve.solve": "distsolve.solve",
    "distsolve._stores.open_result": "distsolve.open_result",
    "distsolve._structured.graphical.estimator.JointGraphicalLasso": (
        "distsolve.JointGraphicalLasso"
    ),
    "distsolve._structured.kmeans.model.KMeansSDP": "distsolve.KMeansSDP",
    "distsolve._structured.regression.exclusive.ExclusiveLasso": "distsolve.ExclusiveLasso",
    "distsolve._structured.regression.exclusive.ExclusiveLogisticRegression": (
        "distsolve.ExclusiveLogisticRegression"
    ),
    "distsolve._structured.regression.model.RegressionPath": "distsolve.RegressionPath",
    "distsolve._structured.regression.sparse_group.SparseGroupLasso": "distsolve.SparseGroupLasso",
    "graphs.graph.Graph": "distsolve.Graph",
    "graphs.neighbors.knn_graph": "distsolve.knn_graph",
    "storage.errors.InputError": "distsolve.InputError",
    # Private names, whose entries must follow them when they move.
    "distsolve._estimators.network.Places": "distsolve._models.network_lasso.base.Places",
    "distsolve._estimators.network._FirstColumns": (
        "distsolve._models.network_lasso.base._FirstColumns"
    ),
    "distsolve._estimators.updating._Memory": "distsolve._models.evolving.base._Memory",
    "distsolve._path_result.PathStep": "distsolve._results.path.PathStep",
    "graphs.graph.adopt": "graphs.graph.adopt",
    "storage.chunks.StoredArray": "storage.arrays.chunks.StoredArray",
    "storage.joined.JoinedRows": "storage.arrays.joined.JoinedRows",
    "storage.points.Points": "storage.tables.source.Points",
    "storage.points._NpyFile": "storage.tables.source.NpyFile",
    "storage.raw.RawArray": "storage.arrays.raw.RawArray",
    "storage.scratch.Scratch": "storage.arrays.scratch.Scratch",
    "storage.scratch.StoredPiece": "storage.arrays.scratch.StoredPiece",
    "storage.variables.PackedArray": "storage.tables.variables.PackedArray",
    "storage.variables.TimeArray": "storage.tables.variables.TimeArray",
}

_MODULES = {old.rpartition(".")[0] for old, new in MOVED.items() if old != new}


def with_defaults(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's pickled state, with the constructor's default for each parameter it lacks."""
    import inspect

    defaults = {
        name: parameter.default
        # A user's subclass may leave parameters to its base's constructor.
        for base in reversed(cls.__mro__)
        if inspect.isfunction(constructor := vars(base).get("__init__"))
        for name, parameter in inspect.signature(constructor).parameters.items()
        if parameter.default is not parameter.empty and not hasattr(cls, name)
    }
    return defaults | state


def serve_old_names() -> None:
    """Install the import hook. It goes first, since some old modules still exist."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Finds the modules that names have left, and the packages above them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None or not any(f"{module}.".startswith(f"{name}.") for module in _MODULES):
            return None
        spec = PathFinder.find_spec(name, path, target)
        # A folder with only a stale __pycache__ in it is found too, but with no loader.
        if spec is None or spec.loader is None:
            spec = ModuleSpec(name, None, is_package=True)
        elif name not in _MODULES or target is not None:
            return None
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Gives a module its old names, and leaves the rest to the module's own loader, if any."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        spec.loader = self._own or self  # type: ignore[assignment]
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(_find_moved, spec.name)
        return module

    def exec_module(self, module: ModuleType) -> None:
        """A module that is gone has no code to run."""


def _find_moved(module: str, name: str) -> Any:
    old = f"{module}.{name}"
    if (new := MOVED.get(old, old)) == old:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, name = new.rpartition(".")
    return getattr(import_module(home), name)
