"""A kernel's view of its job: the record's fields, and the columns of operands and results."""

from enum import Enum
from typing import NamedTuple, Protocol

import torch
from llvmlite import ir

from torch_conrap.backends.cpu import jobs
from torch_conrap.backends.cpu.instructions import ELEMENTS, INTEGER
from torch_conrap.backends.cpu.rendering import Pass, Values
from torch_conrap.graph.nodes import Node


class Column(NamedTuple):
    """An input or an output of a kernel. One without a type is a number, held in the job itself."""

    name: str
    dtype: torch.dtype | None
    per_entry: bool
    is_output: bool


class Arrangement(Enum):
    """What the lanes of a vector hold in a pass."""

    ALONG = "neighbouring entries of one problem"
    TRANSPOSED = "one entry of each problem of a bundle, from short rows"
    ACROSS = "one entry of each problem of a bundle, from problems that lie side by side in memory"


class Frame:
    """Reads the job at the address ``job``."""

    def __init__(self, builder: ir.IRBuilder, job: ir.Value, columns: tuple[Column, ...]) -> None:
        self.builder, self.job, self.columns = builder, job, columns

    def slot(self, word: int) -> ir.Value:
        """Return the pointer to a word of the job."""
        return self.builder.gep(self.builder.inttoptr(self.job, INTEGER.as_pointer()), [INTEGER(word)])

    def field(self, name: str) -> ir.Value:
        """Return a field of the record."""
        return self.builder.load(self.slot(jobs.WORD_OF[name]))

    def words(self, column: Column) -> tuple[ir.Value, ir.Value]:
        """Return a column's address or number, and its stride."""
        word = jobs.COLUMNS + 2 * self.columns.index(column)
        return self.builder.load(self.slot(word)), self.builder.load(self.slot(word + 1))

    def row(self, column: Column, row: ir.Value) -> ir.Value:
        """Return the pointer to a row of a column, or to a problem's value in it."""
        assert column.dtype is not None
        address, stride = self.words(column)
        first = self.builder.inttoptr(address, ELEMENTS[column.dtype].as_pointer())
        return self.builder.gep(first, [self.builder.mul(row, stride)])


class Passes(Protocol):
    """Emits the passes of a kernel in one arrangement."""

    def scratch_bytes(self) -> ir.Value:
        """Return how much memory a bundle needs for its buffers."""

    def enter(self, scratch: ir.Value, first: ir.Value, count: ir.Value) -> ir.Value:
        """Get ready for the bundle of ``count`` problems from the ``first``, and return their lengths."""

    def run(self, one_pass: Pass, values: Values, active: ir.Value) -> list[ir.Value]:
        """Run a pass over the ``active`` problems, and return its totals."""

    def on_candidates(self, node: Node, values: Values, active: ir.Value) -> ir.Value | None:
        """Render a ``view``, a ``sift`` or a ``count``."""

    def leave(self, first: ir.Value, occupied: ir.Value) -> None:
        """Write the bundle's results per entry, if the passes have not."""
