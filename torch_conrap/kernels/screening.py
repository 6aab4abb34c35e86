"""Two extra passes for problems whose entries differ only in a score, and rest at 0 when that score is low.

``scan`` finds the highest score, from which the whole survey follows. ``sift`` copies out the scores that can still
matter, so that the search sweeps a handful of entries. Both work in the scores' own type, at its full vector width.
"""

from math import inf
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.kernels.lanes import DOUBLE, INTEGER, Lanes
from torch_conrap.kernels.loops import LANE, Loop


class Scan(NamedTuple):
    """What ``scan`` measures."""

    entries: Any
    doubt: Any  # not 0 if some score is NaN
    max_score: Any


def scan(score: Any) -> Scan:
    """Return one entry's part of the scan."""
    return Scan(torch.where(score == -inf, 0.0, 1.0), torch.where(torch.isnan(score), 1.0, 0.0), score)


def emit_sift(loop: Loop, cutoff: ir.Value, target: ir.Value) -> None:
    """Emit the pass that copies the scores from ``cutoff`` up to the front of ``target``, which may be their own row.

    Its first total is their count. It has no branch on the data, so its time does not depend on how many there are.
    """
    builder, source, start = loop.builder, loop.sources[0], loop.stretch.start
    limit, table = loop.splat(cutoff), _orders(builder.module, loop.width)
    end = cgutils.alloca_once_value(builder, start)
    (_, whole, _), (_, stop, _) = loop.split()

    with cgutils.for_range_slice(builder, start, whole, INTEGER(loop.width)) as (index, _):
        scores = loop.load(source, index, False)
        kept = builder.zext((scores >= limit).bits(), INTEGER)
        order = builder.load(builder.gep(table, [INTEGER(0), kept]))
        packed = ir.Constant(scores.value.type, ir.Undefined)
        for lane in range(loop.width):  # LLVM turns this into one permutation
            picked = builder.extract_element(scores.value, builder.extract_element(order, LANE(lane)))
            packed = builder.insert_element(packed, picked, LANE(lane))
        # The lanes past the kept ones overwrite only what has been read already.
        builder.store(packed, loop.vector_at(target, builder.load(end)), align=1)
        builder.store(builder.add(builder.load(end), builder.ctpop(kept)), end)

    with cgutils.for_range_slice(builder, whole, stop, INTEGER(1)) as (index, _):
        score = builder.load(builder.gep(source, [index]))
        builder.store(score, builder.gep(target, [builder.load(end)]))
        is_kept = Lanes(builder, score, loop.real) >= Lanes(
            builder, builder.extract_element(limit.value, LANE(0)), loop.real
        )
        builder.store(builder.add(builder.load(end), builder.zext(is_kept.value, INTEGER)), end)
    builder.store(builder.sitofp(builder.sub(builder.load(end), start), DOUBLE), loop.stretch.totals)


def _orders(module: ir.Module, width: int) -> ir.GlobalVariable:
    """Return the table that gives, for each set of kept lanes, the order that brings them to the front."""
    row = ir.VectorType(ir.IntType(256 // width), width)
    orders = [sorted(range(width), key=lambda lane, kept=kept: not kept >> lane & 1) for kept in range(2**width)]  # type: ignore[misc]
    table = ir.Constant(ir.ArrayType(row, len(orders)), [ir.Constant(row, order) for order in orders])
    return cgutils.global_constant(module, "sift_orders", table)
