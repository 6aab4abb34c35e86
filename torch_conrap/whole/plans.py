"""The method for plans in whole numbers: shortest paths, with the costs of a few steps around each entry.

A round starts from any plan and any prices, which decide only its time. Another follows, with a wider table,
where an entry has come to the end of its own, or where prices that were far off have cost the answer digits.
Prices that would hide a small cost become a part of the costs, and the next round finds what they lack.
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
from torch_conrap.coupled.program import Constraint, Program, largest, usual_size
from torch_conrap.errors import Status
from torch_conrap.formulas.whole_numbers import step_cost
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.whole import certificate, paths, prices, tournament
from torch_conrap.whole.network import Grid, Network, grid_of

# With fewer steps on each side, the entries that one path has moved would end the next.
_LEAST_REACH = 2
# A table grows up to about this many steps in all.
_MOST_STEPS = 2**23
# Only a guard against a cycle: every round but the last few moves some entry across its whole table.
_ROUND_LIMIT = 100
# The usual size of the costs is the median of about this many, without the zeros.
_SAMPLED_COSTS = 256
# A price of up to this many times the least cost leaves that cost half of its digits.
_FINE_PRICE = 2.0**26


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve a plan with whole bounds and budgets, from a whole ``x`` within the bounds."""
    if program.entries.objective_traits.is_linear:
        answer = answer._replace(multiplier=_within_the_costs(program, answer))
    for rounds in range(_ROUND_LIMIT):
        if not (is_open := answer.status == UNSOLVED).any():
            break
        answer = batches.on_some(is_open, partial(_round, _LEAST_REACH << rounds), program, answer)
        first = prices.levels_of(program, answer.multiplier)[0]
        is_coarse = largest(first.abs()) > _FINE_PRICE * prices.least_cost(program, answer.x)
        if (is_coarse := is_coarse & is_open & (answer.status == Status.OPTIMAL)).any():
            multiplier = torch.cat([torch.zeros_like(first), answer.multiplier], -1)
            answer = answer._replace(multiplier=multiplier, status=answer.status.masked_fill(is_coarse, UNSOLVED))
    if len(levels := prices.levels_of(program, answer.multiplier)) == 1:
        return answer
    return answer._replace(multiplier=certificate.at_ends(program, program.totals(answer.x), prices.exact_sum(levels)))


def _within_the_costs(program: Program, answer: Answer) -> Tensor:
    """Return the multipliers, cut down where they would cancel the digits of a usual cost.

    They can, as those of a soft plan at a high temperature, or of a plan in which one huge cost pins an entry.
    """
    _, high = program.ends()
    # Unless all lines of one side have an upper end, wrong prices could send an entry off for ever.
    has_top = torch.stack([own.isfinite().all(-1) for _, own in program.by_limit(high)]).any(0).unsqueeze(-1)
    costs = program.entries.objective.derivative(answer.x)
    stride = costs.shape[-1] // _SAMPLED_COSTS | 1  # odd, or it might keep to one column
    usual = usual_size(finite_or(costs[..., ::stride].abs(), 0.0))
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
    first, *settled = prices.levels_of(program, answer.multiplier)
    own = {limit: pad(part, (0, 1)).cpu() for limit, part in program.by_limit(first)}
    network = _network(program, sides, answer.x, x, [own[limit] for limit in sides], settled, reach)
    tree = tournament.empty_tournament(network.rows, network.columns)
    outcomes = np.empty(program.count, np.int8)
    paths.balance(program.count, [(network, tree, paths.empty_search(network.rows, network.columns))], outcomes)

    device = program.problem.device
    multiplier = torch.cat([own[limit][:, :-1] for limit in program.limits], -1).to(device)
    if (present := program.entries.present) is not None:  # a line that is wholly left out has no price
        multiplier = multiplier * (program.totals(present.to(x.dtype)) > 0)
    outcome = torch.from_numpy(outcomes).to(device).unsqueeze(-1)
    found = Answer(x.to(device), torch.cat([multiplier, *settled], -1), answer.status, answer.iterations + 1)
    judged = certificate.judged_by_levels if settled else certificate.judged
    found = batches.on_some(outcome == paths.BALANCED, judged, program, found)
    return found._replace(status=found.status.masked_fill(outcome == paths.INFEASIBLE, Status.INFEASIBLE))


def _network(
    program: Program,
    sides: list[Constraint],
    start: Tensor,
    x: Tensor,
    first: list[Tensor],
    settled: list[Tensor],
    reach: int,
) -> Network:
    """Return the plans at a ``start``. The loops will change its copy ``x``, and the ``first`` prices."""
    entries = program.entries

    def grid(value: Tensor, *slack: Tensor) -> Grid:
        flat = value.detach().cpu().contiguous()
        of_lines = torch.cat([part.expand(program.count, -1) for part in slack], -1).cpu() if slack else flat
        return grid_of(flat, _lines(sides[0]).fold(torch.atleast_2d(flat)), of_lines)

    totals = [torch.clamp(limit.pattern.sum(start), limit.low, limit.high) for limit in sides]
    unbounded = torch.full_like(start[:, :1], inf)
    offsets = torch.arange(-reach, max(reach, 1), dtype=start.dtype, device=start.device).view(-1, 1, 1)
    starts = torch.clamp(start + offsets, entries.floor, entries.ceiling - 1) if reach else offsets[0]
    steps = prices.charged(program, step_cost(entries, starts), settled)
    of_slack = dict(program.by_limit(prices.exact_sum([torch.zeros_like(program.ends()[0]), *settled])))
    return Network(
        rows=sides[0].pattern.count + 1,
        columns=sides[1].pattern.count + 1,
        x=grid(x, *[-total for total in totals], totals[0].sum(-1, keepdim=True)),
        lower=grid(entries.keep(entries.floor), *[-limit.high for limit in sides], -unbounded),
        upper=grid(entries.keep(entries.ceiling), *[-limit.low for limit in sides], unbounded),
        reach=reach,
        centres=grid(start if reach else x),
        steps=grid(
            steps.expand_as(starts) if reach else steps, *[of_slack[limit] for limit in sides], 0 * start[:, :1]
        ),
        next_step=start.numel(),
        row_prices=first[0].view(-1).numpy(),
        column_prices=first[1].view(-1).numpy(),
        noise=tolerances.NOISE,
    )
