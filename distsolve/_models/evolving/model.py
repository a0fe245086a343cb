"""Clustering or ridge regression with a regularised dual, which a change of the data moves less."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distsolve._kernels.penalties import Norm
from distsolve._kernels.vectors import Doubles
from distsolve._models.evolving.loss import Insensitive
from distsolve._models.evolving.solver import RegularisedProblem, minimize_regularised
from distsolve._models.network_lasso.loss import LinearModels
from distsolve._parallel.objects import Distributed
from distsolve._parallel.subdomain import Subdomain
from distsolve._solvers.block import Block
from distsolve._solvers.losses import Curvature, Loss
from distsolve._solvers.model import BlockData, Model, Samples, SampleSummary
from distsolve._solvers.monitor import Monitor, Stage
from distsolve._solvers.problem import Problem
from distsolve._solvers.units import Units
from storage.tables.points import Points

# The shift and ADMM's copy with their programs, the Jacobian, and NumPy's temporary arrays.
ARRAYS_ON_NODES = 12
# A regression's Hessian, its Schur complement, and the forms of that which a level takes.
MATRICES_ON_NODES = 4


@dataclass(frozen=True)
class Regularised(Model):
    """The `plain` model, whose loss must be quadratic, with β ‖vec BᵀZ‖_s added to its dual."""

    plain: Model
    beta: float
    s: float
    name: ClassVar[str] = "regularised dual"

    @property
    def reads_points(self) -> bool:  # type: ignore[override]
        return self.plain.reads_points

    @property
    def parameters(self) -> dict[str, Any]:
        plain = self.plain.parameters or {}
        return plain | {"name": f"evolving {self.plain.name}", "beta": self.beta, "s": self.s}

    @property
    def curvature(self) -> Curvature:
        return Curvature(isotropic=False, constant=False)

    def columns(self, points: Points, samples: Samples | None) -> int:
        return self.plain.columns(points, samples)

    def node_bytes(self, points: Points, samples: Samples | None) -> float:
        d = self.columns(points, samples)
        matrices = 0 if self.plain.curvature.isotropic else MATRICES_ON_NODES
        return self.plain.node_bytes(points, samples) + 8.0 * d * (ARRAYS_ON_NODES + matrices * d)

    def units(self, box: Doubles, mean_mass: float, samples: SampleSummary | None) -> Units:
        return self.plain.units(box, mean_mass, samples)

    def loss(self, subdomain: Subdomain, data: BlockData, units: Units) -> Loss:
        plain, hessians = self.plain.loss(subdomain, data, units), np.ones((1, 1, 1))
        if isinstance(plain, LinearModels):
            hessians = plain.design.hessians(plain.scale, plain.ridges)
        elif (plain.masses != 1).any():
            hessians = plain.masses.repeat(len(units.origin))[:, None, None]
        return Insensitive(subdomain, plain, hessians, len(units.origin), self.beta / units.length)

    def problem(self, blocks: Distributed[Block], norm: Norm, columns: int) -> Problem:
        return RegularisedProblem.around(super().problem(blocks, norm, columns), self.s)

    def minimize(
        self, problem: Problem, gamma: float, method: str, monitor: Monitor, stage: Stage | None
    ) -> None:
        assert isinstance(problem, RegularisedProblem)
        minimize_regularised(problem, gamma, monitor, stage)
