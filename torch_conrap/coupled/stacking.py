"""Many limits of a row each, as the rows of one matrix. Each limit costs operations in every step; a row does not."""

from collections.abc import Collection, Mapping
from itertools import accumulate

import torch
from torch import Tensor

from torch_conrap.problem.axes import broadcast
from torch_conrap.problem.coupling import LimitForm, role_of
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.terms import Linear

# With fewer limits than this, stacking and unstacking cost more than they save.
_LEAST_LIMITS = 6
_MATRIX = LimitForm("matrix", Linear, Linear.names)
_ENDS = (":at_least", ":at_most")


class Stacked:
    """``problem`` has a matrix for each batch shape among the limits that it stacks, after those that it keeps."""

    def __init__(self, given: Problem, stacks: list[list[str]]) -> None:
        coupling = given.statement.coupling
        assert coupling is not None
        self.given = given
        forms = {role_of(at): form for at, form in enumerate(coupling.limits)}
        stacked = [role for stack in stacks for role in stack]
        kept = [role for role in forms if role not in stacked]
        self.stacks = {role_of(len(kept) + at): stack for at, stack in enumerate(stacks)}
        renamed = {role: role_of(at) for at, role in enumerate(kept)}
        # The new name of each operand that is not stacked.
        self.names = {
            name: renamed[role] + name.removeprefix(role) if role in renamed else name
            for name in given.operands
            if (role := _role(name)) in renamed or role not in forms
        }
        operands = {new: given.operands[name] for name, new in self.names.items()}
        for role, stack in self.stacks.items():
            operands |= self._operands(role, stack)
        own = coupling._replace(limits=(*[forms[role] for role in kept], *[_MATRIX] * len(stacks)))
        names = (*given.statement.names[: -len(coupling.names())], *own.names())
        statement = given.statement._replace(names=names, coupling=own)

        firsts = dict(zip(forms, accumulate(map(self._count, forms), initial=1), strict=False))
        rows = [firsts[role] + row for role in (*kept, *stacked) for row in range(self._count(role))]
        self._order = torch.tensor([0, *rows], device=given.device)
        start = operands["warm_start"]
        if isinstance(start, Tensor) and start.shape[-1] > len(rows):
            operands["warm_start"] = torch.cat([self.in_own_order(start), start[..., 1 + len(rows) :]], -1)
        self.problem = Problem(statement, {name: operands[name] for name in names})

    @classmethod
    def of(cls, problem: Problem) -> "Stacked | None":
        """Return the stacked form of a problem, unless it has too few limits that are dense rows."""
        coupling = problem.statement.coupling
        if coupling is None or len(coupling.limits) < _LEAST_LIMITS:
            return None
        by_batch: dict[tuple[int, ...], list[str]] = {}
        for at, form in enumerate(coupling.limits):
            role = role_of(at)
            has_one_row = problem.named(f"{role}:at_most").shape[-1] == 1
            if form.usage is Linear and (form.kind == "matrix" or (has_one_row and form.kind != "sparse")):
                coefficients = problem.operands[_coefficients(problem, role)]
                batch = coefficients.shape[:-1] if isinstance(coefficients, Tensor) else ()
                by_batch.setdefault(tuple(batch), []).append(role)
        stacks = [stack for stack in by_batch.values() if len(stack) >= _LEAST_LIMITS]
        return cls(problem, stacks) if stacks else None

    def in_own_order(self, per_row: Tensor) -> Tensor:
        """Return a value for the budget and each row of the given problem in the order of the stacked one."""
        return per_row.index_select(-1, self._order)

    def in_given_order(self, per_row: Tensor) -> Tensor:
        """Undo ``in_own_order``."""
        return per_row.index_select(-1, self._order.argsort())

    def wanted(self, names: Collection[str]) -> tuple[str, ...]:
        """Return the operands whose gradients hold those of some given ones."""
        stack_of = {member: role for role, stack in self.stacks.items() for member in stack}
        own = [
            self.names.get(name) or stack_of[_role(name)] + next(filter(name.endswith, _ENDS), ":matrix")
            for name in names
        ]
        return tuple(dict.fromkeys(own))

    def gradients(self, names: Collection[str], found: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the gradients of given operands from those of the ``wanted`` ones."""
        parts = {name: found[new] for name, new in self.names.items() if new in found}
        length = self.given.shape[-1]
        for role, stack in self.stacks.items():
            counts = [self._count(member) for member in stack]
            for end in _ENDS:
                if role + end in found:
                    parts |= zip([member + end for member in stack], found[role + end].split(counts, -1), strict=True)
            if f"{role}:matrix" in found:
                blocks = found[f"{role}:matrix"].split([count * length for count in counts], -1)
                for member, block in zip(stack, blocks, strict=True):
                    parts[_coefficients(self.given, member)] = self._in_group(member, block)
        return {name: parts[name].sum_to_size(self.given.named(name).shape) for name in names}

    def _operands(self, role: str, stack: list[str]) -> dict[str, Operand]:
        operands: dict[str, Operand] = {f"{role}.linear": 1.0}
        for end in _ENDS:
            ends = [self.given.named(member + end) for member in stack]
            batch = broadcast([each.shape[:-1] for each in ends])
            operands[role + end] = torch.cat([each.expand(*batch, -1) for each in ends], -1)
        blocks = []
        for member in stack:
            block = self.given.named(_coefficients(self.given, member))
            width = self._count(member) * self.given.shape[-1]
            blocks.append(self._in_group(member, block.expand(*block.shape[:-1], width)))
        return {**operands, f"{role}:matrix": torch.cat(blocks, -1)}

    def _in_group(self, role: str, row: Tensor) -> Tensor:
        ids = self.given.operands.get(f"{role}:segments")
        return row * (ids == 0) if isinstance(ids, Tensor) else row

    def _count(self, role: str) -> int:
        return self.given.named(f"{role}:at_most").shape[-1]


def _role(name: str) -> str:
    return name[: name.find("]") + 1]


def _coefficients(problem: Problem, role: str) -> str:
    return f"{role}:matrix" if f"{role}:matrix" in problem.operands else f"{role}.linear"
