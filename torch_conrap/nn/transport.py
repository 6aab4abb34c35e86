"""The transport layer as a module."""

from math import inf

from torch import Tensor

from torch_conrap.frontend.options import OnFailure, Sense, Value
from torch_conrap.functional.transport import soft_assignment
from torch_conrap.nn.layer import Layer


class SoftAssignment(Layer):
    """The module of ``soft_assignment``."""

    def __init__(
        self,
        row_budget: Value = 1.0,
        column_budget: Value | None = None,
        *,
        temperature: Value = 1.0,
        sparse: bool = False,
        hard: bool = False,
        cap: Value = inf,
        column_sense: Sense = "==",
        mask: Value | None = None,
        on_failure: OnFailure = "raise",
    ) -> None:
        super().__init__(
            {"mask": mask, "on_failure": on_failure},
            row_budget=row_budget,
            column_budget=column_budget,
            temperature=temperature,
            sparse=sparse,
            hard=hard,
            cap=cap,
            column_sense=column_sense,
        )

    def forward(self, input: Tensor, **overrides: object) -> Tensor:
        return soft_assignment(input, **self.arguments(overrides))
