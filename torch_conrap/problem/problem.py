"""A batch of problems in the one form that the solver, the backward rule and the operator all take."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.axes import Layout, broadcast
from torch_conrap.problem.coupling import has_own_axis, role_of
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.reductions import Reduction, Segments, widest_float
from torch_conrap.problem.shards import Shards
from torch_conrap.problem.statement import BOX, PER_PROBLEM, Statement
from torch_conrap.terms import Linear
from torch_conrap.terms.base import Term, knowing
from torch_conrap.terms.tables import holds_table

Operand: TypeAlias = Tensor | float | None
HALVES = (torch.bfloat16, torch.float16)


class Answer(NamedTuple):
    """What a backend finds. All but ``x`` have one value per problem; each row of a limit adds a multiplier."""

    x: Tensor
    multiplier: Tensor
    status: Tensor
    iterations: Tensor


class Problem:
    """A statement with its operands by name: numbers, or tensors that broadcast and have the problem's axis last.

    One that a caller has posed also has the ``layout`` in which that caller expects the results.
    """

    __slots__ = ("device", "layout", "operands", "per_problem_shape", "shape", "statement")

    def __init__(self, statement: Statement, operands: dict[str, Operand], layout: Layout | None = None) -> None:
        self.statement = statement
        self.operands = operands
        self.layout = layout
        shapes = []
        for name, operand in operands.items():
            if isinstance(operand, Tensor):
                self.device = operand.device
                if name in PER_PROBLEM or has_own_axis(name):
                    shapes.append(operand.shape[:-1] if holds_table(name) else (*operand.shape[:-1], 1))
                else:
                    shapes.append(operand.shape)
        self.shape = broadcast(shapes)
        count = statement.num_segments
        self.per_problem_shape = (*self.shape[:-1], 1 if count is None else count)

    def __repr__(self) -> str:
        return f"Problem({', '.join(self.statement.labels)})"

    def restated(self, changes: Mapping[str, Operand]) -> "Problem":
        """Return the problem with some operands replaced."""
        return Problem(self.statement, {**self.operands, **changes}, self.layout)

    def refilled(self, operands: dict[str, Operand], flat: tuple[int, int] | None = None) -> "Problem":
        """Return the problem with other operands of the same shapes, or of a ``flat`` one. This is much faster."""
        other = Problem.__new__(Problem)
        other.statement = self.statement
        other.operands = operands
        other.layout = self.layout
        other.device = self.device
        other.shape = flat or self.shape
        other.per_problem_shape = self.per_problem_shape if flat is None else (flat[0], 1)
        return other

    def anonymous(self) -> "Problem":
        """Return the problem without the captions of its limits, so that a new name finds the old kernels."""
        coupling = self.statement.coupling
        if coupling is None or not coupling.captions:
            return self
        return Problem(self.statement._replace(coupling=coupling._replace(captions=())), self.operands)

    def in_float64(self) -> "Problem":
        """Return the problem with more digits."""
        operands = {name: widened(x) if isinstance(x, Tensor) else x for name, x in self.operands.items()}
        return Problem(self.statement._replace(dtype=torch.float64), operands)

    def stored_type(self) -> torch.dtype:
        """Return the type in which kernels write values per entry: half precision if the first operand was left so."""
        first = self.operands[self.statement.names[0]]
        return first.dtype if isinstance(first, Tensor) and first.dtype in HALVES else self.statement.dtype

    def tensor(self, operand: Operand) -> Tensor:
        """Return an operand as a tensor."""
        if isinstance(operand, Tensor):
            return operand.float() if operand.dtype in HALVES else operand
        return filled(1, self.statement.dtype, self.device, cast(float, operand))

    def named(self, name: str) -> Tensor:
        """Return the operand ``name`` as a tensor."""
        return self.tensor(self.operands[name])

    def optional(self, name: str) -> Tensor | None:
        """Return an operand that may be missing, such as the mask."""
        return None if self.operands[name] is None else self.named(name)

    def term(self, role: str) -> Term:
        """Return the term in a role, with tensors for its parameters."""
        names = self.statement.parameters(role)
        numbers = {name[len(role) + 1 :]: value for name in names if isinstance(value := self.operands[name], float)}
        return knowing(self.statement.maker(role)(*[self.named(name) for name in names]), numbers)

    def term_as_given(self, role: str) -> Term:
        """Return it with its numbers left as numbers, for stating another problem."""
        return self.statement.maker(role)(*[self.operands[name] for name in self.statement.parameters(role)])

    def row_counts(self) -> list[int]:
        """Return the number of rows of each limit."""
        coupling = self.statement.coupling
        count = 0 if coupling is None else len(coupling.limits)
        return [self.named(f"{role_of(at)}:at_most").shape[-1] for at in range(count)]

    def empty_answer(self) -> Answer:
        """Return an answer with the right shapes and no values. The budget's multiplier precedes those of limits."""
        real = self.statement.dtype
        each = self.per_problem_shape
        rows = sum([self.named(name).shape[-1] for name in self.operands if name.endswith(":at_most")])
        layouts = ((self.shape, real), ((*each[:-1], each[-1] + rows), real), (each, torch.int64), (each, torch.int64))
        return Answer(*[torch.empty(shape, dtype=dtype, device=self.device) for shape, dtype in layouts])

    def entries(self) -> Entries:
        """Return the operands that have a value per entry."""
        objective, usage = self.term("objective"), self.term("usage")
        numbers = {name: value for name in BOX if isinstance(value := self.operands[name], float)}
        return Entries(objective, usage, self.named("lower"), self.named("upper"), self.optional("mask"), numbers)

    def separable_part(self) -> Entries:
        """Return the objective on its box, under a unit usage. Beside limits, the budget's usage is one of theirs."""
        own = self.entries()
        if own.has_unit_weights:
            return own
        unit = knowing(Linear(self.tensor(1.0)), {"linear": 1.0})
        return Entries(own.objective, unit, own.lower, own.upper, own.mask, own.numbers)

    def budget(self) -> Tensor:
        """Return the budget of each problem."""
        return self.named("budget").expand(self.per_problem_shape)

    def reduction(self) -> Reduction:
        """Return the way that sums over each problem are taken."""
        ids = self.optional("segments")
        count = self.statement.num_segments
        group = self.statement.group
        local = Reduction(self.shape[-1]) if ids is None or count is None else Segments(ids, count)
        return local if group is None else Shards(local, group, self.per_problem_shape)

    def require_storage(self, *results: Tensor) -> None:
        """Raise if the memory of an operand or of one of the ``results`` has been freed since the solve."""
        if torch.compiler.is_compiling():
            return
        for name, value in self.operands.items():
            if not (value is None or isinstance(value, float) or pytorch_state.has_storage(value)):
                pytorch_state.require_storage(self.statement.label(name), value)
        for value in results:
            if not pytorch_state.has_storage(value):
                pytorch_state.require_storage("a result or its gradient", value)

    def restore(self, x: Tensor) -> Tensor:
        """Return a value per entry in the caller's layout and type."""
        return x if self.layout is None else self.layout.restore(x)

    def restore_per_problem(self, value: Tensor) -> Tensor:
        """Return a value per problem in the caller's layout and type."""
        return value if self.layout is None else self.layout.restore_per_problem(value)


def filled(count: int, dtype: torch.dtype, device: torch.device, number: float) -> Tensor:
    """Return a vector that repeats a number."""
    if dtype != torch.float64:
        # Made by a product so that a number beyond the type's range becomes infinite, where `full` would raise.
        return torch.ones(count, dtype=dtype, device=device) * number
    if torch.compiler.is_compiling() and pytorch_state.is_onnx_export():  # which rounds `full` to float32
        return torch.tensor([number] * count, dtype=dtype, device=device)
    return torch.full((count,), number, dtype=dtype, device=device)


def widened(value: Tensor) -> Tensor:
    """Return a tensor in float64 if it is floating, and on the CPU if its device has no such type."""
    if value.dtype == torch.float64:
        return value
    value = value if widest_float(value.device) == torch.float64 else value.cpu()
    return value.double() if value.is_floating_point() else value
