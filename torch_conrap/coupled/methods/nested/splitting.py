"""Any nested rows, from the top down, by the decomposition method for submodular constraints.

The response of a part to a trial price shows which of its true prices are higher and which are lower, and the rows
between the two kinds are at an end. Those split it into smaller parts, each with a budget. All parts take their next
trial price from one solve.

That price is the multiplier of the part's budget, so a part whose rows then hold is done. Under a nearly linear cost
it can be the most extreme one, and split off one entry at a time. Such a part tries a pivot: the median of the
prices at which its entries would take equal shares.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled import checks, separable, tolerances
from torch_conrap.coupled.methods.nested import loops
from torch_conrap.coupled.methods.nested.found import Found
from torch_conrap.coupled.methods.nested.subsets import Source
from torch_conrap.coupled.nesting import Floats, Forest, Places
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer, Problem

# Parts shrink by a constant factor in most rounds. This many cost about as much as one run of the engine.
_ROUNDS = 200
# A pivot is the median of this many of a part's prices.
_SAMPLES = 9


@np.errstate(all="ignore")
def minimise(program: Program, forest: Forest) -> Found:
    """Split until every part is done."""
    search = _Search(program, forest)
    rounds = 1
    while rounds < _ROUNDS and search.step():
        rounds += 1
    x, multiplier = search.point()
    return Found(x, multiplier, rounds, torch.from_numpy(search.is_infeasible).to(x.device).unsqueeze(-1))


class _Search:
    """The state of a batch, in flat arrays on the CPU. The loops say what each holds."""

    def __init__(self, program: Program, forest: Forest) -> None:
        self.program = program
        self.forest = forest
        self.source = Source(program, forest.weights)
        self.lower, self.upper = forest.box(program.entries)
        self.weights = forest.entry_weights
        self.low, self.high = map(forest.per_node, program.ends())

        size = forest.root + 1
        self.totals, self.lost, self.sizes, self.prices, self.budgets = (np.zeros(size) for _ in range(5))
        self.least_prices, self.most_prices = np.full(size, -inf), np.full(size, inf)
        self.states, self.signs, self.is_cut = (np.zeros(size, np.int8) for _ in range(3))
        self.movable, self.cursors = np.zeros(size, np.int64), np.empty(size, np.int64)
        self.counts = np.full(size, 2 * forest.length)  # so that no part has stalled after the first price
        self.tops = np.full(size, forest.root)
        self.roof: Floats | None = None
        first = self._first_answer()
        self.x = forest.per_entry(first.x)
        if self._has_equality():  # which is the last node of each problem
            own = np.arange(forest.width - 1, forest.root, forest.width)
            self.tops[:-1] = own.repeat(forest.width)
            self.states[own] = loops.BY_BUDGET
            self.prices[own] = first.multiplier.numpy(force=True).ravel()
        status = first.status.numpy(force=True).ravel()
        self.has_failed, self.is_infeasible = status > Status.EMPTY, status == Status.INFEASIBLE
        self.nodes = np.flatnonzero((~self.has_failed).repeat(forest.width))
        self.entries = np.flatnonzero((~self.has_failed).repeat(forest.length))

    def step(self) -> bool:
        """Split the parts at their last prices, and try new ones. Tell whether any part was left."""
        self._split()
        by_budget, by_pivot = self._parts(loops.BY_BUDGET), self._parts(loops.BY_PIVOT)
        if by_budget is not None:
            tops, places = by_budget
            subset = self.source.subset(places, self.counts[tops], self.lower, self.upper)
            self.x[places], prices, status = subset.meet(self.budgets[tops])
            self.is_infeasible[tops[status == Status.INFEASIBLE] // self.forest.width] = True
            # Where the narrowed box holds all entries, the price that narrowed it is the one that explains them.
            self.prices[tops] = np.minimum(np.maximum(prices, self.least_prices[tops]), self.most_prices[tops])
        if by_pivot is not None:
            tops, places = by_pivot
            self._close_box(self.x)
            subset = self.source.subset(places, self.counts[tops], self.lower, self.upper)
            weights = self.weights[places]
            shares = (self.budgets[tops] / self.counts[tops]).repeat(self.counts[tops]) / weights
            self.prices[tops] = self._pivots(tops, -subset.slopes(shares) / weights)
            self.x[places] = subset.respond(self.prices[tops].repeat(self.counts[tops]) * weights)
        return not (by_budget is None and by_pivot is None)

    def point(self) -> tuple[Tensor, Tensor]:
        """Return ``x`` and the multipliers. The price of an entry rises by a row's multiplier as it enters that row."""
        forest = self.forest
        x = self.x.reshape(forest.count, forest.length)
        has_failed = self.has_failed
        if self.roof is not None:
            has_failed = has_failed | (np.abs(self.x) >= self.roof).reshape(x.shape).any(-1)
        x[has_failed] = np.nan
        prices = self.prices[self.tops]
        own, above = prices[:-1], prices[forest.parents]
        result = torch.from_numpy(x).to(self.program.problem.device)
        return result, forest.per_row(np.where(own == above, 0.0, own - above), result)

    def _has_equality(self) -> bool:
        return self.program.problem.statement.sense == "=="

    def _first_answer(self) -> Answer:
        """Solve under the budget if that is an equality, and otherwise respond to a price of 0."""
        problem = checks.budget_problem(self.program.problem, "nan")
        if not self._has_equality():
            budget = torch.full_like(problem.budget(), inf)
            problem = Problem(problem.statement._replace(sense="<="), problem.operands | {"budget": budget})
        answer = separable.run(problem).answer
        if not (answer.status == Status.UNBOUNDED).any():
            return answer
        self._close_box(self.forest.per_entry(answer.x))
        lower, upper = (
            torch.tensor(end, device=problem.device).view(problem.shape) for end in (self.lower, self.upper)
        )
        return separable.run(problem.restated({"lower": lower, "upper": upper})).answer

    def _close_box(self, x: Floats) -> None:
        """Put a roof on the open bounds, beyond what all the data add up to, so that every price has a response."""
        if self.roof is not None:
            return
        forest = self.forest
        places = [forest.per_entry(kink.place) for kink in self.program.entries.objective._kinks()]
        usages = [self.weights * value for value in (x, self.lower, self.upper, *places)]
        sizes = [np.abs(value).reshape(forest.count, -1) for value in (*usages, self.low, self.high)]
        total = sum(size.sum(-1, where=size < inf) for size in sizes)
        self.roof = np.ldexp(2.0, np.frexp(total)[1]).repeat(forest.length) / np.abs(self.weights)
        np.maximum(self.lower, -self.roof, out=self.lower)
        np.minimum(self.upper, self.roof, out=self.upper)

    def _split(self) -> None:
        forest = self.forest
        entries = len(self.entries), self.entries, forest.homes, self.weights, self.x
        nodes = len(self.nodes), self.nodes, forest.parents, self.low
        sums = self.totals, self.lost
        parts = self.states, self.signs, self.tops, self.prices, self.least_prices, self.most_prices, self.counts
        upwards = *entries, *nodes, self.high, self.states, *sums, self.sizes, self.is_cut
        loops.clamp_upwards(*upwards, tolerances.NOISE, self.signs)
        downwards = *nodes, self.high, *parts
        loops.split_downwards(*downwards)
        of_entries = *entries, self.lower, self.upper, self.signs, self.tops, *sums
        self.entries = self.entries[: loops.narrow_entries(*of_entries, self.movable)]
        of_nodes = *nodes, *parts, *sums
        self.nodes = self.nodes[: loops.narrow_nodes(*of_nodes, self.movable, self.budgets)]

    def _parts(self, state: int) -> tuple[Places, Places] | None:
        """Return the tops that are in a state, and their entries that can move."""
        tops = np.empty_like(self.nodes)
        found = loops.list_parts(state, len(self.nodes), self.nodes, self.states, self.counts, self.cursors, tops)
        if not found:
            return None
        last = tops[found - 1]
        places = np.empty(self.cursors[last] + self.counts[last], np.int64)
        entries = len(self.entries), self.entries, self.forest.homes, self.lower, self.upper
        loops.list_entries(state, *entries, self.states, self.tops, self.cursors, places)
        return tops[:found], places

    def _pivots(self, tops: Places, prices: Floats) -> Floats:
        """Return the median of a sample of each part's ``prices`` within its range, or else its last price."""
        counts = self.counts[tops, None]
        samples = prices[counts.cumsum(0) - counts + counts * np.arange(1, 2 * _SAMPLES, 2) // (2 * _SAMPLES)]
        is_new = (samples > self.least_prices[tops, None]) & (samples < self.most_prices[tops, None])
        ordered = np.sort(np.where(is_new, samples, inf))
        medians = ordered[np.arange(len(tops)), is_new.sum(-1) // 2]
        return np.where(medians < inf, medians, self.prices[tops])
