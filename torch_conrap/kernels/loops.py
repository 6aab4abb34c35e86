"""The vector loop of one pass: it loads a stretch of one row, runs a formula, and stores or reduces the results."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple, TypeAlias

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.kernels.lanes import DOUBLE, INTEGER, Lanes

# A pass writes its sums from slot 0 of its output, and its maxima from slot FIRST_MAXIMUM.
FIRST_MAXIMUM, SLOTS = 6, 8

# How a pass gets at an operand. A float stands for itself, and is compiled in.
NUMBER, PER_ROW, PER_ENTRY = "number", "per row", "per entry"
Access: TypeAlias = str | float | None

LANE = ir.IntType(32)


class Column(NamedTuple):
    """An operand or output. In the frame it has two words: its address (or value), and its stride between rows."""

    access: Access
    element: ir.Type


class Stretch(NamedTuple):
    """The arguments of a program that say where a pass works, and where its totals go."""

    frame: ir.Value
    row: ir.Value
    start: ir.Value
    stop: ir.Value
    totals: ir.Value


class Loop:
    """Emits a pass that computes in the type ``real``, ``unroll`` times 32 bytes at a time."""

    def __init__(
        self, builder: ir.IRBuilder, columns: Sequence[Column], stretch: Stretch, real: ir.Type, unroll: int = 1
    ) -> None:
        self.builder, self.stretch, self.real = builder, stretch, real
        self.width = unroll * (4 if real == DOUBLE else 8)
        self.sources = [self._source(index, column) for index, column in enumerate(columns)]

    def splat(self, scalar: ir.Value) -> Lanes:
        """Return a number in every lane."""
        return self._lanes(self._repeat(scalar))

    def emit(self, formula: Callable[[list[Any]], tuple[dict[int, Lanes], Any]], *, hot: bool = True) -> None:
        """Emit the pass. ``formula`` maps the columns to what to store in which, and a named tuple to reduce or None.

        A pass that is not ``hot`` runs the slower loop for leftovers throughout, which halves its compile time.
        """
        builder, start, stop = self.builder, self.stretch.start, self.stretch.stop
        totals = _Totals(builder)
        for first, last, partial in self.split() if hot else [(start, stop, True)]:
            with cgutils.for_range_slice(builder, first, last, INTEGER(self.width)) as (index, _):
                stores, summands = formula([self.load(source, index, partial) for source in self.sources])
                for column, value in stores.items():
                    self._store(self.sources[column], index, partial, value)
                if summands is not None:
                    totals.add(summands, self._in_range(index) if partial else None)
        totals.write(self.stretch.totals)

    def split(self) -> list[tuple[ir.Value, ir.Value, bool]]:
        """Return the range that whole vectors cover and the range left over, each with whether it is the latter."""
        builder, start, stop = self.builder, self.stretch.start, self.stretch.stop
        whole = builder.add(start, builder.and_(builder.sub(stop, start), INTEGER(-self.width)))
        return [(start, whole, False), (whole, stop, True)]

    def load(self, source: Any, index: ir.Value, partial: bool) -> Any:
        """Return the lanes of a column from ``index`` on, or if ``partial`` those of its window."""
        if source is None or isinstance(source, Lanes):
            return source
        builder, vector = self.builder, ir.VectorType(source.type.pointee, self.width)
        if not partial:
            return self._lanes(builder.load(self.vector_at(source, index), align=1))
        first, slot = self._window(index), cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed(">=", first, self.stretch.start)) as (fits, too_short):
            with fits:
                builder.store(builder.load(self.vector_at(source, first), align=1), slot)
            with too_short:
                value = ir.Constant(vector, None)
                for lane, pointer in enumerate(self._lane_pointers(source, first)):
                    value = builder.insert_element(value, builder.load(pointer), LANE(lane))
                builder.store(value, slot)
        return self._lanes(builder.load(slot))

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

    def _store(self, target: ir.Value, index: ir.Value, partial: bool, lanes: Lanes) -> None:
        builder, value = self.builder, lanes.to(target.type.pointee).value
        if not partial:
            builder.store(value, self.vector_at(target, index), align=1)
            return
        first = self._window(index)
        with builder.if_else(builder.icmp_signed(">=", first, self.stretch.start)) as (fits, too_short):
            with fits:
                builder.store(value, self.vector_at(target, first), align=1)
            with too_short:
                for lane, pointer in enumerate(self._lane_pointers(target, first)):
                    builder.store(builder.extract_element(value, LANE(lane)), pointer)

    def _window(self, index: ir.Value) -> ir.Value:
        """Return where a partial vector starts. It overlaps the one before, whose entries it only repeats."""
        builder, last = self.builder, self.builder.sub(self.stretch.stop, INTEGER(self.width))
        return builder.select(builder.icmp_signed("<", index, last), index, last)

    def _lane_pointers(self, base: ir.Value, first: ir.Value) -> list[ir.Value]:
        """Return each lane's address. Lanes before the start repeat the first entry, so none is out of bounds."""
        builder, start = self.builder, self.stretch.start
        positions = [builder.add(first, INTEGER(lane)) for lane in range(self.width)]
        return [builder.gep(base, [builder.select(builder.icmp_signed(">", at, start), at, start)]) for at in positions]

    def _in_range(self, index: ir.Value) -> Lanes:
        """Tell which lanes of a partial vector are not repeats."""
        repeats = self._repeat(self.builder.trunc(self.builder.sub(index, self._window(index)), LANE))
        numbers = ir.Constant(repeats.type, list(range(self.width)))
        return Lanes(self.builder, self.builder.icmp_signed(">=", numbers, repeats), self.real)

    def _repeat(self, scalar: ir.Value) -> ir.Value:
        first = self.builder.insert_element(ir.Constant(ir.VectorType(scalar.type, self.width), None), scalar, LANE(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(LANE, self.width), None))

    def _lanes(self, vector: ir.Value) -> Lanes:
        if isinstance(vector.type.element, ir.IntType):  # the bytes of a mask
            return Lanes(
                self.builder, self.builder.icmp_unsigned("!=", vector, ir.Constant(vector.type, None)), self.real
            )
        return Lanes(self.builder, vector, vector.type.element).to(self.real)


class _Totals:
    """The running sums and maxima of a pass. They start at the builder's position."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder, self.before = builder, builder.block
        builder.branch(after := builder.append_basic_block())
        builder.position_at_end(after)
        self.accumulators: dict[int, ir.Value] = {}

    def add(self, summands: Any, in_range: Any) -> None:
        fields = summands._asdict()
        sums = [value for name, value in fields.items() if not name.startswith("max_")]
        maxima = [value for name, value in fields.items() if name.startswith("max_")]
        for slot, value in enumerate(sums):
            if value.known == 0:
                continue
            if slot and value is sums[slot - 1]:
                self.accumulators[slot] = self.accumulators[slot - 1]
            else:
                self._update(slot, value if in_range is None else torch.where(in_range, value, 0.0))
        for slot, value in enumerate(maxima, FIRST_MAXIMUM):
            self._update(slot, value)

    def write(self, output: ir.Value) -> None:
        builder = self.builder
        for slot in range(SLOTS):
            total = DOUBLE(0)
            if slot in self.accumulators:
                vector = builder.load(self.accumulators[slot])
                while vector.type.count > 2:
                    half = vector.type.count // 2
                    orders = [ir.Constant(ir.VectorType(LANE, half), list(range(at, at + half))) for at in (0, half)]
                    vector = self._combine(slot, *(builder.shuffle_vector(vector, vector, order) for order in orders))
                total = self._combine(slot, *(builder.extract_element(vector, LANE(lane)) for lane in (0, 1)))
            builder.store(Lanes(builder, total, total.type).to(DOUBLE).value, builder.gep(output, [INTEGER(slot)]))

    def _update(self, slot: int, value: Any) -> None:
        builder = self.builder
        if slot not in self.accumulators:
            self.accumulators[slot] = cgutils.alloca_once(builder, value.value.type)
            with builder.goto_block(self.before):
                builder.store(value.lift(0.0 if slot < FIRST_MAXIMUM else -inf).value, self.accumulators[slot])
        builder.store(self._combine(slot, builder.load(self.accumulators[slot]), value.value), self.accumulators[slot])

    def _combine(self, slot: int, total: ir.Value, value: ir.Value) -> ir.Value:
        a: Any = Lanes(self.builder, total)
        combined: Any = a + a.wrap(value) if slot < FIRST_MAXIMUM else torch.maximum(a, a.wrap(value))
        return combined.value
