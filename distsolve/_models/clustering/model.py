"""Convex clustering: ½ Σ s_i ‖x_i − a_i‖² + γ Σ w_ij ‖x_i − x_j‖.

This is problem (P) of Sun, Toh and Yuan, "Convex clustering: model, theoretical guarantee
and efficient algorithm" (2021), with a weight s_i for each point.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import Doubles
from distsolve._models.clustering.contraction import Contracted
from distsolve._models.clustering.grid import clustering_grid
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain
from distsolve._solvers.block import Block
from distsolve._solvers.certificate import Certificate
from distsolve._solvers.flat import distance_loss
from distsolve._solvers.losses import Loss
from distsolve._solvers.model import BlockData, Model, Samples
from distsolve._solvers.monitor import Pause
from distsolve._solvers.problem import ROUNDED_FIT, Contraction, Problem
from distsolve._solvers.units import Units
from storage.tables.points import Points

# The weights, Newton's diagonal with its inverse, and NumPy's temporary arrays.
FLAT_ARRAYS = 6


@dataclass(frozen=True)
class Clustering(Model):
    """Any samples are each entry's share of its row's weight."""

    name: ClassVar[str] = "convex clustering"

    @property
    def parameters(self) -> dict[str, Any] | None:
        """A store that names no model is of this one."""
        return None

    def loss(self, subdomain: Subdomain, data: BlockData, units: Units) -> Loss:
        return distance_loss(
            subdomain, data, units, self.flat, data.table if len(data.table) else 1.0
        )

    def node_bytes(self, points: Points, samples: Samples | None) -> float:
        return 8.0 * FLAT_ARRAYS * points.shape[1] if self.flat else 0.0

    def problem(self, blocks: Distributed[Block], norm: Norm, columns: int) -> Problem:
        kind = FlatProblem if self.flat else ClusteringProblem
        return replace(kind.of(blocks, norm, columns, self.curvature), suits_admm=not self.flat)

    def gamma_grid(self, problem: Problem, n_steps: int, pause: Pause) -> Doubles:
        return clustering_grid(problem, n_steps, pause)


class ClusteringProblem(Problem):
    @property
    def start_minimizes_loss(self) -> bool:
        return True

    def contract(self) -> Contraction | None:
        return Contracted(self)


class FlatProblem(ClusteringProblem):
    """ADMM bounds each row's weights by their greatest. Newton's method takes them as they are."""

    @property
    def newton_is_isotropic(self) -> bool:
        return False

    def contract(self) -> Contraction | None:
        return None

    def certify(self, tol: float = 0.0) -> Certificate:
        """Holes may let the centroids fit all else. Then only the bound 0 is near enough."""
        found, floor = super().certify(tol), ROUNDED_FIT * self.n_nodes
        if found.objective > tol * floor:
            return found
        exact = replace(found, stationarity=0.0, complementarity=0.0)
        return replace(exact, flatness=found.objective, floor=floor)
