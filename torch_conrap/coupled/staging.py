"""The start for a transport plan whose scores lie far apart, as at a low temperature.

The dual is then nearly polygonal, and Newton's method crawls. So the plan is first found without its scores,
and they are raised in stages. Each stage starts on the line through the multipliers of the last two.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches, newton
from torch_conrap.coupled.dual import Dual, Point
from torch_conrap.coupled.patterns import Lines
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or

# The spread of the slopes that needs no stages, in units that would move an entry by its own size.
_EASY_SPREAD, _GROWTH, _LEAST_SHARE = 4.0, 4.0, 1e-12
# How closely a stage meets the outer rows, and how closely a start must for there to be none.
_MISS, _GOOD_MISS = 0.02, 0.1


class _Stage(NamedTuple):
    slopes: Tensor  # of the objective at an even plan
    share: Tensor  # of those that is in force
    multiplier: Tensor  # to start from
    next_share: Tensor
    last_share: Tensor
    last_multiplier: Tensor
    is_infeasible: Tensor
    steps: Tensor
    done: Tensor


def started(dual: Dual, start: Point) -> tuple[Point, Tensor | int]:
    """Return a point from which Newton's method has few steps to go, and the steps that it took to find."""
    program, entries, lines = dual.program, dual.program.entries, dual.program.inner.pattern
    if not (isinstance(lines, Lines) and program.outer):
        return start, 0
    is_far = ~(dual.miss(start) <= _GOOD_MISS) & (start.status == Status.OPTIMAL)
    if not is_far.any():
        return start, 0
    ends = finite_or(program.inner.high, finite_or(program.inner.low, 1.0))
    even = ends.mean(-1, keepdim=True) / lines.shape[lines.axis]
    even = entries.clamp(torch.minimum(even, finite_or(0.5 * (entries.floor + entries.ceiling), even)))
    slopes = entries.slope(entries.objective, even).expand_as(start.x)
    unit = _EASY_SPREAD * finite_or(even / entries.objective.compliance(even), 0.0).abs().mean(-1, keepdim=True)
    if not (is_far := is_far & ~(slopes.amax(-1, keepdim=True) - slopes.amin(-1, keepdim=True) <= 3 * unit)).any():
        return start, 0

    known = entries.keep(finite_or(slopes, torch.nan), torch.nan)
    by_line = lines.fold(known + lines.spread(lines.max(-known.nan_to_num(torch.inf))))
    spread = finite_or(lines.unfold(by_line).nanquantile(0.6, -1, keepdim=True), 0.0) if lines.length <= 2**24 else unit
    share = torch.where(is_far & (unit > 0), (unit / spread).clamp(_LEAST_SHARE, 1.0), 1.0)
    multiplier = torch.where(share < 1, 0.0, start.multiplier)
    zero = torch.zeros_like(share)
    first = _Stage(known.nan_to_num(0.0), zero, multiplier, share, zero, multiplier, zero > 0, zero, share >= 1)
    if first.done.all():
        return start, 0
    last = batches.until_done(_raise, dual, first)
    point = dual.at(last.multiplier, start.anchor)
    return point._replace(status=point.status.masked_fill(last.is_infeasible, Status.INFEASIBLE)), last.steps.long()


def _raise(dual: Dual, stage: _Stage) -> _Stage:
    softer = Dual(dual.program, tilt=(stage.share - 1) * stage.slopes)
    start = softer.at(stage.multiplier, stage.multiplier[:, :0])
    end = newton.maximise(softer, start._replace(status=start.status.masked_fill(stage.done, Status.EMPTY)), _MISS)
    is_sound = end.point.status == Status.OPTIMAL
    share, found = torch.where(is_sound, stage.next_share, 1.0), end.point.multiplier
    rate = finite_or((found - stage.last_multiplier) / (stage.share - stage.last_share), 0.0)
    multiplier = found + (share - stage.share) * rate
    return stage._replace(
        share=share,
        multiplier=torch.where(is_sound & (dual.is_equality | (multiplier * found > 0)), multiplier, 0.0),
        next_share=(_GROWTH * share).clamp(max=1.0),
        last_share=stage.share,
        last_multiplier=found,
        is_infeasible=end.point.status == Status.INFEASIBLE,
        steps=stage.steps + end.steps + 1,
        done=share >= 1,
    )
