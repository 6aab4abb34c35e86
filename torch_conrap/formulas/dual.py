"""The dual function: the usage of a batch of problems as a function of their multipliers."""

from typing import Self

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import certificate, passes, search
from torch_conrap.graph.control import iterate
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.reductions import Reduction


class Dual:
    """Surveys a batch, and runs the safeguarded search on it."""

    def __init__(self, entries: Entries, reduction: Reduction, budget: Tensor, rules: search.Rules) -> None:
        self.entries = entries
        self.reduction = reduction
        self.budget = budget
        self.rules = rules
        summands = passes.survey(entries, reduction.spread(budget))
        if entries.user_terms():
            early = certificate.fault_before_search(entries, reduction.spread(budget), rules)
            summands = summands._replace(max_fault=torch.maximum(summands.max_fault, early))
        self.survey = self.total_survey(summands)
        self.goal = search.set_goal(self.survey, budget, rules)
        self.solvable = self.goal.status == float(Status.OPTIMAL)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the dual of a problem."""
        entries = problem.entries()
        return cls(entries, problem.reduction(), problem.budget(), search.rules_for(problem, entries))

    def total_survey(self, summands: passes.Survey) -> passes.Survey:
        """Return the survey of each problem, from that of its entries."""
        return self.reduction.total(summands)

    def sweep(self, multiplier: Tensor) -> passes.Sweep:
        """Return the usage at ``multiplier``, and its slope."""
        return self.reduction.total(passes.sweep(self.entries, self.reduction.spread(multiplier)))

    def total(self, value: Tensor) -> Tensor:
        """Add up ``value`` over the entries of each problem that take part."""
        return self.reduction.sum(self.entries.keep(value))

    def begin(self, guess: Tensor | None = None) -> search.Search:
        """Start a search at ``guess`` where that is finite, and otherwise at the survey's."""
        return search.begin(self.goal, self.survey.max_guess, guess, self.rules)

    def complete(self, state: search.Search) -> search.Search:
        """Search from ``state`` until every problem is done."""
        return iterate(lambda now: self.advance(now, self.sweep(now.point)), state)

    def advance(self, state: search.Search, sweep: passes.Sweep) -> search.Search:
        """Take one step of the search."""
        if not self.entries.has_closed_form:
            sweep = search.without_stray_slope(state, sweep, self.goal)
        return search.advance(state, sweep, self.goal, self.rules)

    def response(self, state: search.Search, multiplier: Tensor) -> Tensor:
        """Return the response that the search has measured at ``multiplier``, which may be infinite."""
        return passes.settle(self.entries, self.reduction.spread(multiplier))
