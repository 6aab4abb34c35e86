"""Newton's step for the multiplier, taken on a power of the usage.

``spare`` is the usage above the least. Most terms make ``spare**order`` linear in the multiplier between breakpoints,
and then the step is exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.graph.control import choose
from torch_conrap.graph.elementwise import finite_or


class Tangent(NamedTuple):
    """The usage at one multiplier, beside the budget."""

    excess: Tensor
    spare: Tensor
    slope: Tensor

    @property
    def plain(self) -> Tensor:
        """The step of order 1."""
        return self.excess / self.slope

    @property
    def surplus(self) -> Tensor:
        """The fraction of ``spare`` that has to go."""
        return self.excess / self.spare

    @property
    def reach(self) -> Tensor:
        """The step that would take ``spare`` to 0. For a power it falls by ``order`` per unit of the multiplier."""
        return self.spare / self.slope

    def of_order(self, order: Tensor) -> Tensor:
        """Return the step for a known ``order``. It is not finite if the usage has no least."""

        def general() -> Tensor:
            shrink = torch.log1p(-self.surplus)
            return -self.reach * torch.where(torch.abs(order) < 1e-6, shrink, torch.expm1(order * shrink) / order)

        return choose(order == 0.5, self._by_square_root, general)

    def piecewise_linear(self, is_first: Tensor) -> Tensor:
        """Order 1 is exact on the last piece. Many pieces away, order 1/2 allows for those that it must cross."""
        is_far = (self.surplus > torch.where(is_first, 1.0, 0.75)) | (self.surplus < -1)
        return choose(is_far, self._by_square_root, lambda: self.plain)

    def fitted(self, is_first: Tensor, last_reach: Tensor, last_move: Tensor) -> Tensor:
        """Return the step for the order that the last two points show."""
        order = finite_or((last_reach - self.reach) / last_move, 0.5)
        order = torch.where(is_first, 0.5, torch.clamp(order, -32.0, 16.0))
        bend = 0.5 * (1 - order) * self.surplus
        # Close by, the same to second order without a logarithm.
        return choose(
            (torch.abs(self.surplus) + torch.abs(bend) > 0.3) | is_first,
            lambda: finite_or(self.of_order(order), self.plain),
            lambda: self.plain / (1 - finite_or(bend, 0.0)),
        )

    def _by_square_root(self) -> Tensor:
        return self.plain / (0.5 + 0.5 * torch.sqrt(1 - self.surplus))
