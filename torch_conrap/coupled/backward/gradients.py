"""The backward rule of a coupled problem. It is that of one budget, with a ``nu`` for each row that binds."""

from collections.abc import Collection, Mapping
from functools import cached_property
from math import inf, nan, prod

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import batches, certificate, tolerances
from torch_conrap.coupled.backward import adjoint, basis, tasks
from torch_conrap.coupled.kkt.system import Pair, System
from torch_conrap.coupled.methods.kernel import Kernel
from torch_conrap.coupled.patterns import Jacobian, Partition, Prefixes, Stack
from torch_conrap.coupled.program import BUDGET, Constraint, Program
from torch_conrap.coupled.stacking import Stacked
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import Cotangents, with_kinks
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem import captured_tensors
from torch_conrap.problem.coupling import has_own_axis
from torch_conrap.problem.problem import Answer, Problem, widened
from torch_conrap.problem.statement import BOX
from torch_conrap.terms.priced import PRICE


def pull_back(
    problem: Problem,
    answer: Answer,
    wanted: Collection[str],
    cotangents: Cotangents,
    operator: tasks.Minimiser,
    *,
    may_use_kernel: bool = False,
) -> dict[str, Tensor]:
    """Return the gradient of each wanted operand, in that operand's shape."""
    problem = problem.anonymous()
    operands = {name: problem.named(name) for name in wanted}
    if not prod(problem.shape):
        return {name: torch.zeros_like(value) for name, value in operands.items()}
    if (stacked := Stacked.of(problem)) is not None:
        answer = answer._replace(multiplier=stacked.in_own_order(answer.multiplier))
        if cotangents.multiplier is not None:
            cotangents = cotangents._replace(multiplier=stacked.in_own_order(cotangents.multiplier))
        own = pull_back(
            stacked.problem, answer, stacked.wanted(wanted), cotangents, operator, may_use_kernel=may_use_kernel
        )
        return stacked.gradients(wanted, own)
    totals, is_left = _by_kernel(problem, answer, tuple(wanted), cotangents) if may_use_kernel else ({}, None)
    if totals and is_left is None:
        return totals
    totals = {name: value.reshape(-1, value.shape[-1]) for name, value in totals.items()}
    of_multiplier = torch.zeros_like(answer.multiplier) if cotangents.multiplier is None else cotangents.multiplier
    results = [
        widened(value.reshape(prod(problem.shape[:-1]), -1)) for value in (*answer[:3], cotangents.x, of_multiplier)
    ]
    for rows, chunk in batches.chunks(problem, is_left):
        x, multiplier, status, *seeds = (value if rows is None else value[rows.to(value.device)] for value in results)
        with captured_tensors.following(problem):
            point = Answer(x, multiplier, status, status)
            piece = basis.on_one_piece(Program(chunk), point, _moving_constraints(chunk, wanted), operator)
            found = _Gradients(*piece, Pair(*seeds), wanted, operator)
            gradients = {name: found.of(name).sum_to_size(chunk.named(name).shape) for name in operands}
        for name, operand in operands.items():
            gradient = gradients[name]
            owners = batches.owners(problem, operand, rows)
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
    coupling = problem.statement.coupling
    assert coupling is not None
    is_plain = not (coupling.matrix or _moving_constraints(problem, wanted)) and cotangents.multiplier is None
    kernel = Kernel.of(problem) if is_plain and coupling.method == "auto" else None
    if kernel is None or not kernel.is_linear:
        return {}, None
    found = kernel.pull_back(answer, wanted, cotangents.x)
    status = found.pop("status")
    is_left = None
    if status.any():
        is_left = status != Status.OPTIMAL
        found = {name: value.masked_fill_(is_left, 0.0) for name, value in found.items()}
    return {name: value.sum_to_size(problem.named(name).shape) for name, value in found.items()}, is_left


def _moving_constraints(problem: Problem, wanted: Collection[str]) -> list[str]:
    """Return the operands that move a bound, a kink or a row. The gradients of all others read ``v`` alone."""
    kinks = [f"objective.{name}" for name in problem.term_as_given("objective")._places()]
    return [name for name in wanted if name in kinks or not name.startswith(("objective.", "P:"))]


def push_forward(
    problem: Problem, answer: Answer, tangents: Mapping[str, Tensor], operator: tasks.Minimiser
) -> tuple[Tensor, Tensor]:
    """Return the tangents of ``x`` and of the multipliers, by transposing ``pull_back``, which is linear."""
    tangents = {name: tangent for name, tangent in tangents.items() if name != "warm_start"}

    def gradients(*cotangents: Tensor) -> dict[str, Tensor]:
        return pull_back(problem, answer, tangents, Cotangents(*cotangents), operator)

    x, multiplier = torch.func.vjp(gradients, torch.zeros_like(answer.x), torch.zeros_like(answer.multiplier))[1](
        tangents
    )
    has_nan = answer.status == int(Status.NAN_INPUT)
    return torch.where(problem.entries().among_present(has_nan), nan, x), torch.where(has_nan, nan, multiplier)


class _Gradients:
    """The solution of the KKT system for the cotangents of a flat batch."""

    def __init__(
        self, program: Program, answer: Answer, cotangents: Pair, wanted: Collection[str], operator: tasks.Minimiser
    ) -> None:
        self.program = program
        x = self.x = answer.x
        multiplier = finite_or(program.without_budget_slot(answer.multiplier), 0.0)
        right = Pair(cotangents.entries, program.without_budget_slot(cotangents.rows))
        self.has_nan: Tensor | None = None
        is_solved = answer.status == int(Status.OPTIMAL)
        if not pytorch_state.surely_holds(is_solved):
            self.has_nan = answer.status == int(Status.NAN_INPUT)
            self.x = torch.where(is_solved, x, 0.0)
            right = Pair(*(torch.where(is_solved, value, 0.0) for value in right))
            x = torch.where(is_solved, x, nan)  # which puts it in no set
        self.cotangent = right.entries

        entries = certificate.charged_entries(program, multiplier)
        zero = torch.zeros_like(x[:, :1])
        shift = certificate.shift(program, self.x, multiplier) if any(name in BOX for name in wanted) else zero
        self.kkt = Linearisation(with_kinks(entries), x, shift)
        # Each nonlinear usage on its own, for its derivatives in x and in its parameters.
        curved = [limit for limit in program.limits if not limit.is_linear]
        self.usages = {limit.role: Linearisation(limit.entries(program.entries), x, zero) for limit in curved}
        rates = [limit.weights if limit.is_linear else self.usages[limit.role].rate for limit in program.limits]
        jacobian = Stack([Jacobian(limit.pattern, rate) for limit, rate in zip(program.limits, rates, strict=True)])
        low, high = program.ends()
        binds = low == high
        is_upper = multiplier >= 0
        if not pytorch_state.surely_holds(binds):
            totals = program.totals(self.x.detach())
            reach = tolerances.of_binding(program.problem.statement)
            binds = certificate.binds(totals, program.sizes(self.x.detach(), totals), low, high, multiplier, reach)
            is_upper = torch.where((multiplier == 0) & (low < high), high - totals <= totals - low, is_upper)
        compliance = self.kkt.compliances().expand_as(x)
        compliance = compliance if self.kkt.flat is None else torch.where(self.kkt.flat, inf, compliance)
        self.system = System(program, jacobian, compliance, binds & is_solved)
        self.solution = adjoint.solution(self.system, right, operator)
        per_row = zip(*map(program.by_limit, (multiplier, self.solution.rows, is_upper)), strict=True)
        self.by_role = {limit.role: (limit, own, nu, upper) for (limit, own), (_, nu), (_, upper) in per_row}
        # The charged objective has the parameters of the objective and of each nonlinear usage, in that order.
        own = [name for role in ("objective", *self.usages) for name in program.problem.statement.parameters(role)]
        charged = [f"objective.{name}" for name in entries.objective.parameters() if not name.endswith(PRICE)]
        self.charged_names = dict(zip(own, charged, strict=True)) | {"lower": "lower", "upper": "upper"}

    @cached_property
    def reaction(self) -> Tensor:
        """``J' nu + P v``: the part of a held entry's cotangent that does not reach what holds it."""
        return self.system.coupling(self.solution)

    def of(self, name: str) -> Tensor:
        """Return the gradient of an operand, for each problem unless that would copy a shared matrix."""
        gradient = self._of(name)
        if self.has_nan is None:
            return gradient
        if not (has_own_axis(name) or name == "budget"):
            return torch.where(self.program.entries.among_present(self.has_nan), nan, gradient)
        is_shared = self.program.problem.named(name).shape[0] == 1
        return torch.where(self.has_nan.any() if is_shared else self.has_nan, nan, gradient)

    def _of(self, name: str) -> Tensor:
        program = self.program
        v = self.solution.entries
        role, _, part = name.partition(":" if has_own_axis(name) else ".")
        if role == "P":
            assert program.matrix is not None
            return program.matrix.gradient(-v, self.x)
        role = BUDGET if name == "budget" else role
        if name in self.charged_names:
            charged = self.charged_names[name]
            is_held = charged in BOX or self.kkt.carrying_pace(charged) is not None
            gradient = self.kkt.gradient(charged, self.cotangent, v, self.reaction if is_held else v)
            if role not in self.usages:
                return gradient.expand(v.shape)
            limit, _, nu, _ = self.by_role[role]
            _, of_usage = self.usages[role].sensitivity(f"usage.{part}")
            assert of_usage is not None
            return gradient - limit.pattern.spread(nu) * of_usage
        if role not in self.by_role:  # a limit with no rows
            return torch.zeros_like(program.problem.named(name))
        return self._of_linear(*self.by_role[role], part)

    def _of_linear(self, limit: Constraint, multiplier: Tensor, nu: Tensor, is_upper: Tensor, part: str) -> Tensor:
        """Return the gradient of a limit's ends, weights or matrix."""
        pattern = limit.pattern
        v = self.solution.entries
        if part in ("at_least", "at_most", ""):
            return torch.where(is_upper == (part == "at_most"), nu, 0.0) if part else nu
        if isinstance(pattern, (Partition, Prefixes)):
            return -pattern.spread(multiplier) * v - pattern.spread(nu) * self.x
        return pattern.gradient(-multiplier, v) + pattern.gradient(-nu, self.x)
