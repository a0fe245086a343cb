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
from distsolve._solvers.losses import Loss, SquaredDistance
from distsolve._solvers.model import BlockData, Model
from distsolve._solvers.monitor import Pause
from distsolve._solvers.problem import Contraction, Problem
from distsolve._solvers.units import Units


@dataclass(frozen=True)
class Clustering(Model):
    name: ClassVar[str] = "convex clustering"

    @property
    def parameters(self) -> dict[str, Any] | None:
        """A store that names no model is of this one."""
        return None

    def loss(self, subdomain: Subdomain, data: BlockData, units: Units) -> Loss:
        return SquaredDistance(subdomain.keep(data.points), subdomain.keep(data.masses))

    def problem(self, blocks: Distributed[Block], norm: Norm, columns: int) -> Problem:
        return replace(ClusteringProblem.of(blocks, norm, columns, self.curvature), suits_admm=True)

    def gamma_grid(self, problem: Problem, n_steps: int, pause: Pause) -> Doubles:
        return clustering_grid(problem, n_steps, pause)


class ClusteringProblem(Problem):
    @property
    def start_minimizes_loss(self) -> bool:
        return True

    def contract(self) -> Contraction | None:
        return Contracted(self)
