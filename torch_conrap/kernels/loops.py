"""The vector loop of one pass: it loads a stretch of one row, runs a formula, and stores or reduces the results."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple, TypeAlias

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.kernels.lanes import BIT, DOUBLE, INTEGER, Lanes

WIDTH = 4
# A pass writes its sums from slot 0 of its output, and its maxima from slot FIRST_MAXIMUM.
FIRST_MAXIMUM, SLOTS = 6, 8

# How a pass gets at an operand. A float stands for itself, and is compiled in.
NUMBER, PER_ROW, PER_ENTRY = "number", "per row", "per entry"
Access: TypeAlias = str | float | None

_LANE = ir.IntType(32)


class Column(NamedTuple):
    """An operand or output. In the frame it has two words: its address (or value), and its stride between rows."""

    access: Access
    element: ir.Type


class Loop:
    """Emits passes over the entries ``start`` to ``stop`` of ``row``."""

    def __init__(
        self, builder: ir.IRBuilder, columns: Sequence[Column], frame: Any, row: Any, start: Any, stop: Any, totals: Any
    ) -> None:
        self.builder, self.columns = builder, columns
        self.frame = builder.inttoptr(frame, INTEGER.as_pointer())
        self.row, self.start, self.stop, self.totals = row, start, stop, totals

    def splat(self, scalar: ir.Value) -> Lanes:
        """Return ``scalar`` in every lane."""
        vector = ir.VectorType(scalar.type, WIDTH)
        first = self.builder.insert_element(ir.Constant(vector, None), scalar, _LANE(0))
        return Lanes(
            self.builder, self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, WIDTH), None))
        )

    def emit(self, formula: Callable[[list[Any]], tuple[dict[int, Lanes], Any]], *, hot: bool = True) -> None:
        """Emit one pass. ``formula`` maps the columns to what to store in which, and a named tuple to reduce or None.

        A pass that is not ``hot`` runs the slower loop for leftovers throughout, which halves its compile time.
        """
        builder = self.builder
        sources = [self._source(index, column) for index, column in enumerate(self.columns)]
        accumulators: dict[int, Any] = {}
        whole = builder.add(self.start, builder.and_(builder.sub(self.stop, self.start), INTEGER(-WIDTH)))
        stretches = [(self.start, whole, False), (whole, self.stop, True)] if hot else [(self.start, self.stop, True)]
        before = builder.block
        builder.branch(first_loop := builder.append_basic_block())
        builder.position_at_end(first_loop)
        for first, last, partial in stretches:
            with cgutils.for_range_slice(builder, first, last, INTEGER(WIDTH)) as (index, _):
                values = [self._load(source, index, partial) for source in sources]
                stores, summands = formula(values)
                for column, value in stores.items():
                    self._store(sources[column], index, partial, value)
                slots = self._accumulate(accumulators, summands, self._in_range(index) if partial else None, before)
        for slot in range(SLOTS):
            total = self._fold(accumulators[slots[slot]], slot >= FIRST_MAXIMUM) if slot in slots else DOUBLE(0)
            builder.store(total, builder.gep(self.totals, [INTEGER(slot)]))

    def _source(self, index: int, column: Column) -> Any:
        """Return a column's lanes if they are the same all along the row, and otherwise the row's address."""
        builder = self.builder
        if column.access is None:
            return None
        if isinstance(column.access, float):
            return Lanes(builder, ir.Constant(ir.VectorType(DOUBLE, WIDTH), [column.access] * WIDTH))
        word, stride = (builder.load(builder.gep(self.frame, [INTEGER(2 * index + half)])) for half in (0, 1))
        if column.access == NUMBER:
            return self.splat(builder.bitcast(word, DOUBLE))
        pointer = builder.gep(builder.inttoptr(word, column.element.as_pointer()), [builder.mul(self.row, stride)])
        return pointer if column.access == PER_ENTRY else self._widen(self.splat(builder.load(pointer)).value)

    def _load(self, source: Any, index: ir.Value, partial: bool) -> Lanes | None:
        if source is None or isinstance(source, Lanes):
            return source
        builder, vector = self.builder, ir.VectorType(source.type.pointee, WIDTH)
        if not partial:
            return self._widen(
                builder.load(builder.bitcast(builder.gep(source, [index]), vector.as_pointer()), align=1)
            )
        value = ir.Constant(vector, None)
        for lane, pointer in enumerate(self._lane_pointers(source, index)):
            value = builder.insert_element(value, builder.load(pointer), _LANE(lane))
        return self._widen(value)

    def _store(self, target: ir.Value, index: ir.Value, partial: bool, lanes: Lanes) -> None:
        builder, vector = self.builder, ir.VectorType(target.type.pointee, WIDTH)
        value = lanes.value if vector.element == DOUBLE else builder.fptrunc(lanes.value, vector)
        if not partial:
            builder.store(value, builder.bitcast(builder.gep(target, [index]), vector.as_pointer()), align=1)
            return
        for lane, pointer in enumerate(self._lane_pointers(target, index)):
            builder.store(builder.extract_element(value, _LANE(lane)), pointer)

    def _lane_pointers(self, base: ir.Value, index: ir.Value) -> list[ir.Value]:
        """Return each lane's address. Lanes past the end repeat the last entry, so no access is out of bounds."""
        builder, last = self.builder, self.builder.sub(self.stop, INTEGER(1))
        positions = [builder.add(index, INTEGER(lane)) for lane in range(WIDTH)]
        return [builder.gep(base, [builder.select(builder.icmp_signed("<", at, last), at, last)]) for at in positions]

    def _in_range(self, index: ir.Value) -> Lanes:
        remaining = self.splat(self.builder.sub(self.stop, index)).value
        numbers = ir.Constant(remaining.type, list(range(WIDTH)))
        return Lanes(self.builder, self.builder.icmp_signed("<", numbers, remaining))

    def _widen(self, value: ir.Value) -> Lanes:
        element = value.type.element
        if isinstance(element, ir.IntType) and element != BIT:
            return Lanes(self.builder, self.builder.icmp_unsigned("!=", value, ir.Constant(value.type, None)))
        return Lanes(
            self.builder, value if element == DOUBLE else self.builder.fpext(value, ir.VectorType(DOUBLE, WIDTH))
        )

    def _accumulate(self, accumulators: dict[int, Any], summands: Any, in_range: Any, before: Any) -> dict[int, int]:
        """Add to the running totals, and return the accumulator of each slot: a repeated summand needs only one."""
        slots: dict[int, int] = {}
        fields = summands._asdict() if summands is not None else {}
        sums = [value for name, value in fields.items() if not name.startswith("max_")]
        maxima = [value for name, value in fields.items() if name.startswith("max_")]
        for slot, value in [*enumerate(sums), *enumerate(maxima, FIRST_MAXIMUM)]:
            is_maximum = slot >= FIRST_MAXIMUM
            if not is_maximum and slot and value is sums[slot - 1]:
                slots[slot] = slots[slot - 1]
                continue
            slots[slot] = slot
            if slot not in accumulators:
                accumulators[slot] = cgutils.alloca_once(self.builder, value.value.type)
                with self.builder.goto_block(before):
                    self.builder.store(value.lift(-inf if is_maximum else 0.0).value, accumulators[slot])
            total = value.wrap(self.builder.load(accumulators[slot]))
            if is_maximum:
                total = torch.maximum(total, value)
            else:
                total = total + (value if in_range is None else torch.where(in_range, value, 0.0))
            self.builder.store(total.value, accumulators[slot])
        return slots

    def _fold(self, accumulator: ir.Value, is_maximum: bool) -> ir.Value:
        vector = self.builder.load(accumulator)
        parts: list[Any] = [
            Lanes(self.builder, self.builder.extract_element(vector, _LANE(lane))) for lane in range(WIDTH)
        ]
        while len(parts) > 1:
            pairs = zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True)
            parts = [torch.maximum(a, b) if is_maximum else a + b for a, b in pairs]
        return parts[0].value
