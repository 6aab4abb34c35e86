"""A coupled problem as the solver sees it: a separable part, limits of which the budget is one, and a matrix."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import batches, matrices, nesting, patterns
from torch_conrap.coupled.patterns import (
    DenseRows,
    Groups,
    Jacobian,
    Lines,
    Partition,
    Pattern,
    Prefixes,
    SparseRows,
    Stack,
)
from torch_conrap.formulas import certificate
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import FACTORS, SPARSE, Caption, Coupling, role_of
from torch_conrap.problem.entries import Entries, within_reach
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.problem.reductions import Reduction
from torch_conrap.terms import Linear, Term
from torch_conrap.terms.base import is_built_in, traits_of

BUDGET = "usage"  # the role of the budget's term
# The active set makes up to a step for each entry and row, and each step is a pass over them all.
_SMALL_BATCH = 2**16


class Start(NamedTuple):
    """A first guess."""

    x: Tensor
    multiplier: Tensor


class Constraint:
    """A limit or the budget: ``low <= pattern.sum(usage(x)) <= high``. Its operands' names begin with ``role``."""

    def __init__(
        self, problem: Problem, role: str, caption: Caption, pattern: Pattern, low: Tensor, high: Tensor
    ) -> None:
        self.problem = problem
        self.role = role
        self.caption = caption
        self.pattern = pattern
        self.low, self.high = low, high
        self.is_linear = problem.statement.maker(role) is Linear
        self._usage: Term | None = None
        self.weights: Tensor | None = None  # None stands for 1
        if self.is_linear and not is_one(problem.operands[f"{role}.linear"]):
            weights = sanitised(problem.named(f"{role}.linear"))
            mask = problem.optional("mask")
            self.weights = weights if mask is None else torch.where(mask, weights, 0.0)
        self._entries: Entries | None = None
        self._rates: Jacobian | None = None

    @property
    def usage(self) -> Term:
        """The term that the rows add up. A linear one is seldom needed."""
        if self._usage is None:
            self._usage = self.problem.term(self.role)
        return self._usage

    def entries(self, box: Entries) -> Entries:
        """Return the entries of ``box``, which is the program's, with this limit's usage."""
        if self._entries is None:
            self._entries = Entries(box.objective, self.usage, box.floor, box.ceiling, box.mask, {})
        return self._entries

    def use(self, box: Entries, x: Tensor) -> Tensor:
        """Return each entry's usage, for an ``x`` that is 0 where an entry takes no part."""
        if self.is_linear:
            return x if self.weights is None else self.weights * x
        return box.keep(self.entries(box).value(self.usage, x))

    def jacobian(self, box: Entries, x: Tensor) -> Jacobian:
        """Return the derivative of the rows at ``x``."""
        if self.is_linear:
            return Jacobian(self.pattern, self.weights)
        return Jacobian(self.pattern, box.keep(finite_or(self.entries(box).slope(self.usage, x), 0.0)))

    def rates(self, box: Entries, x: Tensor) -> Jacobian:
        """Return the sizes of the ``jacobian``'s coefficients."""
        if self._rates is None or not self.is_linear:
            self._rates = self.jacobian(box, x).absolute()
        return self._rates

    def range(self, box: Entries) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest total that the box allows each row of a linear limit on a partition."""
        one, other = (within_reach(box.keep(end)) for end in (box.floor, box.ceiling))
        if self.weights is None:
            return self.pattern.sum(one), self.pattern.sum(other)
        one, other = self.weights * one, self.weights * other
        return self.pattern.sum(torch.minimum(one, other)), self.pattern.sum(torch.maximum(one, other))

    def as_given(self) -> Term:
        """Return the usage with its numbers left as numbers, for stating another problem."""
        return self.problem.term_as_given(self.role)


class Program:
    """``limits`` are those of the ``stated`` ones that have rows, the budget first. So are the multipliers.

    The ``inner`` limit is the partition with the most rows. They have no entry in common, so the one-budget solver
    can meet them all, and a factorisation can eliminate them one by one. The other limits are the ``outer`` ones.
    """

    def __init__(self, problem: Problem) -> None:
        coupling = problem.statement.coupling
        assert coupling is not None
        self.problem = problem
        self.coupling = coupling
        self.length = problem.shape[-1]
        own = problem.separable_part()
        self.entries = own.all_present() if own.present is not None and pytorch_state.surely_holds(own.present) else own
        self.matrix = _matrix_of(problem, coupling)
        self._ends: tuple[Tensor, Tensor] | None = None
        self.budget = _budget_of(problem)
        self.stated = [self.budget, *[_limit_of(problem, coupling, at) for at in range(len(coupling.limits))]]
        self.limits = [limit for limit in self.stated if limit.pattern.count] or [self.budget]
        for limit in self.limits:
            self.entries = self.entries if limit.is_linear else self.entries.in_domain_of(limit.usage)
        self.rows = sum([limit.pattern.count for limit in self.limits])
        self.inner = self.budget
        for limit in self.limits:
            has_no_more_rows = pytorch_state.surely_at_most(limit.pattern.count, self.inner.pattern.count)
            if isinstance(limit.pattern, Partition) and not has_no_more_rows:
                self.inner = limit
        self.outer = [limit for limit in self.limits if limit is not self.inner]
        self.is_plan = isinstance(self.stated[-1].pattern, Lines)
        curved = [limit.usage for limit in self.limits if not limit.is_linear]
        self.has_user_term = not all([is_built_in(term.maker()) for term in (own.objective, *curved)])  # noqa: C419
        is_quadratic = own.objective_traits.is_quadratic or own.objective_traits.is_piecewise_quadratic
        is_polygonal = all([traits_of(term).is_polygonal for term in curved])  # noqa: C419
        # Whether the KKT conditions are linear between bounds and kinks.
        self.is_piecewise_quadratic = is_quadratic and is_polygonal and not self.has_user_term

    @property
    def count(self) -> int:
        """The number of problems in a flat batch."""
        return self.problem.shape[0]

    @cached_property
    def forest(self) -> nesting.Forest | None:
        """The rows of a flat batch as a forest, if there are several limits or a cumulative one, and all are nested."""
        if not (self.outer and all(limit.is_linear for limit in self.limits)):
            return None
        return nesting.forest_of(
            [limit.pattern for limit in self.limits], [limit.weights for limit in self.limits], self.count
        )

    def size(self) -> int:
        """Return the number of entries and rows."""
        return self.length + self.rows

    def is_small(self) -> bool:
        """Tell whether the active set takes less time for the whole batch than a few tensor operations do."""
        return self.count * self.size() ** 2 <= _SMALL_BATCH

    def is_warm(self) -> bool:
        """Tell whether a warm start holds a point as well as its multipliers."""
        given = self.problem.operands["warm_start"]
        return isinstance(given, Tensor) and given.shape[-1] > self.rows + 1

    def start(self) -> Start:
        """Return the warm start of a flat batch, or zeros. A multiplier for an end that is not there is 0 too."""
        low, high = self.ends()
        given = self.problem.operands["warm_start"]
        if not isinstance(given, Tensor) or given.shape[-1] == 1:
            return Start(low.new_zeros(self.problem.shape), torch.zeros_like(low))
        given = given.nan_to_num(0.0, 0.0, 0.0).expand(self.count, -1)
        guess = self.without_budget_slot(given)[:, : self.rows]
        x = given[:, -self.length :] if self.is_warm() else low.new_zeros(self.problem.shape)
        return Start(x, guess.masked_fill(torch.where(guess > 0, high, low).isinf(), 0.0))

    def take(self, rows: Tensor) -> "Program":
        """Return some problems of a flat batch."""
        return Program(batches.take(self.problem, rows))

    def restated(self, changes: Mapping[str, Operand]) -> "Program":
        """Return the program with some operands replaced."""
        return Program(self.problem.restated(changes)) if changes else self

    def ends(self, limits: Sequence[Constraint] | None = None) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper ends of all rows of some limits, or of all."""
        if limits is None:
            self._ends = self._ends or self.ends(self.limits)
            return self._ends
        batch = self.problem.shape[:-1]
        low, high = (
            patterns.joined([end if end.shape[:-1] == batch else end.expand(*batch, -1) for end in side])
            for side in ([limit.low for limit in limits], [limit.high for limit in limits])
        )
        return low, high

    def totals(self, x: Tensor, limits: Sequence[Constraint] | None = None) -> Tensor:
        """Return the usage in each row."""
        return patterns.joined([limit.pattern.exact_sum(limit.use(self.entries, x)) for limit in limits or self.limits])

    def jacobian(self, x: Tensor, limits: Sequence[Constraint] | None = None) -> Stack:
        """Return the derivative of ``totals``."""
        return Stack([limit.jacobian(self.entries, x) for limit in limits or self.limits])

    def rates(self, x: Tensor) -> Stack:
        """Return the sizes of the ``jacobian``'s coefficients."""
        return Stack([limit.rates(self.entries, x) for limit in self.limits])

    def sizes(self, x: Tensor, totals: Tensor, limits: Sequence[Constraint] | None = None) -> Tensor:
        """Return what each row's residual is measured against: the size of its sum, which sets its rounding."""
        found = []
        for limit, total in self.by_limit(totals, limits):
            is_plain_sum = limit.is_linear and limit.weights is None and isinstance(limit.pattern, Partition)
            if is_plain_sum and pytorch_state.surely_holds(self.entries.floor >= 0):
                found.append(total)
            else:  # beside a kink, the rounding of x alone can exceed a usage
                own = limit.rates(self.entries, x).times(x.abs())
                found.append(own if limit.is_linear else own + limit.pattern.sum(limit.use(self.entries, x).abs()))
        return patterns.joined(found)

    def by_limit(self, value: Tensor, limits: Sequence[Constraint] | None = None) -> list[tuple[Constraint, Tensor]]:
        """Return each limit with its part of a value per row."""
        limits = limits or self.limits
        return list(zip(limits, patterns.split(value, [limit.pattern.count for limit in limits]), strict=True))

    def inner_and_outer(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Split a value per row."""
        start = self._inner_start()
        stop = start + self.inner.pattern.count
        return value[:, start:stop], torch.cat([value[:, :start], value[:, stop:]], -1)

    def merged(self, inner: Tensor, outer: Tensor) -> Tensor:
        """Undo ``inner_and_outer``."""
        start = self._inner_start()
        return torch.cat([outer[:, :start], inner, outer[:, start:]], -1)

    def with_budget_slot(self, value: Tensor) -> Tensor:
        """Return a value per row as an ``Answer`` has it, which is with a 0 for a budget that was not given."""
        return value if self.budget.pattern.count else torch.cat([value.new_zeros((*value.shape[:-1], 1)), value], -1)

    def without_budget_slot(self, value: Tensor) -> Tensor:
        """Undo ``with_budget_slot``."""
        return value if self.budget.pattern.count else value[..., 1:]

    def _inner_start(self) -> int:
        return sum(limit.pattern.count for limit in self.stated[: self.stated.index(self.inner)])


def largest(value: Tensor) -> Tensor:
    """Return the largest value in each problem, or ``-inf`` if it has none."""
    return Reduction(value.shape[-1]).max(value)


def sanitised(value: Tensor) -> Tensor:
    """Return zeros in place of what is not finite. That is either masked out, or has failed its problem."""
    is_known = (
        pytorch_state.is_plain_eager(value)
        and value.is_cpu
        and isfinite((value.detach() if value.requires_grad else value).sum())
    )
    return value if is_known else finite_or(value, 0.0)


def is_one(operand: Operand) -> bool:
    """Tell whether an operand is the number 1."""
    return isinstance(operand, float) and operand == 1


def has_budget(problem: Problem) -> bool:
    """Tell whether a budget was given."""
    given = problem.operands["budget"]
    return not (isinstance(given, float) and given == inf and problem.statement.sense == "<=")


def _coordinates_of(problem: Problem, role: str) -> matrices.Coordinates:
    rows, columns = problem.named(f"{role}:rows"), problem.named(f"{role}:columns")
    return matrices.Coordinates(rows, columns, sanitised(problem.named(f"{role}:sparse")))


def _matrix_of(problem: Problem, coupling: Coupling) -> matrices.Matrix | None:
    """Return the matrix. The diagonal of a ``LowRank`` is no part of it, but of the separable objective."""
    length = problem.shape[-1]
    if not coupling.matrix:
        return None
    if coupling.matrix == SPARSE:
        return matrices.Sparse(_coordinates_of(problem, "P"), length)
    flat = sanitised(problem.named(coupling.matrix))
    matrix = flat.reshape(*flat.shape[:-1], length, flat.shape[-1] // max(length, 1))
    return matrices.Factored(matrix) if coupling.matrix == FACTORS else matrices.Dense(matrix)


def _budget_of(problem: Problem) -> Constraint:
    count = int(has_budget(problem))
    budget = problem.named("budget")
    ends = certificate.ends_of(budget, problem.statement.sense) if count else [budget[..., :0]] * 2
    return Constraint(problem, BUDGET, Caption(), Partition(problem.shape[-1], count), *ends)


def _limit_of(problem: Problem, coupling: Coupling, at: int) -> Constraint:
    role = role_of(at)
    kind = coupling.limits[at].kind
    length = problem.shape[-1]
    low, high = problem.named(f"{role}:at_least"), problem.named(f"{role}:at_most")
    pattern: Pattern = Partition(length)
    if kind == "segments":
        pattern = Groups(problem.named(f"{role}:segments"), high.shape[-1])
    elif kind == "matrix":
        flat = sanitised(problem.named(f"{role}:matrix"))
        pattern = DenseRows(flat.reshape(*flat.shape[:-1], high.shape[-1], length))
    elif kind == "sparse":
        pattern = SparseRows(_coordinates_of(problem, role), high.shape[-1], length)
    elif kind == "cumulative":
        pattern = Prefixes(length)
    elif kind != "total":
        rows, columns = (problem.named(f"{role_of(side)}:at_most").shape[-1] for side in (0, 1))
        pattern = Lines((rows, columns), -1 if kind == "rows" else -2)
    return Constraint(problem, role, coupling.caption(at), pattern, low, high)


def usual_size(sizes: Tensor) -> Tensor:
    """Return the median of those that are not 0, or 0. PyTorch's own raises in CUDA's deterministic mode."""
    ordered = sizes.sort(descending=True).values
    return ordered.gather(-1, (ordered > 0).sum(-1, keepdim=True) // 2)
