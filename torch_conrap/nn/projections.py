"""The projections as modules."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import Options, Sense, Value
from torch_conrap.functional import projections
from torch_conrap.nn.layer import Layer


class SimplexProjection(Layer):
    """The module of ``project_simplex``."""

    def __init__(
        self, budget: Value = 1.0, *, sense: Sense = "==", limits: Sequence[Limit] = (), **options: Unpack[Options]
    ) -> None:
        super().__init__(options, budget=budget, sense=sense, limits=limits)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return projections.project_simplex(input, **self.arguments(overrides))


class CappedSimplexProjection(Layer):
    """The module of ``project_capped_simplex``."""

    def __init__(
        self,
        budget: Value = 1.0,
        cap: Value = 1.0,
        *,
        floor: Value = 0.0,
        sense: Sense = "==",
        limits: Sequence[Limit] = (),
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, budget=budget, cap=cap, floor=floor, sense=sense, limits=limits)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return projections.project_capped_simplex(input, **self.arguments(overrides))


class KnapsackProjection(Layer):
    """The module of ``project_knapsack``."""

    def __init__(
        self,
        weights: Value,
        budget: Value,
        *,
        lower: Value = 0.0,
        upper: Value = 1.0,
        sense: Sense = "<=",
        limits: Sequence[Limit] = (),
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, weights=weights, budget=budget, lower=lower, upper=upper, sense=sense, limits=limits)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return projections.project_knapsack(input, **self.arguments(overrides))


class L1BallProjection(Layer):
    """The module of ``project_l1_ball``."""

    def __init__(self, radius: Value = 1.0, *, weights: Value = 1.0, **options: Unpack[Options]) -> None:
        super().__init__(options, radius=radius, weights=weights)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return projections.project_l1_ball(input, **self.arguments(overrides))


class LpBallProjection(Layer):
    """The module of ``project_lp_ball``."""

    def __init__(self, radius: Value = 1.0, *, p: float, **options: Unpack[Options]) -> None:
        super().__init__(options, radius=radius, p=p)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return projections.project_lp_ball(input, **self.arguments(overrides))
