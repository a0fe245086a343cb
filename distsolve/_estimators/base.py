"""What estimators share: where they run, and how they read their data and any graph."""

import os
import warnings
from typing import Any, Self

import numpy as np
import zarr
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import validate_data

from distsolve._results.result import Result
from distsolve._runtime.arguments import check_graph
from distsolve._runtime.options import Options
from graphs.graph import Graph
from storage.arrays.lazy import LazyRows
from storage.arrays.runs import point_runs
from storage.errors import InputError
from storage.legacy import with_defaults
from storage.tables.points import Points, open_points

# Those of an estimator's parameters that are options of a solve.
OPTIONS = (
    "norm",
    "tol",
    "max_iter",
    "client",
    "memory_limit",
    "scratch",
    "out",
    "resume",
    "overwrite",
    "callback",
    "n_blocks",
    "checkpoint_every",
)
# Parameters that belong to the running process. A client cannot be copied or pickled. Nor can many
# callbacks, and a copy of one would report to an object that its owner never sees.
PROCESS_BOUND = ("client", "callback")


class ClientHolder(BaseEstimator):
    """Clones share the client and the callback, and pickles drop them."""

    def __sklearn_clone__(self) -> Self:
        parameters = self.get_params(deep=False)
        shared = {name: parameters.pop(name) for name in PROCESS_BOUND if name in parameters}
        copied = {name: clone(value, safe=False) for name, value in parameters.items()}
        twin = type(self)(**copied, **shared)
        if hasattr(self, "_metadata_request"):
            twin._metadata_request = clone(self._metadata_request, safe=False)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | {name: None for name in PROCESS_BOUND if name in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_defaults(type(self), state))


class TableReader(ClientHolder):
    def _options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in OPTIONS if hasattr(self, name)})

    def _read(self, X: Any, reset: bool) -> Points:
        """X's rows, left on disk if that is where they are. `reset` is for fitting."""
        options = self._options()
        if not (is_stored(X) or hasattr(X, "columns")):
            # Missing values pass, so that the reader can name their row and column.
            checks = {"dtype": np.float64, "ensure_all_finite": False, "copy": reset}
            masked = np.ma.is_masked(X)
            return open_points(X if masked else validate_data(self, X, reset=reset, **checks))

        where = {"memory_limit": options.limit, "scratch": options.scratch}
        names = None if reset else getattr(self, "feature_names_in_", None)
        named = names is not None and (hasattr(X, "columns") or isinstance(X, str | os.PathLike))
        points = open_points(X, columns=list(names) if named else None, **where)  # type: ignore[arg-type]
        if reset:
            self._note_columns(points, X)
        elif points.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {points.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return points

    def _note_columns(self, points: Points, X: Any) -> None:
        self.n_features_in_ = points.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        # As in scikit-learn, a frame's columns have names only if those are text.
        if points.columns and all(isinstance(name, str) for name in getattr(X, "columns", ())):
            self.feature_names_in_ = np.array(points.columns, dtype=object)
        # Whoever opened the table has said so already.
        if points.left_out and not isinstance(X, Points):
            reasons = ", ".join(f"{name} ({why})" for name, why in points.left_out.items())
            warnings.warn(f"left out of the features: {reasons}", UserWarning, stacklevel=4)


class GraphEstimator(TableReader):
    def _keep_result(self, result: Result) -> None:
        self.result_, self.graph_ = result, result.graph
        self.labels_, self.n_clusters_ = np.asarray(result.labels), result.n_clusters
        self.gamma_, self.objective_, self.gap_ = result.gamma, result.objective, result.gap
        self.converged_ = result.converged
        self.n_iter_ = max(sum(line.steps for line in result.history), 1)


def named_table(source: Any, name: str, options: Options) -> Points:
    """A table whose faults are reported under the name of its argument."""
    try:
        table = open_points(source, memory_limit=options.limit, scratch=options.scratch)
        for run in point_runs(table):
            table[run]
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix('points: ')}") from None
    return table


def kept_table(source: Any, name: str, options: Options) -> Points:
    """A table for a model to keep: copied if it is in memory, where its owner may change it."""
    table = named_table(source, name, options)
    return table if is_stored(source) else open_points(np.array(table.read_all()))


def is_stored(value: Any) -> bool:
    """Whether it should be read a run of rows at a time, if at all."""
    kinds = str | os.PathLike | zarr.Array | zarr.Group | LazyRows | Points
    return isinstance(value, kinds) or getattr(value, "chunks", None) is not None


def is_graph(value: Any) -> bool:
    return isinstance(value, Graph) or sparse.issparse(value)


def chosen_graph(y: Any, graph: Any, n: int) -> Any:
    """scikit-learn keeps the second place of `fit` for y, and a graph is welcome there too."""
    if graph is not None or y is None:
        return graph
    if is_graph(y) or isinstance(y, str | os.PathLike):
        return y
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    if len(shape) != 2 or shape[1] == 1:
        return None
    # Targets have a row for each point. So has a square matrix, which `Graph` then explains.
    if shape[0] != n or shape[1] == n:
        return y
    # So have the edges of a ring. Unlike two indicators or measurements, they name many rows.
    pairs = np.asarray(y)
    if shape[1] != 2 or pairs.dtype.kind not in "iuf":
        return None
    return y if np.isin(pairs, np.arange(n)).all() and pairs.max() > 1 else None


def given_graph(graph: Any, n: int, options: Options) -> Graph:
    """A `Graph` from whatever makes one. Of two entries for a pair, the larger holds."""
    if sparse.issparse(graph) and graph.shape == (n, n):
        matrix = sparse.csr_array(graph)
        # The maximum would hide a bad weight, which `Graph` names.
        sound = np.isfinite(matrix.data).all() and (matrix.data >= 0).all()
        graph = matrix.maximum(matrix.T) if sound else matrix
    if not isinstance(graph, Graph):
        graph = Graph(graph, n_nodes=n, memory_limit=options.limit, scratch=options.scratch)
    check_graph(graph, n)
    return graph
