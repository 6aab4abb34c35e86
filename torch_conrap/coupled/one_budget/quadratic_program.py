"""A flat batch of coupled problems with an equality budget, and the steps that all methods build on."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled import gradient_steps, matrices
from torch_conrap.coupled.matrices import BlockSolver, Matrix, dot
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import plain_statement
from torch_conrap.terms import Quadratic

_GRADIENT_STEPS = 12


class QuadraticProgram(NamedTuple):
    """Vectors have shape ``(problems, n)``, and the budget ``(problems, 1)``. Zero weights and budget leave the box."""

    matrix: Matrix
    linear: Tensor
    weights: Tensor
    budget: Tensor
    lower: Tensor
    upper: Tensor

    def take(self, rows: Tensor | slice) -> "QuadraticProgram":
        """Return some of the problems."""
        return QuadraticProgram(matrices.take(self.matrix, rows), *(field[rows] for field in self[1:]))

    def without_budget(self) -> "QuadraticProgram":
        """Return the problems on the box alone."""
        return self._replace(weights=torch.zeros_like(self.weights), budget=torch.zeros_like(self.budget))

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of the objective."""
        return self.matrix.times(x) + self.linear

    def separable(self, curvature: Tensor, linear: Tensor) -> Answer:
        """Minimise a separable quadratic over the feasible set."""
        # The budget is known to be feasible, so whatever it misses the box's range by is rounding.
        statement = plain_statement(Quadratic, linear.dtype, resolution=1.0)
        operands: dict[str, Operand] = dict.fromkeys(statement.names)
        operands |= {"objective.curvature": curvature, "objective.linear": linear, "usage.linear": self.weights}
        operands |= {"lower": self.lower, "upper": self.upper, "budget": self.budget}
        return dispatch.run(Problem(statement, operands)).answer

    def project(self, point: Tensor, metric: Tensor) -> Tensor:
        """Return the feasible point nearest to ``point`` in a diagonal metric."""
        return self.separable(metric, -metric * point).x

    def by_gradient_steps(self) -> tuple[Tensor, int]:
        """Return a feasible point whose bounds are mostly those of the optimum, and the number of steps taken."""

        def separable(curvature: Tensor, linear: Tensor) -> Tensor:
            return self.separable(curvature, self.linear + linear).x

        metric, origin = self.matrix.diagonal(), torch.zeros_like(self.linear)
        return gradient_steps.approach(self.matrix, metric, separable, origin, _GRADIENT_STEPS), _GRADIENT_STEPS

    def steepest_descent(self, gradient: Tensor, metric: Tensor, at_lower: Tensor, at_upper: Tensor) -> Answer:
        """Return the best direction that keeps the budget and leaves no held bound outwards.

        It is 0 exactly at the optimum, and its multiplier fits the KKT conditions best in the least-squares sense.
        """
        zero = torch.zeros_like(gradient)
        lower, upper = torch.where(at_lower, zero, -inf), torch.where(at_upper, zero, inf)
        return self._replace(budget=zero[:, :1], lower=lower, upper=upper).separable(metric, gradient)


class FreeSystem:
    """The system ``P v + nu * weights = load`` on the free set, ``v = 0`` off it, and ``weights . v = demand``."""

    def __init__(self, matrix: Matrix, weights: Tensor, free: Tensor) -> None:
        self.matrix, self.weights = matrix, weights
        self._inverse_times: BlockSolver = matrix.block_solver(free)
        self._response = self._inverse_times(weights.unsqueeze(-1)).squeeze(-1)
        self._slope = dot(weights, self._response)

    def velocity_and_nu(self, load: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``v`` and ``nu``. Where no free entry has a weight, ``nu`` is 0."""
        v, nu = self._estimate(load, demand)
        # A second solve for the residual restores the digits that a badly conditioned P costs.
        more_v, more_nu = self._estimate(load - self.matrix.times(v) - nu * self.weights, demand - dot(self.weights, v))
        return v + more_v, nu + more_nu

    def _estimate(self, load: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        v, binds = self._inverse_times(load.unsqueeze(-1)).squeeze(-1), self._slope > 0
        nu = torch.where(binds, dot(self.weights, v) - demand, 0.0) / torch.where(binds, self._slope, 1.0)
        return v - nu * self._response, nu
