"""The activations as modules."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import ActivationOptions, Dim, Value
from torch_conrap.functional import activations
from torch_conrap.nn.layer import Layer, LearnsAlpha


class Sparsemax(Layer):
    """The module of ``sparsemax``."""

    def __init__(self, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> None:
        super().__init__(options, dim=dim)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return activations.sparsemax(input, **self.arguments(overrides))


class Entmax(LearnsAlpha):
    """The module of ``entmax``."""

    def __init__(self, alpha: Value = 1.5, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> None:
        super().__init__(options, alpha=alpha, dim=dim)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return activations.entmax(input, **self.arguments(overrides))


class Normmax(LearnsAlpha):
    """The module of ``normmax``."""

    def __init__(self, alpha: Value = 2.0, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> None:
        super().__init__(options, alpha=alpha, dim=dim)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return activations.normmax(input, **self.arguments(overrides))


class CappedSoftmax(Layer):
    """The module of ``capped_softmax``."""

    def __init__(
        self,
        cap: Value,
        dim: Dim = -1,
        *,
        floor: Value = 0.0,
        limits: Sequence[Limit] = (),
        **options: Unpack[ActivationOptions],
    ) -> None:
        super().__init__(options, cap=cap, dim=dim, floor=floor, limits=limits)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return activations.capped_softmax(input, **self.arguments(overrides))


class SoftTopK(Layer):
    """The module of ``soft_topk``."""

    def __init__(
        self,
        k: Value,
        dim: Dim = -1,
        *,
        temperature: Value = 1.0,
        sparse: bool = False,
        hard: bool = False,
        limits: Sequence[Limit] = (),
        **options: Unpack[ActivationOptions],
    ) -> None:
        super().__init__(options, k=k, dim=dim, temperature=temperature, sparse=sparse, hard=hard, limits=limits)

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return activations.soft_topk(input, **self.arguments(overrides))
