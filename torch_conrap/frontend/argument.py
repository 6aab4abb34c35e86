"""One argument of a call on its way to being an operand."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import torch

from torch_conrap.frontend import arrays

Step: TypeAlias = Callable[[Any], object]

# What an argument's axes run over: those of the entries, those and a table's columns, or those of a budget.
PER_ENTRY, PER_TABLE, PER_PROBLEM = ("each entry",), ("each entry's table",), ("each problem",)
# Any other has axes of its own behind the batch. This one runs along `dim`, and a number is an axis of the entries.
ENTRY = "entry"


class Argument:
    """A ``value`` with what the caller calls it, and the ``steps`` that have led to it from what was ``given``.

    A value that was put together from ``sources`` leaves it to those to decide types, devices and labels.
    """

    def __init__(self, name: str, label: str, value: object, axes: tuple[Hashable, ...]) -> None:
        self.name = name
        self.label = label
        self.given = value
        self.value: Any = value
        self.axes = axes
        self.sources: Sequence[object] = ()
        self.steps: list[Step] = []

    def apply(self, step: Step) -> None:
        """Change the value. A call of the same kind repeats the ``step``, unless it returned the value itself.

        So whether it does may depend on types and shapes alone, and it must hold no data of this call.
        """
        value = step(self.value)
        if not torch.compiler.is_compiling() and value is not self.value:
            self.steps.append(step)
        self.value = value

    def shape(self) -> tuple[int, ...]:
        """Return the shape of the value, without a table's columns."""
        shape = arrays.shape_of(self.value)
        return shape[:-1] if self.axes == PER_TABLE else shape

    def is_per_entry(self) -> bool:
        """Tell whether it broadcasts against ``x``."""
        return self.axes in (PER_ENTRY, PER_TABLE)

    def is_end(self) -> bool:
        """Tell whether it is an end of a limit."""
        return self.name.endswith((":at_least", ":at_most"))
