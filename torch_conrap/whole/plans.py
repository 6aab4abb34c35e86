"""The method for plans in whole numbers: shortest paths, with the costs of a few steps around each entry.

A round starts from any plan and any prices, which decide only its time. Another follows, with a wider table,
where an entry has come to the end of its own, or where prices that were far off have cost the answer digits.
"""

from functools import partial
from math import inf

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.coupled import batches, tolerances
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.program import Constraint, Program
from torch_conrap.errors import Status
from torch_conrap.formulas.whole_numbers import step_cost
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.whole import certificate, paths, tournament
from torch_conrap.whole.network import Grid, Network, grid_of

# With fewer steps on each side, the entries that one path has moved would end the next.
_LEAST_REACH = 2
# A table grows up to about this many steps in all.
_MOST_STEPS = 2**23
# Only a guard against a cycle: every round but the last few moves some entry across its whole table.
_ROUND_LIMIT = 100
# The usual size of the costs is the median of about this many, without the zeros.
_SAMPLED_COSTS = 256


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve a plan with whole bounds and budgets, from a whole ``x`` within the bounds."""
    if program.entries.objective_traits.is_linear:
        answer = answer._replace(multiplier=_within_the_costs(program, answer))
    for rounds in range(_ROUND_LIMIT):
        if not (is_open := answer.status == UNSOLVED).any():
            break
        answer = batches.on_some(is_open, partial(_round, _LEAST_REACH << rounds), program, answer)
    return answer


def _within_the_costs(program: Program, answer: Answer) -> Tensor:
    """Return the multipliers, cut down where they would cancel the digits of a usual cost.

    They can, as those of a soft plan at a high temperature, or of a plan in which one huge cost pins an entry.
    """
    _, high = program.ends()
    # Unless all lines of one side have an upper end, wrong prices could send an entry off for ever.
    has_top = torch.stack([own.isfinite().all(-1) for _, own in program.by_limit(high)]).any(0).unsqueeze(-1)
    costs = program.entries.objective.derivative(answer.x)
    stride = costs.shape[-1] // _SAMPLED_COSTS | 1  # odd, or it might keep to one column
    sample = finite_or(costs[..., ::stride].abs(), 0.0).sort(descending=True).values
    usual = sample.gather(-1, (sample > 0).sum(-1, keepdim=True) // 2)
    bound = torch.where(has_top, tolerances.LARGE_MULTIPLIER * usual, inf)
    if (answer.multiplier.abs() <= bound).all():
        return answer.multiplier
    # A line whose costs are all huge needs its huge price.
    negated = program.entries.keep(-costs.abs(), -inf)
    least = -torch.cat([_lines(limit).max(negated).expand(program.count, -1) for limit in program.limits], -1)
    bound = torch.maximum(bound, tolerances.LARGE_MULTIPLIER * least)
    return answer.multiplier.clamp(-bound, bound)


def _lines(limit: Constraint) -> Lines:
    assert isinstance(limit.pattern, Lines)
    return limit.pattern


def _round(widest: int, program: Program, answer: Answer) -> Answer:
    reach = max(_LEAST_REACH, min(widest, _MOST_STEPS // (2 * answer.x.numel())))
    reach = 0 if program.entries.objective_traits.is_linear else reach
    # The paths run between the lines of the shorter side.
    sides = sorted(program.limits, key=lambda limit: -limit.pattern.count)
    x = torch.from_numpy(np.empty(answer.x.shape)).copy_(answer.x)  # NumPy's huge pages are faster to touch
    given = dict(program.by_limit(answer.multiplier))
    prices = {limit: pad(given[limit], (0, 1)).cpu() for limit in sides}
    network = _network(program, sides, answer.x, x, [*prices.values()], reach)
    tree = tournament.empty_tournament(network.rows, network.columns)
    outcomes = np.empty(program.count, np.int8)
    paths.balance(program.count, [(network, tree, paths.empty_search(network.rows, network.columns))], outcomes)

    device = program.problem.device
    multiplier = torch.cat([prices[limit][:, :-1] for limit in program.limits], -1).to(device)
    if (present := program.entries.present) is not None:  # a line that is wholly left out has no price
        multiplier = multiplier * (program.totals(present.to(x.dtype)) > 0)
    outcome = torch.from_numpy(outcomes).to(device).unsqueeze(-1)
    found = Answer(x.to(device), multiplier, answer.status, answer.iterations + 1)
    found = batches.on_some(outcome == paths.BALANCED, certificate.judged, program, found)
    return found._replace(status=found.status.masked_fill(outcome == paths.INFEASIBLE, Status.INFEASIBLE))


def _network(
    program: Program, sides: list[Constraint], start: Tensor, x: Tensor, prices: list[Tensor], reach: int
) -> Network:
    """Return the plans at a ``start``. The loops will change its copy ``x``, and the ``prices``."""
    entries = program.entries

    def grid(value: Tensor, *slack: Tensor) -> Grid:
        flat = value.detach().cpu().contiguous()
        of_lines = torch.cat([part.expand(program.count, -1) for part in slack], -1).cpu() if slack else flat
        return grid_of(flat, _lines(sides[0]).fold(torch.atleast_2d(flat)), of_lines)

    totals = [torch.clamp(limit.pattern.sum(start), limit.low, limit.high) for limit in sides]
    unbounded = torch.full_like(start[:, :1], inf)
    offsets = torch.arange(-reach, max(reach, 1), dtype=start.dtype, device=start.device).view(-1, 1, 1)
    starts = torch.clamp(start + offsets, entries.floor, entries.ceiling - 1) if reach else offsets[0]
    steps = step_cost(entries, starts)
    return Network(
        rows=sides[0].pattern.count + 1,
        columns=sides[1].pattern.count + 1,
        x=grid(x, *[-total for total in totals], totals[0].sum(-1, keepdim=True)),
        lower=grid(entries.keep(entries.floor), *[-limit.high for limit in sides], -unbounded),
        upper=grid(entries.keep(entries.ceiling), *[-limit.low for limit in sides], unbounded),
        reach=reach,
        centres=grid(start if reach else x),
        steps=grid(steps.expand_as(starts) if reach else steps),
        next_step=start.numel(),
        row_prices=prices[0].view(-1).numpy(),
        column_prices=prices[1].view(-1).numpy(),
        noise=tolerances.NOISE,
    )
