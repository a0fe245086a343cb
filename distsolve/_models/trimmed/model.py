"""The network trimmed lasso: a loss, with a limit on the number of edges whose ends differ."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from distsolve._models.clustering.model import Clustering
from distsolve._models.network_lasso.model import Regression
from distsolve._models.trimmed.solver import Settings, minimize_trimmed
from distsolve._solvers.model import Model, Samples
from distsolve._solvers.monitor import Monitor, Stage
from distsolve._solvers.problem import Problem
from storage.tables.points import Points

# For each node and each edge: two iterates set aside, their flags, and the keys of the selection.
BYTES_PER_COLUMN, BYTES_BESIDES = 16, 40


@dataclass(frozen=True, kw_only=True)
class Trimmed(Model):
    """What a trimmed model adds to its convex form."""

    settings: Settings
    edges_per_node: float
    reads_weights: ClassVar[bool] = False
    convex: ClassVar[bool] = False

    @property
    def parameters(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "name": self.name,
            "n_cuts": settings.n_cuts,
            "init": settings.init,
            "rho": settings.rho,
        }

    def node_bytes(self, points: Points, samples: Samples | None) -> float:
        each = BYTES_PER_COLUMN * self.columns(points, samples) + BYTES_BESIDES
        return super().node_bytes(points, samples) + (1 + self.edges_per_node) * each

    def resumes(self, stage: Stage | None) -> bool:
        return self.settings.owns(stage)

    def minimize(
        self, problem: Problem, gamma: float, method: str, monitor: Monitor, stage: Stage | None
    ) -> None:
        minimize_trimmed(problem, gamma, self.settings, monitor, stage)


@dataclass(frozen=True, kw_only=True)
class TrimmedCentroids(Trimmed, Clustering):
    name: ClassVar[str] = "trimmed clustering"


@dataclass(frozen=True, kw_only=True)
class TrimmedRegression(Trimmed, Regression):
    """`lipschitz` is for proximal ADMM, in the user's units."""

    lipschitz: float | None = None
    name: ClassVar[str] = "network trimmed lasso"

    @property
    def parameters(self) -> dict[str, Any]:
        own = {"ridge": self.ridge, "intercept": self.intercept}
        return super().parameters | own | {"proximal": self.lipschitz is not None}

    def minimize(
        self, problem: Problem, gamma: float, method: str, monitor: Monitor, stage: Stage | None
    ) -> None:
        scale = problem.blocks.derive(getattr, "loss").run(getattr, "scale")[0]
        rho, lipschitz = (value and value * scale for value in (self.settings.rho, self.lipschitz))
        settings = replace(self.settings, rho=rho, lipschitz=lipschitz)
        minimize_trimmed(problem, gamma, settings, monitor, stage)
