"""The backward rule of a coupled problem. It is that of one budget, with a ``nu`` for each row that binds."""

from collections.abc import Collection, Mapping
from functools import cached_property
from math import nan, prod

import torch
from torch import Tensor

from torch_conrap.coupled import batches, patterns
from torch_conrap.coupled.lagrangian import Lagrangian
from torch_conrap.coupled.matrices import outer_product
from torch_conrap.coupled.patterns import Rows
from torch_conrap.coupled.program import BUDGET, Limit, Program, may_hold
from torch_conrap.coupled.row_kernel import RowKernel
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import Cotangents
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import has_own_axis
from torch_conrap.problem.problem import Answer, Problem, widened
from torch_conrap.problem.statement import BOX
from torch_conrap.terms.priced import PRICE


def pull_back(
    problem: Problem, answer: Answer, wanted: Collection[str], cotangents: Cotangents, *, may_use_kernel: bool = False
) -> dict[str, Tensor]:
    """Return the gradient of each wanted operand, in that operand's shape."""
    operands, count = {name: problem.named(name) for name in wanted}, prod(problem.shape[:-1])
    if not prod(problem.shape):
        return {name: torch.zeros_like(value) for name, value in operands.items()}
    totals, is_left = _by_kernel(problem, answer, tuple(wanted), cotangents) if may_use_kernel else ({}, None)
    if totals and is_left is None:
        return totals
    totals = {name: value.reshape(-1, value.shape[-1]) for name, value in totals.items()}
    of_multiplier = torch.zeros_like(answer.multiplier) if cotangents.multiplier is None else cotangents.multiplier
    results = [widened(value.reshape(count, -1)) for value in (*answer[:3], cotangents.x, of_multiplier)]
    for rows, chunk in batches.chunks(problem, is_left):
        found = _Gradients(
            Program(chunk),
            *(value if rows is None else value[rows] for value in results),
            of_bounds=any(name in BOX for name in wanted),
        )
        for name, operand in operands.items():
            gradient, owners = (
                found.of(name).sum_to_size(chunk.named(name).shape),
                batches.owners(problem, operand, rows),
            )
            total = totals.get(name)
            if owners is not None:
                total = gradient.new_zeros((prod(operand.shape[:-1]), operand.shape[-1])) if total is None else total
                totals[name] = total.index_add(0, owners.to(gradient.device), gradient)
            else:
                totals[name] = gradient if total is None else total + gradient
    return {name: totals[name].reshape(value.shape).to(value.device, value.dtype) for name, value in operands.items()}


def _by_kernel(
    problem: Problem, answer: Answer, wanted: tuple[str, ...], cotangents: Cotangents
) -> tuple[dict[str, Tensor], Tensor | None]:
    """Return what the kernel for a few rows adds to each gradient, and which problems it leaves, if it leaves some."""
    coupling, kinks = problem.statement.coupling, problem.term_as_given("objective")._places()
    assert coupling is not None
    # Other gradients read `nu`, which dependent rows leave open.
    is_smooth = all([name.startswith("objective.") and name.partition(".")[2] not in kinks for name in wanted])  # noqa: C419
    kernel = RowKernel.of(problem) if is_smooth and not coupling.matrix and cotangents.multiplier is None else None
    if kernel is None or not kernel.is_linear:
        return {}, None
    found = kernel.pull_back(answer, wanted, cotangents.x, 2.0**-30 if coupling.result_rounding > 1e-10 else 2.0**-42)
    status, is_left = found.pop("status"), None
    if status.any():
        is_left = status != Status.OPTIMAL
        found = {name: value.masked_fill_(is_left, 0.0) for name, value in found.items()}
    return {name: value.sum_to_size(problem.named(name).shape) for name, value in found.items()}, is_left


def push_forward(problem: Problem, answer: Answer, tangents: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the tangents of ``x`` and of the multipliers, by transposing ``pull_back``, which is linear."""
    tangents = {name: tangent for name, tangent in tangents.items() if name != "warm_start"}

    def gradients(*cotangents: Tensor) -> dict[str, Tensor]:
        return pull_back(problem, answer, tangents, Cotangents(*cotangents))

    x, multiplier = torch.func.vjp(gradients, torch.zeros_like(answer.x), torch.zeros_like(answer.multiplier))[1](
        tangents
    )
    has_nan = answer.status == int(Status.NAN_INPUT)
    return torch.where(problem.entries().among_present(has_nan), nan, x), torch.where(has_nan, nan, multiplier)


class _Gradients:
    """The solution of the KKT system for the cotangents of a flat batch."""

    def __init__(
        self,
        program: Program,
        x: Tensor,
        multiplier: Tensor,
        status: Tensor,
        load: Tensor,
        demand: Tensor,
        *,
        of_bounds: bool,
    ) -> None:
        self.program, self.x, self.load = program, x, load
        multiplier, demand = program.in_own_order(multiplier), program.in_own_order(demand)
        self.has_nan: Tensor | None = None
        if may_hold(has_failed := status != int(Status.OPTIMAL)):
            self.has_nan = status == int(Status.NAN_INPUT)
            self.x, self.load, demand = (torch.where(has_failed, 0.0, value) for value in (x, load, demand))
            x = torch.where(has_failed, nan, x)  # which puts it in no set
        multiplier = finite_or(multiplier, 0.0)
        low, high = program.ends(program.limits)
        binds = (multiplier != 0) | (low == high)

        lagrangian = self.lagrangian = Lagrangian(program, x, multiplier)
        self.kkt = lagrangian.linearisation(
            lagrangian.shift(self.x) if of_bounds else torch.zeros_like(status, dtype=x.dtype)
        )
        # Each nonlinear usage on its own, for its derivatives in x and in its parameters.
        self.usages = {
            limit.role: Linearisation(limit.entries(program.entries), x, torch.zeros_like(x[:, :1]))
            for limit in program.limits
            if not limit.is_linear
        }
        rows = [
            Rows(limit.pattern, limit.weights if limit.is_linear else self.usages[limit.role].rate)
            for limit in program.limits
        ]
        self.v, nu = lagrangian.solve(self.kkt, rows, binds, self.load, demand)
        self.rows, self.nu = rows, nu
        self.by_role = {
            limit.role: (limit, own, own_nu)
            for (limit, own), (_, own_nu) in zip(lagrangian.limits, program.by_limit(program.limits, nu), strict=True)
        }
        # The Lagrangian's objective has the parameters of the objective and of each nonlinear usage, in that order.
        statement = program.problem.statement
        own = [name for role in ("objective", *self.usages) for name in statement.parameters(role)]
        merged = [name for name in lagrangian.parameters if not name.endswith(PRICE)]
        self.merged_names = dict(zip(own, merged, strict=True)) | {"lower": "lower", "upper": "upper"}

    @cached_property
    def reaction(self) -> Tensor:
        """``J' nu + P v``: the part of a held entry's load that does not reach what holds it."""
        reaction, matrix = patterns.transposed(self.rows, self.nu), self.program.matrix
        return reaction if matrix is None else reaction + matrix.times(self.v)

    def of(self, name: str) -> Tensor:
        """Return the gradient of an operand, for each problem unless that would copy a shared matrix."""
        gradient, operand = self._of(name), self.program.problem.named(name)
        if self.has_nan is None:
            return gradient
        if not (has_own_axis(name) or name == "budget"):
            return torch.where(self.program.entries.among_present(self.has_nan), nan, gradient)
        return torch.where(self.has_nan.any() if len(operand) == 1 else self.has_nan, nan, gradient)

    def _of(self, name: str) -> Tensor:
        program, v, x = self.program, self.v, self.x
        role, _, part = name.partition(":" if has_own_axis(name) else ".")
        if role == "P":
            assert program.matrix is not None
            return _flattened(program.matrix.gradient(v, x))
        role = BUDGET if name == "budget" else role
        if name in self.merged_names:
            merged = self.merged_names[name]
            is_held = merged in BOX or merged in self.kkt.on_kinks
            gradient = self.kkt.gradient(merged, self.load, v, self.reaction if is_held else v)
            if role not in self.usages:
                return gradient.expand(x.shape)
            limit, _, nu = self.by_role[role]
            _, of_usage = self.usages[role].sensitivity(f"usage.{part}")
            assert of_usage is not None
            return gradient - limit.pattern.spread(nu) * of_usage
        if role not in self.by_role:  # a limit with no rows
            return torch.zeros_like(program.problem.named(name))
        return self._of_linear(*self.by_role[role], part)

    def _of_linear(self, limit: Limit, multiplier: Tensor, nu: Tensor, part: str) -> Tensor:
        """Return the gradient of a limit's ends, weights or matrix."""
        if part in ("at_least", "at_most", ""):
            return torch.where((multiplier < 0) == (part == "at_least"), nu, 0.0) if part else nu
        if isinstance(limit.pattern, patterns.Matrix):
            like = limit.pattern.matrix
            return _flattened(outer_product(-multiplier, self.v, like) + outer_product(-nu, self.x, like))
        return -limit.pattern.spread(multiplier) * self.v - limit.pattern.spread(nu) * self.x


def _flattened(matrix: Tensor) -> Tensor:
    return matrix.reshape(matrix.shape[0], matrix.shape[1] * matrix.shape[2])
