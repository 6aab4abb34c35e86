"""A coupled problem as the solver sees it: a separable part, limits of which the budget is one, and a matrix."""

from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import batches, matrices, patterns
from torch_conrap.coupled.patterns import Groups, Lines, Partition, Pattern, Rows
from torch_conrap.formulas import certificate
from torch_conrap.graph.elementwise import finite_or, product
from torch_conrap.problem.coupling import DENSE, FACTORS, Coupling, role_of
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Linear, Term
from torch_conrap.terms.base import traits_of

BUDGET = "usage"  # the role of the budget's term
# With more groups than this, a limit is solved by the one-budget solver in place of the budget.
_MANY_GROUPS = 32
# A sum is measured against its own terms, and this share of what the largest entry could have made of them.
SHARE_OF_LARGEST = 2.0**-8
_SHARE_OF_LARGEST_ROW = 2.0**-4


class Limit:
    """``low <= pattern.sum(usage(x)) <= high``. Its operands are those whose names begin with ``role``."""

    def __init__(self, problem: Problem, role: str, pattern: Pattern, low: Tensor, high: Tensor) -> None:
        self.problem, self.role, self.pattern, self.low, self.high = problem, role, pattern, low, high
        self.usage = problem.term(role)
        self.is_linear = type(self.usage) is Linear
        self.weights: Tensor | None = None  # None stands for 1
        if self.is_linear and not traits_of(self.usage).is_identity:
            weights, mask = sanitised(self.usage.parameters()["linear"]), problem.optional("mask")
            self.weights = weights if mask is None else torch.where(mask, weights, 0.0)
        self.is_plain_sum = self.is_linear and self.weights is None and isinstance(pattern, Partition)
        self._entries: Entries | None = None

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

    def rows(self, box: Entries, x: Tensor) -> Rows:
        """Return the derivative of the rows at ``x``."""
        if self.is_linear:
            return Rows(self.pattern, self.weights)
        return Rows(self.pattern, box.keep(finite_or(self.entries(box).slope(self.usage, x), 0.0)))

    def range(self, box: Entries) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest total that the box allows each row of a linear limit."""
        pattern, weights, ends = self.pattern, self.weights, (box.keep(box.floor), box.keep(box.ceiling))
        if isinstance(pattern, patterns.Matrix):
            one, other = (product(pattern.matrix, end.unsqueeze(-2)) for end in ends)
            return torch.minimum(one, other).sum(-1), torch.maximum(one, other).sum(-1)
        if weights is None:
            return pattern.sum(ends[0]), pattern.sum(ends[1])
        one, other = (product(weights, end) for end in ends)
        return pattern.sum(torch.minimum(one, other)), pattern.sum(torch.maximum(one, other))

    def as_given(self) -> Term:
        """Return the usage with its numbers left as numbers, for stating another problem."""
        return self.problem.term_as_given(self.role)


class Program:
    """``limits`` has the inner limit first, which the one-budget solver meets, and then the outer ones.

    A vector of multipliers is in that order too. A budget that was not given is left out, unless it must be the inner.
    """

    def __init__(self, problem: Problem) -> None:
        coupling = problem.statement.coupling
        assert coupling is not None
        self.problem, self.coupling, own = problem, coupling, problem.separable_part()
        self.entries = own.all_present() if own.present is not None and pytorch_state.surely_holds(own.present) else own
        self.length = problem.shape[-1]
        self.no_budget = problem.tensor(0.0)  # a tensor, so that a problem made of numbers knows its device
        self.matrix = _matrix_of(problem, coupling)
        self.stated = [
            _budget_of(problem),
            *[_limit_of(problem, at, kind) for at, (kind, _, _) in enumerate(coupling.limits)],
        ]
        budget, self.has_budget = self.stated[0], has_budget(problem)
        posed = self.stated[0 if self.has_budget else 1 :]
        self.inner = _inner_of(
            [limit for limit in posed if coupling.matrix != DENSE or limit.pattern.count == 1], budget
        )
        self.outer = [limit for limit in posed if limit is not self.inner and limit.pattern.count > 0]
        self.limits = [self.inner, *self.outer]

    @property
    def count(self) -> int:
        """The number of problems in a flat batch."""
        return self.problem.shape[0]

    def take(self, rows: Tensor) -> "Program":
        """Return some problems of a flat batch."""
        return Program(batches.take(self.problem, rows))

    def ends(self, limits: Sequence[Limit]) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper ends of all rows of some limits."""
        low, high = (
            patterns.joined([end.expand(*self.problem.shape[:-1], -1) for end in ends])
            for ends in ([limit.low for limit in limits], [limit.high for limit in limits])
        )
        return low, high

    def totals(self, limits: Sequence[Limit], x: Tensor) -> Tensor:
        """Return the usage in each row of some limits."""
        return patterns.joined([limit.pattern.exact_sum(limit.use(self.entries, x)) for limit in limits])

    def sizes(self, limits: Sequence[Limit], x: Tensor) -> Tensor:
        """Return the size of the sums in ``totals``, which sets their rounding."""
        return patterns.joined([limit.pattern.absolute().sum(limit.use(self.entries, x).abs()) for limit in limits])

    def adds_only(self, limits: Sequence[Limit]) -> bool:
        """Tell whether nothing can cancel in the rows of some limits, so that their totals are their sizes."""
        return self.entries.numbers.get("lower", -inf) >= 0 and all(limit.is_plain_sum for limit in limits)

    def scales(self, limits: Sequence[Limit], x: Tensor, totals: Tensor) -> Tensor:
        """Return what each row's miss is measured against. Unlike ``sizes``, it stays above mere rounding."""
        if self.adds_only(limits):
            return totals + _SHARE_OF_LARGEST_ROW * totals.amax(-1, keepdim=True)
        size = x.abs()
        least, parts = SHARE_OF_LARGEST / max(self.length, 1) * Partition(self.length).max(size), []
        for limit in limits:
            rows = limit.rows(self.entries, x).absolute()
            if limit.is_linear:
                parts.append(rows.times(size + least))
            else:  # beside a kink, the rounding of x alone can exceed a usage
                parts.append(self.sizes([limit], x) + rows.times(SHARE_OF_LARGEST * size + least))
        return patterns.joined(parts)

    def rows(self, limits: Sequence[Limit], x: Tensor) -> list[Rows]:
        """Return the derivative of ``totals``."""
        return [limit.rows(self.entries, x) for limit in limits]

    def by_limit(self, limits: Sequence[Limit], value: Tensor) -> list[tuple[Limit, Tensor]]:
        """Return each limit with its part of a value per row."""
        parts = patterns.split(value, [limit.pattern.count for limit in limits]) if limits else []
        return list(zip(limits, parts, strict=True))

    def in_stated_order(self, value: Tensor) -> Tensor:
        """Return a value per row as an ``Answer`` has it: the budget first, and then the limits as they were given."""
        parts = {limit.role: part for limit, part in self.by_limit(self.limits, value)}
        zero = value.new_zeros((*value.shape[:-1], 1))
        return patterns.joined([parts.get(limit.role, zero[..., : limit.pattern.count]) for limit in self.stated])

    def in_own_order(self, value: Tensor) -> Tensor:
        """Undo ``in_stated_order``."""
        parts = {limit.role: part for limit, part in self.by_limit(self.stated, value)}
        return patterns.joined([parts[limit.role] for limit in self.limits])


def linear_prices(limits: Sequence[tuple[Limit, Tensor]]) -> list[Tensor]:
    """Return the slope that each linear one among some limits adds at its multipliers."""
    return [Rows(limit.pattern, limit.weights).transposed(own) for limit, own in limits if limit.is_linear]


def may_hold(condition: Tensor) -> bool:
    """Tell whether ``condition`` holds anywhere, or cannot be read."""
    return not pytorch_state.is_plain_eager(condition) or bool(condition.any())


def sanitised(value: Tensor) -> Tensor:
    """Return zeros in place of what is not finite. That is either masked out, or has failed its problem."""
    is_known = pytorch_state.is_plain_eager(value) and value.is_cpu and value.detach().sum().isfinite()
    return value if is_known else finite_or(value, 0.0)


def has_budget(problem: Problem) -> bool:
    """Tell whether a budget was given."""
    given = problem.operands["budget"]
    return not (isinstance(given, float) and given == inf and problem.statement.sense == "<=")


def _matrix_of(problem: Problem, coupling: Coupling) -> matrices.Matrix | None:
    """Return the matrix. The diagonal of a ``LowRank`` is no part of it, but of the separable objective."""
    if not coupling.matrix:
        return None
    flat, length = sanitised(problem.named(coupling.matrix)), problem.shape[-1]
    matrix = flat.reshape(*flat.shape[:-1], length, flat.shape[-1] // max(length, 1))
    return matrices.Factored(problem.tensor(0.0), matrix) if coupling.matrix == FACTORS else matrices.Dense(matrix)


def _budget_of(problem: Problem) -> Limit:
    ends = certificate.ends_of(problem.named("budget"), problem.statement.sense)
    return Limit(problem, BUDGET, Partition(problem.shape[-1]), *ends)


def _limit_of(problem: Problem, at: int, kind: str) -> Limit:
    role, length = role_of(at), problem.shape[-1]
    low, high = problem.named(f"{role}:at_least"), problem.named(f"{role}:at_most")
    pattern: Pattern = Partition(length)
    if kind == "segments":
        pattern = Groups(problem.named(f"{role}:segments"), high.shape[-1])
    elif kind == "matrix":
        flat = sanitised(problem.named(f"{role}:matrix"))
        pattern = patterns.Matrix(flat.reshape(*flat.shape[:-1], high.shape[-1], length))
    elif kind != "total":
        rows, columns = (problem.named(f"{role_of(side)}:at_most").shape[-1] for side in (0, 1))
        pattern = Lines((rows, columns), -1 if kind == "rows" else -2)
    return Limit(problem, role, pattern, low, high)


def _inner_of(posed: Sequence[Limit], budget: Limit) -> Limit:
    """Return the partition that Newton's method would find hardest: one with many rows, a kinked one, or the first."""
    inner = None
    for limit in posed:
        pattern = limit.pattern
        if isinstance(pattern, Partition) and pattern.count > 0:
            least = 0 if isinstance(pattern, Lines) else _MANY_GROUPS
            is_larger = inner is None or (pattern.count > least and pattern.count > inner.pattern.count)
            if is_larger or (inner is budget and type(pattern) is Partition and limit.usage._places()):
                inner = limit
    return budget if inner is None else inner
