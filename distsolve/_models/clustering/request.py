"""What the user asked a clustering for, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from distsolve._runtime.arguments import check_count, check_gamma
from graphs.neighbors.metrics import EUCLIDEAN, Metric
from storage.errors import InputError


@dataclass(frozen=True)
class Request:
    """What the user asked for: a penalty, a number of clusters, or neither.

    `own_graph` says that the graph was not given, but is the points' own in this `metric`.
    """

    gamma: float | None = None
    n_clusters: int | None = None
    min_cluster_size: int = 1
    learn_weights: bool | None = None
    random_state: Any = 0
    own_graph: bool = False
    metric: Metric = EUCLIDEAN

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
        object.__setattr__(self, "random_state", _seed(self.random_state))

    def identity(self, learned: bool) -> dict[str, Any]:
        """What a resumed job must match. With only a γ, that is the same as for `solve`."""
        names = "gamma", "n_clusters", "min_cluster_size"
        asked = {n: getattr(self, n) for n in names if getattr(self, n) != getattr(Request, n)}
        return (
            asked | {"learn_weights": True, "random_state": self.random_state} if learned else asked
        )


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
