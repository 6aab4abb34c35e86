"""The tensor backend: the dual search on a whole batch at once, on any device."""

from copy import copy

import torch
from torch import Tensor

from torch_conrap import passes, roots, search
from torch_conrap.distributed.shards import Shards
from torch_conrap.elementwise import epsilon, finite_or, iterate
from torch_conrap.entries import Entries
from torch_conrap.errors import Status
from torch_conrap.problem import Answer
from torch_conrap.reductions import Reduction


class Dual:
    """The usage of a batch of problems as a function of their multipliers."""

    def __init__(self, entries: Entries, reduction: Reduction, budget: Tensor, rules: search.Rules) -> None:
        self.entries, self.reduction, self.budget, self.rules = entries, reduction, budget, rules
        summands = passes.survey(entries, reduction.spread(budget))
        self.survey = (
            self._survey_ranks(reduction, summands) if isinstance(reduction, Shards) else reduction.total(summands)
        )
        self.goal = search.set_goal(self.survey, budget, rules)
        self.solvable = self.goal.status == Status.OPTIMAL

    def _survey_ranks(self, shards: Shards, summands: passes.Survey) -> passes.Survey:
        """Survey a sharded problem, with a guess that saves collectives: each rank solves its share alone first."""
        own = shards.local.total(summands)
        count, least, most, *sizes = shards.sums_over_ranks(own[:-2])
        by_count, by_range = own.entries / count, (own.most - own.least) / (most - least)
        budget = finite_or(own.least + finite_or(by_range, by_count) * (self.budget - least), by_count * self.budget)
        alone = Dual(self.entries, shards.local, budget, self.rules)
        guess = torch.where(alone.solvable & (alone.goal.edge == 0), alone.complete(alone.begin()).point, own.max_guess)
        return passes.Survey(count, least, most, *sizes, *shards.maxima_over_ranks([own.max_fault, guess]))

    def sweep(self, multiplier: Tensor) -> passes.Sweep:
        """Return the usage at ``multiplier``, and its slope."""
        return self.reduction.total(passes.sweep(self.entries, self.reduction.spread(multiplier)))

    def total(self, value: Tensor) -> Tensor:
        """Add up ``value`` over the entries of each problem that take part."""
        return self.reduction.sum(self.entries.keep(value))

    def begin(self, guess: Tensor | None = None) -> search.Search:
        """Start a search at ``guess`` where that is finite, and otherwise at the survey's."""
        own = self.survey.max_guess
        return search.begin(self.goal, own if guess is None else torch.where(guess.isfinite(), guess, own), self.rules)

    def complete(self, state: search.Search) -> search.Search:
        """Run the default method from ``state`` until every problem is done."""
        if self.entries.has_linear_usage and self.entries.objective.has_inverse():
            return iterate(lambda now: search.advance(now, self.sweep(now.point), self.goal, self.rules), state)

        # Each response takes an iteration of its own. It is monotone, so those at the bracket's ends enclose the next.
        narrowed, spread = copy(self.entries), self.reduction.spread
        at_low = at_high = torch.full_like(narrowed.floor, torch.nan)

        def step(now: search.Search) -> search.Search:
            nonlocal at_low, at_high
            x, summands = passes.sweep_with_response(narrowed, spread(now.point))
            following = search.advance(now, self.reduction.total(summands), self.goal, self.rules)
            is_low = spread(following.bracket.last_value > 0)
            at_low, at_high = torch.where(is_low, x, at_low), torch.where(is_low, at_high, x)
            known = (at_low - at_high).isfinite()
            least, greatest = torch.minimum(at_low, at_high), torch.maximum(at_low, at_high)
            narrowed.enclosure = (
                torch.where(known, least, narrowed.floor),
                torch.where(known, greatest, narrowed.ceiling),
            )
            return following

        return iterate(step, state)

    def finish(self, state: search.Search) -> tuple[Answer, Tensor]:
        """Return the answer, and which problems need more digits than this floating type has."""
        entries, spread = self.entries, self.reduction.spread
        brink = edge = torch.where(self.solvable, self.goal.edge, 0.0)
        if edge.any():
            (brink,) = self.reduction.total(passes.brink(entries, spread(edge)))
        finish = search.plan_finish(state, brink, self.goal, self.rules)
        blends, may_leap = finish.blends & self.solvable, finish.may_leap & self.solvable
        near, far = (spread(torch.where(self.solvable, end, 0.0)) for end in (finish.near, finish.far))
        # A piecewise linear usage that ends finite and off the edge is exact by construction.
        doubtful = self.solvable & ~(self.rules.piecewise_linear & _ends_plainly(state, finish))
        flags = torch.stack([blends.any(), may_leap.any(), doubtful.any(), self.solvable.all()])
        any_blend, any_leap, any_doubt, all_solvable = flags.tolist()

        if any_blend:
            share, stride = finish.share, torch.zeros_like(finish.share)
            if any_leap:
                share, stride = search.take_leap(finish, self.reduction.total(passes.jump(entries, near, far)))
            x = passes.blend(entries, near, far, spread(share), spread(stride))
        else:
            x = passes.settle(entries, near)

        status = self.goal.status
        if any_doubt:
            outcome = self.reduction.total(passes.inspect(entries, x, spread(self.goal.edge != 0)))
            status = search.judge(outcome, finish, state, self.goal, self.rules)
        failed = status >= Status.NAN_INPUT
        if any_doubt or not all_solvable:
            x = torch.where(spread(failed), torch.nan, x)
        multiplier = torch.where(failed, torch.nan, torch.where(status == Status.EMPTY, 0.0, finish.multiplier))
        answer = Answer(entries.keep(x), multiplier, status.long(), state.bracket.steps.long())

        # Between the ends of a wide last bracket a curved response is not a straight line.
        gap = state.bracket.low_value - state.bracket.high_value
        narrow = gap <= epsilon(gap) ** 0.5 * self.goal.budget.abs()
        return answer, (blends & ~narrow & ~self.rules.piecewise_linear) | (status == Status.UNBOUNDED)


def _ends_plainly(state: search.Search, finish: search.Finish) -> Tensor:
    blends_finitely = ~finish.may_leap & roots.is_closed(state.bracket)
    return finish.near.isfinite() & torch.where(finish.blends, blends_finitely, state.bracket.last_value.isfinite())
