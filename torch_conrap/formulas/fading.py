"""An exponential cost fades below the multiplier's digits, but its response stays linear in the log of the price."""

from math import inf, log
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.formulas import brackets
from torch_conrap.graph.control import iterate
from torch_conrap.graph.elementwise import detached, epsilon, finite_or, tiny, within
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.reductions import Reduction


class Shift(NamedTuple):
    """How the backward rule brings a slope that is out of range back to one that floats hold."""

    distance: Tensor  # to take from x
    multiplier: Tensor  # that goes with the slope there


class _Search(NamedTuple):
    bracket: brackets.Bracket
    point: Tensor
    done: Tensor


def applies(entries: Entries) -> bool:
    """Tell whether the objective is exponential, and the usage linear."""
    return entries.objective_traits.decay is not None and entries.has_linear_usage


def between(entries: Entries, reduction: Reduction, one: Tensor, other: Tensor, budget: Tensor, done: Tensor) -> Tensor:
    """Return the point between two responses that meets the budget, found by a search for the log of the price."""
    low, high = torch.minimum(one, other), torch.maximum(one, other)
    rate, start = _line(entries)
    moves = torch.isfinite(start) & (low < high)

    def response(log_price: Tensor) -> Tensor:
        # The sign makes the usage of every entry fall as the search's point rises.
        way = torch.sign(rate * entries.weights) * reduction.spread(log_price)
        return torch.where(moves, within(start - way / rate, low, high), one)

    def step(now: _Search) -> _Search:
        x = response(now.point)
        usage = entries.keep(entries.use(x))
        pace = entries.keep(torch.where(moves & (x > low) & (x < high), torch.abs(entries.weights / rate), 0.0))
        total, size, slope = reduction.sums([usage, torch.abs(usage), pace])
        excess = total - budget
        bracket = brackets.tighten(now.bracket, now.point, excess)
        is_met = ~(torch.abs(excess) > 4 * epsilon(size) * size)
        done = is_met | brackets.is_closed(bracket) | (bracket.steps >= brackets.STEP_LIMIT)
        following = brackets.next_point(bracket, now.point, excess / slope)
        return _Search(bracket, torch.where(done, now.point, following), done)

    zero = torch.zeros_like(budget)
    bracket = brackets.enclose(zero - inf, zero + inf, zero + inf, zero - inf)
    return response(iterate(step, _Search(bracket, zero, done)).point)


def shift_into_range(entries: Entries, x: Tensor, multiplier: Tensor) -> Shift:
    """Scale the price of all free entries alike, which leaves the gradients of ``x`` as they are."""
    rate, start = _line(entries)
    log_price = finite_or(rate * (start - x), 0.0)
    widest = -log(tiny(x) / epsilon(x))
    kept = torch.clamp(log_price, -widest, widest)
    excess = detached(kept - log_price)
    is_shifted = excess != 0
    price = torch.sign(rate * entries.weights) * torch.exp(kept)
    is_untilted = torch.abs(multiplier) <= 2 * torch.finfo(torch.float32).tiny
    shifted = torch.where(is_shifted & (is_untilted | (excess < 0)), price, multiplier)
    return Shift(excess / torch.where(is_shifted, rate, 1.0), shifted)


def _line(entries: Entries) -> tuple[Tensor, Tensor]:
    """Return the rate, and the response to a price of 1 per unit of usage."""
    assert entries.objective_traits.decay is not None
    scale, rate = entries.objective_traits.decay
    return rate, torch.log(torch.abs(scale * rate / entries.weights)) / rate
