"""The vector loop of one pass: it loads a stretch of one row, runs a formula, and stores or reduces the results."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple, TypeAlias

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.backends.cpu.lanes import DOUBLE, INTEGER, WORD, Lanes, call_intrinsic, repeat
from torch_conrap.backends.cpu.target import VECTOR_BYTES

# How a pass gets at an operand. A float stands for itself, and is compiled in.
NUMBER, PER_ROW, PER_ENTRY = "number", "per row", "per entry"
Access: TypeAlias = str | float | None


class Column(NamedTuple):
    """An operand or output. In the frame it has two words: its address (or value), and its stride between rows."""

    access: Access
    element: ir.Type


class Stretch(NamedTuple):
    """The arguments of a program that say where a pass works."""

    frame: ir.Value
    row: ir.Value
    start: ir.Value
    stop: ir.Value


class Loop:
    """Emits a pass that computes in the type ``real``, ``unroll`` vectors at a time."""

    def __init__(
        self, builder: ir.IRBuilder, columns: Sequence[Column], stretch: Stretch, real: ir.Type, unroll: int = 1
    ) -> None:
        self.builder, self.stretch, self.real = builder, stretch, real
        self.width = unroll * VECTOR_BYTES // (8 if real == DOUBLE else 4)
        self.sources = [self._source(index, column) for index, column in enumerate(columns)]
        # Where the whole vectors end.
        self.whole = builder.add(
            stretch.start, builder.and_(builder.sub(stretch.stop, stretch.start), INTEGER(-self.width))
        )

    def splat(self, scalar: ir.Value) -> Any:
        """Return a number in every lane."""
        return self._lanes(repeat(self.builder, scalar, self.width))

    def emit(
        self, formula: Callable[[list[Any]], tuple[dict[int, Lanes], Any]], *, hot: bool = True
    ) -> dict[str, ir.Value]:
        """Emit the pass, and return its totals by name.

        ``formula`` maps the columns to what to store in which, and a named tuple to reduce or None.
        A pass that is not ``hot`` runs the slower loop for leftovers throughout, which halves its compile time.
        """
        builder, start, stop = self.builder, self.stretch.start, self.stretch.stop
        totals = _Totals(builder)

        def body(index: ir.Value, in_range: Lanes | None) -> None:
            stores, summands = formula([self.load(source, index, in_range) for source in self.sources])
            for column, value in stores.items():
                self._store(self.sources[column], index, in_range, value)
            if summands is not None:
                totals.add(summands, in_range)

        with cgutils.for_range_slice(builder, start, self.whole if hot else stop, INTEGER(self.width)) as (index, _):
            body(index, None if hot else self._in_range(index))
        if hot:
            with builder.if_then(builder.icmp_signed("<", self.whole, stop)):
                body(self.whole, self._in_range(self.whole))
        return totals.reduce()

    def load(self, source: Any, index: ir.Value, in_range: Lanes | None = None) -> Any:
        """Return the lanes of a column from ``index`` on. Those not ``in_range`` repeat the first."""
        if source is None or isinstance(source, Lanes):
            return source
        builder, pointer = self.builder, self.vector_at(source, index)
        if in_range is None:
            return self._lanes(builder.load(pointer, align=1))
        first = repeat(builder, builder.load(builder.gep(source, [index])), self.width)
        return self._lanes(call_intrinsic(builder, "masked.load", first.type, pointer, WORD(1), in_range.value, first))

    def vector_at(self, row: ir.Value, index: ir.Value) -> ir.Value:
        """Return the address of the vector that starts at ``index``."""
        vector = ir.VectorType(row.type.pointee, self.width)
        return self.builder.bitcast(self.builder.gep(row, [index]), vector.as_pointer())

    def _source(self, index: int, column: Column) -> Any:
        """Return a column's lanes if they are the same all along the row, and otherwise the row's address."""
        builder = self.builder
        if column.access is None:
            return None
        if isinstance(column.access, float):
            return self._lanes(ir.Constant(ir.VectorType(self.real, self.width), None)).lift(column.access)
        frame = builder.inttoptr(self.stretch.frame, INTEGER.as_pointer())
        word, stride = (builder.load(builder.gep(frame, [INTEGER(2 * index + half)])) for half in (0, 1))
        if column.access == NUMBER:
            return self.splat(builder.bitcast(word, DOUBLE))
        row = builder.gep(builder.inttoptr(word, column.element.as_pointer()), [builder.mul(self.stretch.row, stride)])
        return row if column.access == PER_ENTRY else self.splat(builder.load(row))

    def _store(self, target: ir.Value, index: ir.Value, in_range: Lanes | None, lanes: Lanes) -> None:
        value, pointer = lanes.to(target.type.pointee).value, self.vector_at(target, index)
        if in_range is None:
            self.builder.store(value, pointer, align=1)
        else:
            call_intrinsic(self.builder, "masked.store", ir.VoidType(), value, pointer, WORD(1), in_range.value)

    def _in_range(self, index: ir.Value) -> Lanes:
        """Tell which lanes of the vector at ``index`` lie within the stretch."""
        builder = self.builder
        left = repeat(builder, builder.trunc(builder.sub(self.stretch.stop, index), WORD), self.width)
        return Lanes(
            builder, builder.icmp_signed("<", ir.Constant(left.type, list(range(self.width))), left), self.real
        )

    def _lanes(self, vector: ir.Value) -> Lanes:
        if isinstance(vector.type.element, ir.IntType):  # the bytes of a mask
            is_set = self.builder.icmp_unsigned("!=", vector, ir.Constant(vector.type, None))
            return Lanes(self.builder, is_set, self.real)
        return Lanes(self.builder, vector, vector.type.element).to(self.real)


class _Totals:
    """The running sums and maxima of a pass. They start at the builder's position."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder, self.before = builder, builder.block
        builder.branch(after := builder.append_basic_block())
        builder.position_at_end(after)
        self.accumulators: dict[str, ir.Value | None] = {}  # None for a total that is known to be 0

    def add(self, summands: Any, in_range: Any) -> None:
        previous = None
        for name, value in summands._asdict().items():
            if value.known == 0:
                self.accumulators[name] = None
            elif name.startswith("max_"):
                self._update(name, value, -inf)
            elif previous is not None and value is getattr(summands, previous):
                self.accumulators[name] = self.accumulators[previous]
            else:
                self._update(name, value if in_range is None else torch.where(in_range, value, 0.0), 0.0)
            previous = name

    def reduce(self) -> dict[str, ir.Value]:
        """Return each total as a float64."""
        return {
            name: DOUBLE(0) if slot is None else self._across_lanes(name, slot)
            for name, slot in self.accumulators.items()
        }

    def _across_lanes(self, name: str, slot: ir.Value) -> ir.Value:
        builder, vector = self.builder, self.builder.load(slot)
        while vector.type.count > 2:
            half = vector.type.count // 2
            orders = [ir.Constant(ir.VectorType(WORD, half), list(range(at, at + half))) for at in (0, half)]
            vector = self._combine(name, *(builder.shuffle_vector(vector, vector, order) for order in orders))
        total = self._combine(name, *(builder.extract_element(vector, WORD(lane)) for lane in (0, 1)))
        return Lanes(builder, total, total.type).to(DOUBLE).value

    def _update(self, name: str, value: Any, initial: float) -> None:
        builder, slot = self.builder, self.accumulators.get(name)
        if slot is None:
            slot = self.accumulators[name] = cgutils.alloca_once(builder, value.value.type)
            with builder.goto_block(self.before):
                builder.store(value.lift(initial).value, slot)
        builder.store(self._combine(name, builder.load(slot), value.value), slot)

    def _combine(self, name: str, total: ir.Value, value: ir.Value) -> ir.Value:
        a: Any = Lanes(self.builder, total)
        combined: Any = torch.maximum(a, a.wrap(value)) if name.startswith("max_") else a + a.wrap(value)
        return combined.value
