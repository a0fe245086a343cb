"""Results and paths, to and from their zarr stores."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import zarr

from distsolve._path_result import ClusterPath, PathStep, loaded_if_small
from distsolve._result import Iteration, KKTResiduals, Result
from graphs.graph import Graph
from storage import results
from storage.chunks import StoredArray, member_array
from storage.edges import read_edges, write_edge_arrays
from storage.staging import PathLike

Record = TypeVar("Record", Iteration, KKTResiduals)


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise InputError unless a store can be written at `path`, and none of `inputs` is in it."""
    results.check_store_destination(path, overwrite, inputs)


def save_result(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result store. If this fails, whatever was at `path` is left as it was."""
    with results.staged_store(path, overwrite) as folder:
        write_edge_arrays(folder, result.graph.edges, result.graph.weights)
        results.write_arrays(
            folder, centroids=result.centroids, labels=result.labels, dual=result.dual
        )
        attributes = _attributes(result, result.graph)
        results.seal(folder, results.RESULT, {"n_nodes": result.graph.n_nodes, **attributes})


@dataclass(frozen=True)
class PathWriter:
    """Writes steps as they come, and remembers none of their arrays."""

    folder: Path
    graph: Graph
    written: list[PathStep] = field(default_factory=list)

    def append(self, step: PathStep) -> None:
        results.write_step(
            self.folder,
            len(self.written),
            _attributes(step, self.graph),
            labels=step.labels,
            centres=step.centres,
            dual=step.dual,
        )
        self.written.append(replace(step, labels=None, centres=None, dual=None))


@contextmanager
def path_writer(path: PathLike, graph: Graph, *, overwrite: bool = False) -> Iterator[PathWriter]:
    """Write a path store step by step. It appears at `path` only on a clean exit."""
    with results.staged_store(path, overwrite) as folder:
        write_edge_arrays(folder, graph.edges, graph.weights)
        writer = PathWriter(folder, graph)
        yield writer
        summary = ClusterPath(graph, writer.written)
        results.write_arrays(
            folder,
            gammas=summary.gammas,
            n_clusters=summary.n_clusters,
            objectives=summary.objectives,
            gaps=summary.gaps,
        )
        attributes = {
            "n_nodes": graph.n_nodes,
            "n_steps": len(summary),
            "parameters": {"graph": graph.parameters},
            "certificate": {"converged": summary.converged},
        }
        results.seal(folder, results.PATH, attributes)


def open_result(path: PathLike) -> Result | ClusterPath:
    """Open a store that `solve`, `solve_path` or the command line wrote.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Result or ClusterPath
        Whichever the store holds. A path's steps are read when they are indexed. A result's
        arrays of 256 MB or more stay on disk: slice them, or pass them to `numpy.asarray`.

    Raises
    ------
    InputError
        If there is no such store, it is damaged, or a newer version of distsolve wrote it.

    Examples
    --------
    >>> import tempfile
    >>> import distsolve
    >>> graph = distsolve.Graph([(0, 1), (1, 2)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = distsolve.solve([0.0, 1.0, 10.0], graph, 2.0, out=f"{folder}/result.zarr")
    ...     distsolve.open_result(f"{folder}/result.zarr").labels.tolist()
    [0, 0, 1]
    """
    with results.reading_store(path) as root:
        attributes: Mapping[str, Any] = root.attrs
        member_array(root, "weights")  # Optional in an edge list, but not here.
        graph = Graph(*read_edges(path), parameters=attributes["parameters"]["graph"])
        if attributes["kind"] == results.PATH:
            return ClusterPath(graph, read_steps(root))
        return Result(
            centroids=loaded_if_small(member_array(root, "centroids")),
            labels=loaded_if_small(member_array(root, "labels")),
            dual=loaded_if_small(_dual(root)),
            graph=graph,
            **read_fields(root),
        )


def read_steps(root: zarr.Group) -> list[PathStep]:
    """The steps of a path store, with their arrays left on disk."""
    return [
        PathStep(
            member_array(step, "labels"),
            member_array(step, "centres"),
            _dual(step),
            **read_fields(step),
        )
        for step in results.step_groups(root)
    ]


def read_fields(group: zarr.Group) -> dict[str, Any]:
    """The arguments of `Result` and `PathStep` that `_attributes` recorded."""
    attributes: Mapping[str, Any] = group.attrs
    parameters, certificate = attributes["parameters"], attributes["certificate"]
    return {
        **{name: float(parameters[name]) for name in ("gamma", "norm", "tol")},
        **{name: float(certificate[name]) for name in ("objective", "gap")},
        "method": parameters["method"],
        "n_clusters": certificate["n_clusters"],
        "converged": certificate["converged"],
        "kkt": _record(KKTResiduals, certificate["kkt"]),
        "history": tuple(_record(Iteration, line) for line in attributes["history"]),
    }


def _attributes(solved: Result | PathStep, graph: Graph) -> dict[str, Any]:
    return {
        "parameters": {
            "gamma": solved.gamma,
            "norm": solved.norm,
            "tol": solved.tol,
            "method": solved.method,
            "graph": graph.parameters,
        },
        "certificate": {
            "n_clusters": solved.n_clusters,
            "objective": solved.objective,
            "gap": solved.gap,
            "converged": solved.converged,
            "kkt": asdict(solved.kkt),
        },
        "history": [asdict(line) for line in solved.history],
        "has_dual": solved.dual is not None,
    }


def _record(cls: type[Record], values: Mapping[str, Any]) -> Record:
    # `float` reads the strings that stand for non-finite numbers.
    arguments: dict[str, Any] = {
        item.name: float(values[item.name]) if item.type is float else values[item.name]
        for item in fields(cls)
        if item.name in values
    }
    return cls(**arguments)


def _dual(group: zarr.Group) -> StoredArray | None:
    return member_array(group, "dual") if group.attrs["has_dual"] else None
