"""What ``solve`` returns."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_conrap.coupled import results
from torch_conrap.errors import Status
from torch_conrap.formulas import certificate, kkt
from torch_conrap.frontend.posing import answer_of
from torch_conrap.functional import frames, inputs
from torch_conrap.functional.summary import summary_of
from torch_conrap.graph.elementwise import finite_or, nan_like
from torch_conrap.problem import captured_tensors, tables
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import widest_float
from torch_conrap.terms.base import Term, is_built_in

if TYPE_CHECKING:
    import pandas


class Solution:
    """The minimisers of a batch of problems, and what is known of them.

    ``value`` and ``summary`` read the inputs, and raise if one has been changed in place since the call.
    """

    _is_whole = False
    _versions: Mapping[str, int] = {}  # of the inputs at the call

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self._problem, self._versions = inputs.watched(problem)
        self._answer = answer
        #: The minimiser. Differentiable.
        self.x = problem.restore(answer.x)
        #: The lambda of ``phi + lambda * (g - budget)``, one per problem; 0 when the budget is slack. Differentiable.
        self.multiplier = problem.restore_per_problem(_of_budget(problem, answer))
        #: The ``Status`` of each problem, as integers.
        self.status = problem.restore_per_problem(answer.status.clone())
        #: How many multipliers were tried for each problem.
        self.iterations = problem.restore_per_problem(answer.iterations)

    @property
    def limit_multipliers(self) -> tuple[Tensor, ...]:
        """One tensor per limit: positive where ``at_most`` binds, negative where ``at_least`` does. Differentiable."""
        return tuple([own.to(self.x.dtype) for own in results.limit_multipliers(self._problem, self._answer)])

    @property
    def value(self) -> Tensor:
        """The objective at ``x``, one per problem. Differentiable."""
        answer = self._answer
        self._require_inputs()
        problem = tables.near(self._problem, answer.x, needs_cost=True)
        entries = problem.entries()
        reduction = problem.reduction()
        solved = answer.status == int(Status.OPTIMAL)
        counted = entries.among_present(reduction.spread(solved))
        # In a wider type, a user's slope can be read closer to a bound on which it is NaN.
        is_widened = entries.user_terms() and problem.statement.can_compile()
        dtype = widest_float(problem.device) if is_widened else answer.x.dtype
        safe = entries.transformed(lambda value: torch.where(counted, value, 0.5).to(dtype), None)
        x = answer.x
        if problem.statement.coupling is None and not self._is_whole:
            x = kkt.held_in_place(entries, x, reduction.spread(answer.multiplier))
        x = torch.where(counted, x, 0.5).to(dtype)
        cost = _with_finite_gradient(safe.objective.value, safe, safe.objective, x)
        use = _with_finite_gradient(safe.usage.value if safe.user_terms() else safe.use, safe, safe.usage, x)
        value, usage = reduction.sums([torch.where(counted, part, 0.0) for part in (cost, use)])
        # Zero, but it gives the budget its gradient of -multiplier at a vertex too, where x is held.
        excess = usage - finite_or(problem.budget(), 0.0)
        value = value + finite_or(_of_budget(problem, answer).detach(), 0.0) * torch.where(
            solved, excess - excess.detach(), 0.0
        )
        if problem.statement.coupling is not None:
            value = value + results.further_value(problem, answer, counted)
        return self._problem.restore_per_problem(
            torch.where(answer.status >= int(Status.NAN_INPUT), value + nan_like(value), value)
        )

    def kkt_residual(self) -> Tensor:
        """Return the largest relative violation of the KKT conditions, one per problem; NaN where there is no ``x``."""
        self._problem.require_storage(*self._answer)
        with torch.no_grad():
            return self._problem.restore_per_problem(self._residual())

    def summary(self, index: int | tuple[int, ...] | None = None) -> str:
        """Return a table of what binds, and at what price, in the problem at ``index`` of a batch.

        For a batch with no ``index`` it counts the statuses, and how often each limit binds.
        Of a problem that failed, or the first such in a batch, it says why.

        >>> print(tc.solve(tc.terms.Reciprocal([1.0, 4.0, 9.0]), 12, upper=5.25).summary())
        status OPTIMAL, value 3.04762
        3 entries: 2 free, 0 at the lower bound, 1 at the upper bound
                used  at least  at most     price
        budget    12        12       12  0.197531  binds
        """
        self._require_inputs()
        with torch.no_grad(), captured_tensors.following(self._problem):
            return summary_of(
                self._problem, self._answer, lambda: self.value, self._solve, index, is_whole=self._is_whole
            )

    def to_pandas(self) -> "pandas.Series | pandas.DataFrame":
        """Return a copy of ``x`` as a Series or a frame, with the labels of the call's arguments.

        >>> import pandas
        >>> tc.solve(tc.terms.Reciprocal(pandas.Series({"north": 1.0, "south": 4.0})), 6).to_pandas()
        north    2.0
        south    4.0
        dtype: float64
        """
        return frames.to_pandas(self._problem, self.x)

    def __getstate__(self) -> dict[str, object]:
        # A copy's tensors count their changes anew, so only one that has already happened can be kept.
        return {**vars(self), "_versions": dict.fromkeys(inputs.changed(self._problem, self._versions), -1)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_problem" if name == "_posed" else name: value for name, value in state.items()})

    def __repr__(self) -> str:
        return f"Solution(x={self.x!r}, multiplier={self.multiplier!r}, status={self.status!r})"

    def _require_inputs(self) -> None:
        self._problem.require_storage(*self._answer)
        if changed := inputs.changed(self._problem, self._versions):
            raise RuntimeError(
                f"{self._problem.statement.label(changed[0])} must be as it was in the call, but was changed in place. "
                "Read value and summary() before that change, such as an optimiser's step, or pass a clone."
            )

    def _solve(self, problem: Problem) -> Answer:
        return answer_of(problem)

    def _residual(self) -> Tensor:
        check = certificate if self._problem.statement.coupling is None else results
        return check.kkt_residual(tables.near(self._problem, self._answer.x), self._answer)


def _of_budget(problem: Problem, answer: Answer) -> Tensor:
    return answer.multiplier if problem.statement.coupling is None else answer.multiplier[..., :1]


def _with_finite_gradient(function: Callable[[Tensor], Tensor], entries: Entries, term: Term, x: Tensor) -> Tensor:
    """Return ``function(x)``, differentiated just inside a bound on which autograd fails for ``term``."""
    if is_built_in(term.maker()):
        return function(x)
    inside = function(entries.differentiable_point(term, x))
    return inside + finite_or((function(x) - inside).detach(), 0.0)
