"""A solution as a table that a person can read."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from math import isinf, nan, prod
from operator import index as as_index
from operator import or_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import certificate, naming, tolerances
from torch_conrap.coupled.patterns import Lines, Partition
from torch_conrap.coupled.program import BUDGET, Constraint, Program, has_budget
from torch_conrap.errors import ConrapError, Status
from torch_conrap.formulas.certificate import ends_of, slope_size
from torch_conrap.formulas.whole_numbers import finite_box_of
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem import tables
from torch_conrap.problem.problem import Answer, Problem, widened

_MOST_ROWS = 30

Solve = Callable[[Problem], Answer]


class _Rows(NamedTuple):
    """The budget, or the rows of one limit. Each tensor has an axis for the problems, and one for the rows."""

    name: Callable[[int], str]
    used: Tensor
    at_least: Tensor
    at_most: Tensor
    price: Tensor
    binds: Tensor


def summary_of(
    problem: Problem, answer: Answer, value: Callable[[], Tensor], solve: Solve, index: object, *, is_whole: bool
) -> str:
    """Return the text for the problem at ``index``, or for the whole batch. ``solve`` is what gave the answer."""
    status = _per_problem(problem, answer.status)
    place = None if index is None and status.dim() else _place_of(index, status.shape)
    near = tables.near(problem, answer.x)
    wide = near.in_float64()
    own = _of_budget if problem.statement.coupling is None else _of_limits
    x, multiplier = widened(answer.x), widened(answer.multiplier)
    reach = 0.0 if is_whole else tolerances.of_binding(problem.statement)
    rows = own(Problem(wide.statement, wide.operands, problem.layout), x, multiplier, reach) if x.numel() else []
    if place is None:
        failures = (status.flatten() >= Status.INFEASIBLE).nonzero()[:1, 0].tolist()
        return "\n".join(
            [_of_batch(status.flatten(), rows), *[_failure(problem, solve, status, at) for at in failures]]
        )
    found = Status(int(status.flatten()[place]))
    if found >= Status.NAN_INPUT:
        return _failure(problem, solve, status, place)
    head = f"status {found.name}, value {_number(float(_whole(value()).flatten()[place]))}"
    table = [] if found == Status.EMPTY else _of_one(rows, place)
    return "\n".join([head, _entries(near, answer.x, place, is_whole=is_whole), *table])


def _failure(problem: Problem, solve: Solve, status: Tensor, place: int) -> str:
    """Return why a problem failed, by solving it again for the error. A NaN bound keeps the others from raising."""
    found = Status(int(status.flatten()[place]))
    reason = "it has no answer"
    places = torch.arange(prod(problem.per_problem_shape), device=problem.device).view(problem.per_problem_shape)
    if found == Status.NAN_INPUT:
        reason = "an input is NaN, or infinite where it must be finite"
    elif places.numel() == status.numel():  # or else the batch is spread over ranks
        is_chosen = problem.reduction().spread(places == _per_problem(problem, places).flatten()[place])
        operands = problem.operands | {"lower": torch.where(is_chosen, problem.named("lower"), nan)}
        if (mask := problem.optional("mask")) is not None:  # a masked holding raises even beside a NaN
            operands["mask"] = mask | ~is_chosen
        try:
            solve(Problem(problem.statement.changed(on_failure="always raise"), operands, problem.layout))
        except ConrapError as error:
            reason = str(error)
    return f"status {found.name}: {reason}"


def _place_of(index: Any, shape: Sequence[int]) -> int:
    """Return where a problem is in the flattened batch."""
    given = () if index is None else index if isinstance(index, (tuple, list)) else (index,)
    if any(isinstance(at, bool) or not hasattr(at, "__index__") for at in given):
        raise TypeError(f"index must be an integer or a tuple of integers, got {index!r:.80}")
    if len(given) != len(shape) or not all(-size <= at < size for at, size in zip(given, shape, strict=True)):
        raise IndexError(f"index must choose one problem in a batch of shape {tuple(shape)}, got {index!r}")
    return sum(as_index(at) % shape[axis] * prod(shape[axis + 1 :]) for axis, at in enumerate(given))


def _per_problem(problem: Problem, value: Tensor) -> Tensor:
    """Return a value per problem in the order of the caller's batch, with all its digits."""
    assert problem.layout is not None
    layout = problem.layout._replace(dtype=value.dtype)
    return _whole(layout.restore_per_problem(value.expand(problem.per_problem_shape)))


def _whole(value: Any) -> Tensor:
    return value.full_tensor() if hasattr(value, "full_tensor") else value


def _rows(
    reach: float, name: Callable[[int], str], used: Tensor, size: Tensor, ends: Sequence[Tensor], price: Tensor
) -> _Rows:
    binds = certificate.binds(used, size, ends[0], ends[1], price, reach)
    used = torch.where(used.abs() <= reach * size, 0.0, used)  # what rounding left of a sum that cancels
    return _Rows(name, *torch.broadcast_tensors(used, *ends, price, binds))


def _beyond_rounding(problem: Problem, price: Tensor, unit: Tensor) -> Tensor:
    """Return 0 for a price that is only rounding. One of a ``unit`` would move some slope by its own size."""
    return torch.where(price.abs() <= tolerances.of_binding(problem.statement) * unit, 0.0, price)


def _of_budget(problem: Problem, x: Tensor, multiplier: Tensor, reach: float) -> list[_Rows]:
    if not has_budget(problem):
        return []
    entries = problem.entries()
    use = entries.keep(entries.use(x))
    used, size = problem.reduction().sums([use, use.abs()])
    ends = ends_of(problem.budget(), problem.statement.sense)
    slopes = slope_size(entries, x, x.abs(), entries.objective.compliance(x))
    paces = entries.keep(finite_or(entries.slope(entries.usage, x).abs() / slopes, 0.0))
    multiplier = _beyond_rounding(problem, multiplier, finite_or(1 / problem.reduction().sum(paces), 0.0))
    name, *fields = _rows(reach, lambda _: "budget", used, size, ends, multiplier)
    return [_Rows(name, *[_per_problem(problem, field).reshape(-1, 1) for field in fields])]


def _of_limits(problem: Problem, x: Tensor, multiplier: Tensor, reach: float) -> list[_Rows]:
    program = Program(problem)
    totals = program.totals(x)
    multiplier = program.without_budget_slot(multiplier)
    multiplier = _beyond_rounding(
        problem, multiplier, certificate.Lagrangian(program, x, multiplier).scales().multiplier
    )
    parts = [program.by_limit(each) for each in (totals, program.sizes(x, totals), multiplier)]
    found = []
    for (limit, used), (_, size), (_, price) in zip(*parts, strict=True):
        if limit.pattern.count:
            name, *fields = _rows(reach, _namer(limit), used, size, (limit.low, limit.high), price)
            found.append(_Rows(name, *[field.reshape(-1, limit.pattern.count) for field in fields]))
    return found


def _namer(limit: Constraint) -> Callable[[int], str]:
    own = "budget" if limit.role == BUDGET else limit.role if limit.caption.name is None else limit.caption.name
    if type(limit.pattern) is Partition:
        return lambda _: own
    of_limit = "" if isinstance(limit.pattern, Lines) else f"{own}: "
    word = "" if limit.caption.groups else f"{naming.word_for_row(limit)} "
    return lambda row: f"{of_limit}{word}{naming.label_of_row(limit, row)}"


def _entries(problem: Problem, x: Tensor, place: int, *, is_whole: bool) -> str:
    entries = problem.entries()
    x = problem.tensor(x)
    lower, upper = finite_box_of(entries) if is_whole else (entries.floor, entries.ceiling)
    at_lower = entries.among_present(x <= lower)
    at_upper = entries.among_present(~at_lower & (x >= upper))
    free = entries.among_present(~at_lower & ~at_upper)
    on_kink = free & reduce(or_, entries.on_kinks(x, torch.zeros_like(x)).values(), torch.zeros_like(free))
    sets = torch.ones_like(free), free, on_kink, at_lower, at_upper
    sums = problem.reduction().sums([widened(each.float()) for each in sets])
    every, frees, kinks, lowers, uppers = (int(_per_problem(problem, each).flatten()[place]) for each in sums)
    text = f"{every} {'entry' if every == 1 else 'entries'}: {frees} free" + f" ({kinks} on a kink)" * (kinks > 0)
    masked = every - frees - lowers - uppers
    return f"{text}, {lowers} at the lower bound, {uppers} at the upper bound" + f", {masked} masked" * (masked > 0)


def _of_one(rows: list[_Rows], place: int) -> list[str]:
    def cells(limit: _Rows, row: int) -> list[str]:
        used, *ends, price = (
            float(field[place, row]) for field in (limit.used, limit.at_least, limit.at_most, limit.price)
        )
        shown = ["" if isinf(end) else _number(end) for end in ends]
        return [_number(used), *shown, _number(price), "binds" if limit.binds[place, row] else ""]

    # Of the rows that bind, the dearest come first.
    ranks = [torch.where(limit.binds[place], limit.price[place].abs(), -1.0) for limit in rows]
    return _table(["used", "at least", "at most", "price", ""], rows, ranks, cells)


def _of_batch(status: Tensor, rows: list[_Rows]) -> str:
    counts = Counter(status.tolist())
    listing = ", ".join(f"{counts[code]} {Status(code).name}" for code in sorted(counts))
    head = f"{len(status)} problem{'s' * (len(status) != 1)}" + f": {listing}" * bool(counts)
    is_solved = (status == Status.OPTIMAL).unsqueeze(-1)
    solved = counts[Status.OPTIMAL]
    rows = [limit._replace(binds=(limit.binds & is_solved.to(limit.binds.device)).sum(0)) for limit in rows if solved]

    def cells(limit: _Rows, row: int) -> list[str]:
        return [f"{int(limit.binds[row])} of {solved}", f"{int(limit.binds[row]) / solved:.0%}"]

    return "\n".join([head, *_table(["binds in", ""], rows, [limit.binds - 0.5 for limit in rows], cells)])


def _table(
    columns: list[str], rows: list[_Rows], ranks: list[Tensor], cells: Callable[[_Rows, int], list[str]]
) -> list[str]:
    """Return aligned lines. A long table has the budget, and then the rows of highest rank. One below 0 has slack."""
    if not rows:
        return []
    rank = torch.cat(ranks).double().cpu()
    order = torch.arange(len(rank))
    if len(rank) > _MOST_ROWS:
        is_budget = (order == 0) & (rows[0].name(0) == "budget")
        order = rank.masked_fill(is_budget, torch.inf).argsort(descending=True, stable=True)
    owners = [limit for limit in rows for _ in range(limit.used.shape[-1])]
    own_rows = torch.cat([torch.arange(len(each)) for each in ranks])
    shown = [(owners[at], int(own_rows[at])) for at in order[:_MOST_ROWS].tolist()]
    table = [["", *columns], *[[limit.name(row), *cells(limit, row)] for limit, row in shown]]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip() for name, *rest in table]
    if len(left_out := rank[order[_MOST_ROWS:]]):
        lines.append(f"{len(left_out)} more left out, {int((left_out >= 0).sum()) or 'none'} of them binding")
    return lines


def _number(value: float) -> str:
    return str(int(value)) if value % 1 == 0 and abs(value) < 2**53 else f"{value:.6g}"
