"""A first guess at the outer multipliers."""

from torch import Tensor

from torch_conrap.coupled.dual import Dual


def first_guess(dual: Dual, guess: Tensor) -> tuple[Tensor, int]:
    return guess, 0
