"""The tensor backend: the dual search on a whole batch at once, on any device."""

from copy import copy

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, certificate, passes, search
from torch_conrap.graph.elementwise import epsilon, finite_or, iterate, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Answer
from torch_conrap.problem.reductions import Reduction
from torch_conrap.problem.shards import Shards


class Dual:
    """The usage of a batch of problems as a function of their multipliers."""

    def __init__(self, entries: Entries, reduction: Reduction, budget: Tensor, rules: search.Rules) -> None:
        self.entries, self.reduction, self.budget, self.rules = entries, reduction, budget, rules
        summands = passes.survey(entries, reduction.spread(budget))
        if entries.user_terms():
            early = certificate.fault_before_search(entries, reduction.spread(budget))
            summands = summands._replace(max_fault=torch.maximum(summands.max_fault, early))
        self.survey = (
            self._survey_ranks(reduction, summands) if isinstance(reduction, Shards) else reduction.total(summands)
        )
        self.goal = search.set_goal(self.survey, budget, rules)
        self.solvable = self.goal.status == Status.OPTIMAL
        # The responses at the two ends of the bracket, where they took an iteration. NaN is for one not visited.
        self._ends: tuple[Tensor, Tensor] | None = None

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
        unknown = torch.full_like(narrowed.floor, torch.nan)

        def step(now: search.Search) -> search.Search:
            x, summands = passes.sweep_with_response(narrowed, spread(now.point))
            sweep = search.without_stray_slope(now, self.reduction.total(summands), self.goal)
            following = search.advance(now, sweep, self.goal, self.rules)
            is_low, (at_low, at_high) = following.bracket.last_value > 0, self._ends or (unknown, unknown)
            at_low = torch.where(spread(is_low & ~now.done), x, at_low)
            at_high = torch.where(spread(~is_low & ~now.done), x, at_high)
            self._ends = at_low, at_high
            known = (at_low - at_high).isfinite()
            least, greatest = torch.minimum(at_low, at_high), torch.maximum(at_low, at_high)
            rests = spread(following.done)  # a finished problem must not prolong the iterations of the others
            narrowed.enclosure = (
                torch.where(rests, x, torch.where(known, least, narrowed.floor)),
                torch.where(rests, x, torch.where(known, greatest, narrowed.ceiling)),
            )
            return following

        return iterate(step, state)

    def conclude(self, state: search.Search) -> tuple[Tensor, Tensor, search.Finish, bool]:
        """Return the final point, its status before any check of a user's term, its recipe, and if all is well."""
        entries, spread = self.entries, self.reduction.spread
        brink = edge = torch.where(self.solvable, self.goal.edge, 0.0)
        if edge.any():
            (brink,) = self.reduction.total(passes.brink(entries, spread(edge)))
        finish = search.plan_finish(state, brink, self.goal, self.rules)
        blends, may_leap = finish.blends & self.solvable, finish.may_leap & self.solvable
        near, far = (torch.where(self.solvable, end, 0.0) for end in (finish.near, finish.far))
        # A piecewise linear usage that ends finite and off the edge is exact by construction.
        doubtful = self.solvable & ~(self.rules.piecewise_linear & _ends_plainly(state, finish))
        flags = torch.stack([blends.any(), may_leap.any(), doubtful.any(), self.solvable.all()])
        any_blend, any_leap, any_doubt, all_solvable = flags.tolist()

        if any_blend:
            way, share, stride = self._way(state, near, far), finish.share, torch.zeros_like(finish.share)
            if any_leap:
                share, stride = search.take_leap(finish, self.reduction.total(passes.jump(entries, way)))
            x = passes.blend(entries, way, spread(share), spread(stride))
        else:
            x = self._respond(state, near)

        status = self.goal.status
        if any_doubt:
            outcome = self.reduction.total(passes.inspect(entries, x, spread(self.goal.edge != 0)))
            status = search.judge(outcome, finish, state, self.goal, self.rules)
            if not entries.has_linear_usage and (status >= Status.UNBOUNDED).any():
                x, status = self._coast(x, status, state)
        return x, status, finish, all_solvable and not any_doubt

    def scale_of_budget(self, x: Tensor) -> Tensor:
        """Return for each entry the size of its problem's budget plus that of the usage at ``x``."""
        size = self.total(finite_or(self.entries.use(x).abs(), 0.0))
        return self.reduction.spread(size + finite_or(self.budget.abs(), 0.0))

    def finish(self, state: search.Search) -> tuple[Answer, Tensor]:
        """Return the answer, and which problems need more digits than this floating type has."""
        entries, spread = self.entries, self.reduction.spread
        x, status, finish, all_is_well = self.conclude(state)
        refused = torch.zeros_like(self.solvable)
        if entries.user_terms():
            faults = certificate.check(entries, x, spread(finish.multiplier), self.scale_of_budget(x), self.rules)
            status, all_is_well = certificate.judge(status, self.reduction.max(faults)), False
            refused = status == Status.INVALID
        failed = status >= Status.NAN_INPUT
        if not all_is_well:
            x = torch.where(spread(failed), torch.nan, x)
        multiplier = torch.where(failed, torch.nan, torch.where(status == Status.EMPTY, 0.0, finish.multiplier))
        answer = Answer(entries.keep(x), multiplier, status.long(), state.bracket.steps.long())

        # Between the ends of a wide last bracket a curved response is not a straight line.
        gap = state.bracket.low_value - state.bracket.high_value
        narrow = gap <= epsilon(gap) ** 0.5 * self.goal.budget.abs()
        # A search does not tell the tiniest multipliers apart, though the costs may.
        underflows = state.bracket.high - state.bracket.low <= 2 * tiny(gap)
        gave_up = (status == Status.UNBOUNDED) | (status == Status.NOT_CONVERGED)
        blends = finish.blends & self.solvable
        return answer, (blends & ((~narrow & ~self.rules.piecewise_linear) | underflows)) | gave_up | refused

    def _respond(self, state: search.Search, multiplier: Tensor) -> Tensor:
        """Return the very response that the search measured. A second iteration would round in another way."""
        spread, bracket = self.reduction.spread, state.bracket
        if self._ends is None:
            return passes.settle(self.entries, spread(multiplier))
        at_low, at_high = self._ends
        x = torch.where(spread(multiplier == bracket.low), at_low, torch.nan)
        x = torch.where(spread(multiplier == bracket.high), at_high, x)
        return torch.where(x.isnan(), passes.settle(self.entries, spread(multiplier)), x) if x.isnan().any() else x

    def _way(self, state: search.Search, near: Tensor, far: Tensor) -> passes.Way:
        ends = (self._respond(state, multiplier) for multiplier in (near, far))
        return passes.way_between(self.entries, self.reduction.spread(near), *ends)

    def _coast(self, x: Tensor, status: Tensor, state: search.Search) -> tuple[Tensor, Tensor]:
        """Return ``x`` and the status after ``search.coast``."""
        spread, zero = self.reduction.spread, torch.zeros_like(status)
        way = self._way(state, zero, state.bracket.high)

        def point(stride: Tensor) -> Tensor:
            return passes.blend(self.entries, way, spread(zero + 1), spread(stride))

        def inspect(_: Tensor, stride: Tensor) -> passes.Outcome:
            return self.reduction.total(passes.inspect(self.entries, point(stride), spread(zero > 0)))

        end = search.coast(status, state, self.goal, self.rules, inspect)
        return torch.where(spread(end.status != status), point(end.stride), x), end.status


def _ends_plainly(state: search.Search, finish: search.Finish) -> Tensor:
    blends_finitely = ~finish.may_leap & brackets.is_closed(state.bracket)
    return finish.near.isfinite() & torch.where(finish.blends, blends_finitely, state.bracket.last_value.isfinite())
