"""What a sweep over gamma returns."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._results.linkage import build_tree
from distsolve._results.result import Iteration, KKTResiduals, Result
from graphs.graph import Graph
from storage.arrays.lazy import loaded_if_small
from storage.errors import InputError


@dataclass(frozen=True, eq=False)
class PathStep:
    """A result with one centre for each cluster in place of one for each point.

    The three arrays may be lazy. The other fields are those of `Result`.
    """

    labels: Any = field(repr=False)
    centres: Any = field(repr=False)
    dual: Any = field(repr=False)
    n_clusters: int
    objective: float
    gap: float
    converged: bool
    kkt: KKTResiduals = field(repr=False)
    history: tuple[Iteration, ...] = field(repr=False)
    gamma: float
    norm: float
    tol: float
    method: str

    @classmethod
    def labels_of(cls, result: Result) -> "PathStep":
        """A record of the result's labels and certificate, with no centres and no dual."""
        shared = {item.name for item in fields(cls)} - {"centres", "dual"}
        return cls(centres=np.zeros((1, 1)), dual=None, **{n: getattr(result, n) for n in shared})

    def to_result(self, graph: Graph) -> Result:
        labels = np.array(self.labels, dtype=np.int64)
        shared = {item.name for item in fields(self)} - {"labels", "centres", "dual"}
        return Result(
            centroids=np.asarray(self.centres).take(labels, axis=0),
            labels=labels,
            dual=loaded_if_small(self.dual),
            graph=graph,
            **{name: getattr(self, name) for name in shared},
        )


@dataclass(frozen=True, eq=False, repr=False)
class ClusterPath:
    """Convex clusterings of the same points at a sequence of penalties.

    ``path[k]`` is the `Result` of step k, built when it is asked for. Its ``dual`` is None unless
    duals were kept. A path also has a length and can be iterated over.

    Attributes
    ----------
    gammas : (steps,) array
        Each step's penalty, in the order solved.
    n_clusters : (steps,) array
        Each step's number of clusters.
    objectives : (steps,) array
        Each step's objective.
    gaps : (steps,) array
        Each step's relative duality gap.
    converged : bool
        Whether every step reached the tolerance.
    graph : Graph
        The graph that every step was solved on.

    Examples
    --------
    >>> import distsolve
    >>> graph = distsolve.Graph([(0, 1), (1, 2)])
    >>> path = distsolve.solve_path([0.0, 1.0, 10.0], graph, [0.1, 2.0, 20.0])
    >>> path.n_clusters.tolist()
    [3, 2, 1]
    >>> path[1].labels.tolist()
    [0, 0, 1]
    """

    graph: Graph
    _steps: Sequence[PathStep]
    # Whatever must live for lazy steps to stay readable.
    _scratch: object = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_steps", tuple(self._steps))

    @property
    def gammas(self) -> NDArray[np.float64]:
        return np.array([step.gamma for step in self._steps], dtype=np.float64)

    @property
    def n_clusters(self) -> NDArray[np.int64]:
        return np.array([step.n_clusters for step in self._steps], dtype=np.int64)

    @property
    def objectives(self) -> NDArray[np.float64]:
        return np.array([step.objective for step in self._steps], dtype=np.float64)

    @property
    def gaps(self) -> NDArray[np.float64]:
        return np.array([step.gap for step in self._steps], dtype=np.float64)

    @property
    def converged(self) -> bool:
        return all(step.converged for step in self._steps)

    def linkage(self) -> NDArray[np.float64]:
        """Return the path as a tree, for `scipy.cluster.hierarchy`.

        Clusters can split as gamma grows, so two points join at the least gamma of the path from
        which they share a cluster at every later step. Cutting the tree at a step's gamma gives
        that step's clusters, divided wherever a later step splits them.

        Clusters that the largest gamma leaves apart join at twice that gamma, or at 1 if it is 0.
        Merges at one height form a balanced subtree, whose shape says nothing about the data.

        Returns
        -------
        (n - 1, 4) array
            SciPy's linkage matrix: the two nodes merged, gamma, and the number of points.

        Examples
        --------
        >>> import distsolve
        >>> from scipy.cluster.hierarchy import fcluster
        >>> graph = distsolve.Graph([(0, 1), (1, 2)])
        >>> path = distsolve.solve_path([0.0, 1.0, 10.0], graph, [0.1, 2.0, 20.0])
        >>> path.linkage().tolist()
        [[0.0, 1.0, 2.0, 2.0], [3.0, 2.0, 20.0, 3.0]]
        >>> fcluster(path.linkage(), 2.0, "distance").tolist()
        [1, 1, 2]
        """
        if np.isnan(self.gaps).any():
            raise InputError("a path over n_cuts has one gamma at every step, so it makes no tree")
        return build_tree(self._steps, self.graph.n_nodes).linkage()

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, k: int) -> Result:
        if not -len(self) <= operator.index(k) < len(self):
            raise IndexError(f"there is no step {k} in a path of {len(self)} steps")
        return self._steps[k].to_result(self.graph)

    def __iter__(self) -> Iterator[Result]:
        return (step.to_result(self.graph) for step in self._steps)

    def __repr__(self) -> str:
        return f"ClusterPath(steps={len(self)}, converged={self.converged})"
