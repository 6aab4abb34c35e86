"""Prices with more digits than a float. A huge cost that must be paid takes a huge price, which would hide small costs.

So a multiplier is a sum of *levels*, side by side on its last axis. Only the first is still being changed.
"""

from collections.abc import Sequence

from torch import Tensor

from torch_conrap.coupled.program import Program, largest
from torch_conrap.formulas.whole_numbers import step_cost


def levels_of(program: Program, multiplier: Tensor) -> Sequence[Tensor]:
    """Take a multiplier apart."""
    return multiplier.split(sum(limit.pattern.count for limit in program.limits), -1)


def charged(program: Program, costs: Tensor, levels: Sequence[Tensor]) -> Tensor:
    """Return the costs of each entry with the prices of its rows added."""
    return exact_sum([costs, *[limit.pattern.spread(own) for each in levels for limit, own in program.by_limit(each)]])


def exact_sum(terms: Sequence[Tensor]) -> Tensor:
    """Return a sum with the rounding of its result alone, by Ogita, Rump and Oishi. A pass gains 16 digits."""
    terms = list(terms)
    for _ in range(len(terms) // 2):
        for at in range(1, len(terms)):
            one, other = terms[at - 1 : at + 1]
            total = one + other
            kept = total - one
            terms[at - 1 : at + 1] = ((one - (total - kept)) + (other - kept)).nan_to_num(0.0), total
    return sum(terms[1:], terms[0])


def least_cost(program: Program, x: Tensor) -> Tensor:
    """Return the least size of a step's cost that is not 0."""
    entries = program.entries
    start = x[:, :1] if entries.objective_traits.is_linear else x.clamp(max=entries.ceiling - 1)
    return 1 / largest(entries.keep(step_cost(entries, start).abs()).reciprocal_().nan_to_num_(0.0, 0.0))
