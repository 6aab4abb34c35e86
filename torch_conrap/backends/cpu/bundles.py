"""A bundle: a few problems that go through the driver together, one in each lane of a vector.

A short problem spends most of its time waiting for its decisions, each of which depends on the last.
A bundle takes them all at once, and the passes over its problems overlap in the processor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir

from torch_conrap.backends.cpu import jobs
from torch_conrap.backends.cpu.lanes import BIT, DOUBLE, INTEGER, Lanes, repeat
from torch_conrap.backends.cpu.target import VECTOR_BYTES
from torch_conrap.formulas import passes, search

WIDTH = VECTOR_BYTES // 8


class WatchedMoments(NamedTuple):
    """``kkt.Moments`` with the largest part of the slope, by which the driver skips needless refinement."""

    pull: Any
    slope: Any
    flat_pull: Any
    flat_slope: Any
    max_slope: Any


# Each field is a vector. A pass takes the numbers, and leaves its totals under their names.
NUMBERS = ("a", "b", "c", "d")
_REDUCED = (passes.Survey, passes.Sweep, passes.Jump, passes.Brink, passes.Outcome, WatchedMoments)
_TOTALS = dict.fromkeys(name for totals in _REDUCED for name in totals._fields)
SUMS = tuple(name for name in _TOTALS if not name.startswith("max_"))
MAXIMA = tuple(name for name in _TOTALS if name.startswith("max_"))
_REALS = (
    *NUMBERS,
    *SUMS,
    *MAXIMA,
    "given",  # these four are as in the job, and the multiplier starts as the warm start
    "multiplier",
    "status",
    "report",
    "candidates",  # how many scores have been sifted into x, or -1 if passes read the problem itself
)
_INTEGERS = ("row", "start", "stop")

OFFSETS = {name: at * VECTOR_BYTES for at, name in enumerate(_REALS + _INTEGERS)}
SIZE = len(OFFSETS) * VECTOR_BYTES
# One problem's fields, seen from the address of its lane in the first.
LANE = np.dtype(
    {"names": [*OFFSETS], "formats": ["d"] * len(_REALS) + ["q"] * len(_INTEGERS), "offsets": [*OFFSETS.values()]}
)

Totals = TypeVar("Totals")


def pointer(builder: ir.IRBuilder, address: ir.Value, offset: int, kind: ir.Type = DOUBLE) -> ir.Value:
    """Return the pointer to what lies ``offset`` bytes behind ``address``."""
    return builder.inttoptr(builder.add(address, INTEGER(offset)), kind.as_pointer())


class Bundle:
    """The bundle at ``address`` as a formula sees it. The bits of ``occupied`` say which lanes hold a problem."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        job: ir.Value,
        address: ir.Value,
        occupied: ir.Value,
        call_pass: Callable[[ir.Value, ir.Value], Any],
    ) -> None:
        self._builder, self._job, self._address, self._call_pass = builder, job, address, call_pass
        bits = builder.trunc(occupied, ir.IntType(WIDTH))
        self.occupied: Any = Lanes(builder, builder.bitcast(bits, ir.VectorType(BIT, WIDTH)))

    def __getitem__(self, name: str) -> Any:
        return Lanes(self._builder, self._builder.load(self._field(name)))

    def __setitem__(self, name: str, value: Any) -> None:
        self._builder.store(self.occupied.lift(value).value, self._field(name))

    def setting(self, name: str) -> Any:
        """Return a number of the job in every lane, or for an integer whether it is set."""
        builder, (kind, offset) = self._builder, jobs.RECORD.fields[name][:2]  # type: ignore[index]
        value = builder.load(pointer(builder, self._job, offset, DOUBLE if kind == np.float64 else INTEGER))
        value = value if kind == np.float64 else builder.icmp_signed("!=", value, INTEGER(0))
        return Lanes(builder, repeat(builder, value, WIDTH))

    def rules(self) -> search.Rules:
        """Return the rules of the job."""
        return search.Rules(*map(self.setting, search.Rules._fields))

    def run(self, which: int, where: Any, *numbers: Any) -> None:
        """Run a pass over the problems ``where`` it is needed."""
        builder, needed = self._builder, where & self.occupied
        with builder.if_then(needed.any()):
            for name, number in zip(NUMBERS, numbers, strict=False):
                self[name] = number
            self._call_pass(INTEGER(which), builder.zext(needed.bits(), INTEGER))

    def totals(self, kind: type[Totals]) -> Totals:
        """Return what each problem's last pass left, as the named tuple ``kind``."""
        return kind(*[self[name] for name in kind._fields])  # type: ignore[attr-defined]

    def _field(self, name: str) -> ir.Value:
        return pointer(self._builder, self._address, OFFSETS[name], ir.VectorType(DOUBLE, WIDTH))
