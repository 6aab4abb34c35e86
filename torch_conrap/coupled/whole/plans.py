"""The method for plans in whole numbers: shortest paths, with the costs of a few steps around each entry.

A round starts from any plan and any prices, which decide only its time. Another follows, with a wider table,
where an entry has come to the end of its own, or where prices that were far off have cost the answer digits.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled import batches, tolerances
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.program import Constraint, Program
from torch_conrap.coupled.whole import certificate, paths, tournament
from torch_conrap.errors import Status
from torch_conrap.formulas.whole_numbers import step_cost
from torch_conrap.problem.problem import Answer

# With fewer steps on each side, the entries that one path has moved would end the next.
_LEAST_REACH = 2
# A table grows up to about this many steps in all.
_MOST_STEPS = 2**23
# Only a guard against a cycle: every round but the last few moves some entry across its whole table.
_ROUND_LIMIT = 200


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve a plan with whole bounds and budgets, from a whole ``x`` within the bounds."""
    for rounds in range(_ROUND_LIMIT):
        if not (is_open := answer.status == UNSOLVED).any():
            break
        answer = batches.on_some(is_open, partial(_round, _LEAST_REACH << rounds), program, answer)
    return answer


def _round(widest: int, program: Program, answer: Answer) -> Answer:
    reach = max(_LEAST_REACH, min(widest, _MOST_STEPS // (2 * answer.x.numel())))
    reach = 0 if program.entries.objective_traits.is_linear else reach
    # The paths run between the lines of the shorter side.
    columns, rows = sorted(program.stated[1:], key=lambda limit: limit.pattern.count)
    given = dict(program.by_limit(answer.multiplier))
    prices = {limit: torch.nn.functional.pad(given[limit], (0, 1)).cpu() for limit in (rows, columns)}
    x, lower, upper = _with_slack(program, rows, columns, answer.x)
    steps = _table(program, rows, answer.x, reach)
    arrays = x, x.clone() if reach else x, lower, upper, steps, prices[rows], prices[columns]
    network = paths.Network(reach, tolerances.NOISE, *[each.numpy().reshape(-1) for each in arrays])
    count, height, width = x.shape
    outcomes = np.empty(count, np.int8)
    paths.balance(count, [(network, tournament.empty_tournament(height, width), paths.empty_search(width))], outcomes)

    device = program.problem.device
    x = _lines(rows).unfold(x[:, :-1, :-1]).to(device)
    multiplier = torch.cat([prices[limit][:, :-1] for limit in program.limits], -1).to(device)
    if (present := program.entries.present) is not None:  # a line that is wholly left out has no price
        multiplier = multiplier * (program.totals(present.to(x.dtype).expand_as(x)) > 0)
    outcome = torch.from_numpy(outcomes).to(device).unsqueeze(-1)
    found = Answer(x, multiplier, answer.status, answer.iterations + 1)
    found = batches.on_some(outcome == paths.BALANCED, certificate.judged, program, found)
    return found._replace(status=found.status.masked_fill(outcome == paths.INFEASIBLE, Status.INFEASIBLE))


def _lines(limit: Constraint) -> Lines:
    assert isinstance(limit.pattern, Lines)
    return limit.pattern


def _with_slack(program: Program, rows: Constraint, columns: Constraint, x: Tensor) -> list[Tensor]:
    """Return ``x`` and its bounds with one more entry in each line, which is minus the line's total."""
    entries = program.entries
    totals = [torch.clamp(limit.pattern.sum(x), limit.low, limit.high) for limit in (rows, columns)]
    parts: list[tuple[Tensor, Tensor, Tensor, Tensor | float]] = [
        (x, -totals[0], -totals[1], totals[1].sum(-1)),
        (entries.keep(entries.floor), -rows.high, -columns.high, -torch.inf),
        (entries.keep(entries.ceiling), -rows.low, -columns.low, torch.inf),
    ]
    found = []
    for inner, last_column, last_row, corner in parts:
        whole = _on_the_host(program.count, rows.pattern.count + 1, columns.pattern.count + 1)
        whole[:, :-1, :-1] = _lines(rows).fold(inner)
        whole[:, :-1, -1], whole[:, -1, :-1], whole[:, -1, -1] = last_column, last_row, corner
        found.append(whole)
    return found


def _table(program: Program, rows: Constraint, x: Tensor, reach: int) -> Tensor:
    """Return the costs of the steps around each entry, along a last axis."""
    entries = program.entries
    offsets = torch.arange(-reach, max(reach, 1), dtype=x.dtype, device=x.device).view(-1, 1, 1)
    starts = torch.clamp(x + offsets, entries.floor, entries.ceiling - 1) if reach else offsets
    costs = _lines(rows).fold(step_cost(entries, starts).expand(len(offsets), *x.shape))
    table = _on_the_host(program.count, costs.shape[-2] + 1, costs.shape[-1] + 1, len(offsets))
    table[:, :-1, :-1] = costs.movedim(0, -1)
    table[:, -1] = table[:, :, -1] = 0.0
    return table


def _on_the_host(*shape: int) -> Tensor:
    """Return new memory. NumPy asks for huge pages, which are several times faster to touch for the first time."""
    return torch.from_numpy(np.empty(shape))
