"""Solving the KKT system for the cotangents, to rounding. It may be singular, and may then have no solution."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import batches, tolerances
from torch_conrap.coupled.backward import tasks
from torch_conrap.coupled.kkt import exact, parts, schur
from torch_conrap.coupled.kkt.system import Pair, System
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.tolerances import REGULARISATION, SHARE_OF_LARGEST
from torch_conrap.graph.elementwise import tiny
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Quadratic

_REFINEMENTS = 8


def solution(system: System, right: Pair, operator: tasks.Minimiser) -> Pair:
    """Solve, differentiably."""
    program = system.program
    has_score = bool(program.entries.objective_traits.score)
    is_steep = program.coupling.method == tasks.STEEP_SYSTEM or has_score or not program.is_piecewise_quadratic
    if not torch.is_grad_enabled() and pytorch_state.is_plain_eager(system.compliance, *right):
        return _Adjoint.of(system, right, is_steep=is_steep).solution()
    free = system.compliance > 0
    is_curved = free & (system.compliance < inf)
    # The floor keeps the derivative of the reciprocal finite.
    curvature = is_curved / torch.where(is_curved, system.compliance.clamp(min=tiny(right.rows) ** 0.5), 1.0)
    objective = Quadratic(curvature, -torch.where(free, right.entries, 0.0))
    room = torch.where(free, inf, torch.zeros_like(curvature))
    ends = [torch.where(system.binds, right.rows, end) for end in (-inf, inf)]
    method = tasks.STEEP_SYSTEM if is_steep else tasks.SYSTEM
    found = operator(tasks.linearised(program, method, objective, system.jacobian, (-room, room), ends))
    return Pair(found.x, found.multiplier[:, 1:])


def answer_of(program: Program) -> Answer:
    """Solve a system that ``solution`` has stated."""
    entries = program.entries
    low, high = program.ends()
    curvature, linear = entries.objective.parameters().values()
    compliance = torch.where(entries.floor < entries.ceiling, 1 / curvature, 0.0).expand(program.problem.shape)
    system = System(program, program.jacobian(compliance), compliance, low == high)
    v, nu = _Adjoint.of(system, Pair(-linear, low), is_steep=program.coupling.method == tasks.STEEP_SYSTEM).solution()
    optimal = torch.zeros_like(v[:, :1], dtype=torch.int64)
    return Answer(v, program.with_budget_slot(nu), optimal, optimal)


class _Found(NamedTuple):
    solution: Pair
    is_exact: Tensor


class _Adjoint(NamedTuple):
    system: System
    right: Pair
    is_steep: bool

    @staticmethod
    def of(system: System, right: Pair, *, is_steep: bool) -> "_Adjoint":
        is_finite = right.entries.sum().isfinite()  # otherwise what is not free must not count
        of_entries = (
            right.entries.expand_as(system.compliance) if is_finite else right.entries.where(system.compliance > 0, 0.0)
        )
        return _Adjoint(system, Pair(of_entries, torch.where(system.binds, right.rows, 0.0)), is_steep)

    @property
    def length(self) -> int:
        return self.system.program.length

    def take(self, rows: Tensor) -> "_Adjoint":
        return _Adjoint(self.system.take(rows), Pair(*(value[rows] for value in self.right)), self.is_steep)

    def solution(self) -> Pair:
        program = self.system.program
        if parts.applies(program):
            return parts.Parts(self.system).solve(self.right)
        if program.is_small() or not schur.applies(program):
            return _exactly(self, None).solution
        found = _by_complement(self)
        # An entry with next to no curvature, such as cash, can drown the Schur complement.
        return batches.on_some(~found.is_exact, _exactly, self, found).solution

    def regularised(self) -> tuple[System, Tensor]:
        """Return the system with a share of its own scale added, and the compliance whose rounding is harmless."""
        system = self.system
        matrix = self.system.program.matrix
        if self.is_steep and matrix is None and largest(system.compliance).isfinite().all():
            return system, system.compliance
        free = system.compliance > 0
        of_matrix = 0.0 if matrix is None else matrix.diagonal()
        diagonal = torch.where(free, 1 / system.compliance + of_matrix, 0.0)
        usual = -largest(torch.where(diagonal > 0, -diagonal, -inf)) if self.is_steep else largest(diagonal)
        usual = torch.where((usual > 0) & (usual < inf), usual, 1.0)
        added = REGULARISATION * torch.where(diagonal <= REGULARISATION * usual, usual, of_matrix)
        return system.regularised(added), free / diagonal.clamp(min=usual)


def _exactly(adjoint: _Adjoint, _: _Found | None) -> _Found:
    found = _Found(*exact.solve(adjoint.system, adjoint.right))
    return batches.on_some(~found.is_exact, _in_least_squares, adjoint, found)


def _in_least_squares(adjoint: _Adjoint, found: _Found) -> _Found:
    """Solve without the part of the right-hand side that lies along a tie, so that tied entries move alike."""
    system = adjoint.regularised()[0]
    if system is adjoint.system:
        return found
    right = adjoint.right
    # That part is what only the regularisation resists.
    unmet = adjoint.system.residual(right, exact.solve(system, right)[0])
    return _Found(*exact.solve(system, right.plus(unmet, -1.0)))


def _by_complement(adjoint: _Adjoint) -> _Found:
    """Factor the regularised system, and refine until the residual is rounding."""
    system = adjoint.system
    right = adjoint.right
    matrix = adjoint.system.program.matrix
    rates = system.jacobian.absolute()
    regularised, harmless = adjoint.regularised()
    factorisation = schur.Schur(regularised, torch.zeros_like(right.rows), drops_dependent=True)
    solve = factorisation.solve
    weak_pivots = factorisation.complement.weak_pivots
    # All rows and all columns of a plan have one total, which accounts for one weak pivot.
    gauge = system.binds.all(-1) & system.program.is_plan
    if regularised is system and weak_pivots is not None and (weak_pivots <= gauge).all() and not right.rows.any():
        return _Found(solve(right), weak_pivots.unsqueeze(-1) >= 0)
    tolerance = tolerances.of_gradients(system.program.problem.statement)
    noise = right.entries.abs().mul_(harmless)
    is_lost = ~noise.sum(-1, keepdim=True).isfinite()

    def is_exact(found: Pair) -> Tensor:
        of_rows = torch.where(system.binds, right.rows - system.jacobian.times(found.entries), 0.0)
        row_sizes = rates.times(found.entries.abs().add_(noise)) + right.rows.abs()
        holds = (of_rows.abs() <= tolerance * row_sizes).all(-1, keepdim=True)
        if regularised is not system:  # otherwise v is exact for the nu at hand
            size = found.entries.abs()
            sizes = (
                right.entries.abs() * (system.compliance > 0)
                + rates.transposed(found.rows.abs())
                + size * system.curvature()
            )
            if matrix is not None:  # a bound on `|P| |v|` that needs no pass over the matrix
                roots = matrix.diagonal().abs().sqrt()
                sizes = sizes + roots * dot(roots, size)
            allowed = tolerance * (sizes + SHARE_OF_LARGEST * largest(sizes))
            holds &= (system.residual(right, found).entries.abs() <= allowed).all(-1, keepdim=True)
        return holds | is_lost

    found = solve(right)
    for refinements in range(_REFINEMENTS):
        if (refinements or matrix is None) and (has_converged := is_exact(found)).all():
            return _Found(found, has_converged)
        found = found.plus(solve(system.residual(right, found)))
    return _Found(found, is_exact(found))
