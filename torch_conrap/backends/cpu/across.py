"""Passes with a problem in each lane, on tiles that hold a bundle entry by entry.

They need no sums within a vector and no partial vectors, which are most of the work on a short row.
"""

from collections.abc import Sequence

from llvmlite import ir

from torch_conrap.backends.cpu.frames import Column, Frame
from torch_conrap.backends.cpu.instructions import DOUBLE, ELEMENTS, INTEGER, WORD, Vectors
from torch_conrap.backends.cpu.rendering import Accumulators, Pass, Values, counting, smaller
from torch_conrap.backends.cpu.target import VECTOR_BYTES
from torch_conrap.graph.nodes import Node


class Across:
    """Copies each column into a tile and back. ``transposes`` is for problems that are rows in memory."""

    def __init__(self, vectors: Vectors, frame: Frame, buffers: Sequence[str], *, transposes: bool) -> None:
        self.vectors, self.builder, self.frame, self.transposes = vectors, vectors.builder, frame, transposes
        self.columns = [column for column in frame.columns if column.per_entry]
        self.names = list(dict.fromkeys([*(column.name for column in self.columns if not column.is_output), *buffers]))
        self.length = frame.field("length")
        # A tile is a whole number of squares, and the odd vector keeps tiles out of each other's sets of the cache.
        self.tile_vectors = self.builder.add(self.length, INTEGER(vectors.width + 1))

    def scratch_bytes(self) -> ir.Value:
        return self.builder.mul(self.tile_vectors, INTEGER(VECTOR_BYTES * len(self.names)))

    def enter(self, scratch: ir.Value, first: ir.Value, count: ir.Value) -> ir.Value:
        builder, vectors = self.builder, self.vectors
        self.scratch = builder.inttoptr(scratch, vectors.of(vectors.real).as_pointer())
        for column in (column for column in self.columns if not column.is_output):
            if self.transposes:
                last = builder.sub(count, INTEGER(1))
                rows = [builder.add(first, smaller(builder, INTEGER(lane), last)) for lane in range(vectors.width)]
                pointers = [self.frame.row(column, row) for row in rows]
                with counting(builder, INTEGER(0), self.length, INTEGER(vectors.width)) as entry:
                    in_row = vectors.first_lanes(builder.sub(self.length, entry))
                    square = [vectors.load(builder.gep(pointer, [entry]), in_row) for pointer in pointers]
                    for offset, vector in enumerate(self._transposed(square)):
                        builder.store(vector, self._at(column.name, builder.add(entry, INTEGER(offset))))
            else:
                start, in_run = self._start(column, first), vectors.first_lanes(count)
                with counting(builder, INTEGER(0), self.length, INTEGER(1)) as entry:
                    vector = vectors.load(builder.gep(start, [builder.mul(entry, self.frame.field("run"))]), in_run)
                    builder.store(vector, self._at(column.name, entry))
        return vectors.splat(builder.sitofp(self.length, vectors.real))

    def run(self, one_pass: Pass, values: Values, active: ir.Value) -> list[ir.Value]:
        builder, vectors = self.builder, self.vectors
        totals, shared = (
            Accumulators(vectors, one_pass.totals, DOUBLE),
            {node: values[node] for node in one_pass.shared},
        )
        with totals.steps(INTEGER(0), self.length, 1) as entry:
            results = one_pass.evaluate(vectors, active, shared, lambda name: builder.load(self._at(name, entry)))
            totals.add(results)
            for node, value in zip(one_pass.stores, results[len(one_pass.totals) :], strict=True):
                slot = self._at(node.buffer, entry)
                builder.store(builder.select(active, value, builder.load(slot)), slot)
        return [vectors.resized(total, vectors.real) for total in totals.results()]

    def on_candidates(self, node: Node, values: Values, active: ir.Value) -> None:
        raise TypeError("the lanes of a tile cannot be sifted one by one")

    def leave(self, first: ir.Value, occupied: ir.Value) -> None:
        builder, vectors, lanes = self.builder, self.vectors, range(self.vectors.width)
        for column in (column for column in self.columns if column.is_output):
            if self.transposes:
                pointers = [self.frame.row(column, builder.add(first, INTEGER(lane))) for lane in lanes]
                with counting(builder, INTEGER(0), self.length, INTEGER(vectors.width)) as entry:
                    in_row = vectors.first_lanes(builder.sub(self.length, entry))
                    square = [builder.load(self._at(column.name, builder.add(entry, INTEGER(at)))) for at in lanes]
                    for lane, (pointer, vector) in enumerate(zip(pointers, self._transposed(square), strict=True)):
                        with builder.if_then(builder.extract_element(occupied, WORD(lane)), likely=True):
                            vectors.store(vector, builder.gep(pointer, [entry]), in_row)
            else:
                start = self._start(column, first)
                with counting(builder, INTEGER(0), self.length, INTEGER(1)) as entry:
                    pointer = builder.gep(start, [builder.mul(entry, self.frame.field("run"))])
                    vectors.store(builder.load(self._at(column.name, entry)), pointer, occupied)

    def _at(self, name: str, entry: ir.Value) -> ir.Value:
        builder = self.builder
        return builder.gep(
            self.scratch, [builder.add(builder.mul(self.tile_vectors, INTEGER(self.names.index(name))), entry)]
        )

    def _start(self, column: Column, first: ir.Value) -> ir.Value:
        """Return the pointer to the first entry of a problem, in a column whose problems lie side by side."""
        assert column.dtype is not None
        builder, within = self.builder, self.builder.urem(first, self.frame.field("run"))
        offset = builder.add(builder.mul(builder.sub(first, within), self.length), within)
        return builder.gep(builder.inttoptr(self.frame.words(column)[0], ELEMENTS[column.dtype].as_pointer()), [offset])

    def _transposed(self, square: list[ir.Value]) -> list[ir.Value]:
        """Transpose by swapping ever smaller blocks across the diagonal."""
        square, width = list(square), len(square)
        for size in (width >> level for level in range(1, width.bit_length())):
            upper = [lane + (width - size if lane & size else 0) for lane in range(width)]
            lower = [lane + (width if lane & size else size) for lane in range(width)]
            for row in (row for row in range(width) if not row & size):
                a, b = square[row], square[row + size]
                square[row], square[row + size] = self.vectors.shuffle(a, b, upper), self.vectors.shuffle(a, b, lower)
        return square
