"""What the user asked a clustering for, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from distsolve._runtime.arguments import check_count, check_gamma
from graphs.neighbors.metrics import EUCLIDEAN, Metric
from storage.errors import InputError

TREE, CUT, PLAIN = SEARCHES = "tree", "cut", "plain"


@dataclass(frozen=True)
class Request:
    """What the user asked for: a penalty, a number of clusters, or neither.

    `own_graph` says that the graph was not given, but is the points' own. `neighbors` has the
    arguments of `knn_graph` that say which. `search` includes what `learn_weights` says.
    """

    gamma: float | None = None
    n_clusters: int | None = None
    min_cluster_size: int = 1
    learn_weights: bool | None = None
    random_state: Any = 0
    search: str | None = None
    own_graph: bool = False
    neighbors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.gamma is not None and self.n_clusters is not None:
            raise InputError("give gamma or n_clusters, not both: each decides the other")
        if self.gamma is not None:
            object.__setattr__(self, "gamma", check_gamma(self.gamma))
        if self.n_clusters is not None:
            object.__setattr__(self, "n_clusters", check_count("n_clusters", self.n_clusters))
        size = check_count("min_cluster_size", self.min_cluster_size)
        object.__setattr__(self, "min_cluster_size", size)
        if not isinstance(self.learn_weights, bool | np.bool_ | None):
            raise InputError(
                f"learn_weights must be True, False or None, not {self.learn_weights!r}"
            )
        if self.learn_weights and self.gamma is not None:
            raise InputError(
                "give gamma or learn_weights, not both: learned weights bring their own"
            )
        if self.search is not None and not (
            isinstance(self.search, str) and self.search in SEARCHES
        ):
            raise InputError(f"search must be 'tree', 'cut', 'plain' or None, not {self.search!r}")
        if self.learn_weights is not None:
            meant = CUT if self.learn_weights else PLAIN
            if self.search not in (None, meant):
                raise InputError(
                    f"learn_weights={self.learn_weights} means search={meant!r}, so it cannot go "
                    f"with search={self.search!r}"
                )
            object.__setattr__(self, "search", meant)
        if self.search in (TREE, CUT) and self.gamma is not None:
            raise InputError(
                f"give gamma or search={self.search!r}, not both: that search brings its own"
            )
        object.__setattr__(self, "random_state", _seed(self.random_state))

    @property
    def metric(self) -> Metric:
        return self.neighbors.get("metric", EUCLIDEAN)

    def identity(self) -> dict[str, Any]:
        """What a resumed job must match. With only a γ, that is the same as for `solve`."""
        names = "gamma", "n_clusters", "min_cluster_size"
        return {n: getattr(self, n) for n in names if getattr(self, n) != getattr(Request, n)}


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    if isinstance(random_state, bool) or not isinstance(random_state, Integral) or random_state < 0:
        raise InputError(
            "random_state must be a whole number that is not negative, a NumPy generator or None, "
            f"not {random_state!r}"
        )
    return int(random_state)
