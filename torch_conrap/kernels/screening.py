"""Two extra passes for problems whose entries differ only in a score, and rest at 0 when that score is low.

``scan`` finds the highest score, from which the whole survey follows. ``sift`` copies out the scores that can still
matter, so that the search sweeps a handful of entries. Both work in the scores' own type, at its full vector width.
"""

from math import inf
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.kernels.lanes import DOUBLE, INTEGER, SINGLE, Lanes
from torch_conrap.kernels.loops import LANE, Loop


class Scan(NamedTuple):
    """What ``scan`` measures."""

    entries: Any
    doubt: Any  # not 0 if some score is NaN
    max_score: Any


def scan(score: Any) -> Scan:
    """Return one entry's part of the scan."""
    return Scan(torch.where(score == -inf, 0.0, 1.0), torch.where(torch.isnan(score), 1.0, 0.0), score)


def emit_sift(loop: Loop, cutoff: ir.Value, target: ir.Value, *, has_avx2: bool) -> None:
    """Emit the pass that copies the scores from ``cutoff`` up to the front of ``target``, which may be their own row.

    Its first total is their count. It has no branch on the data, so its time does not depend on how many there are.
    """
    builder, source, (_, _, start, stop, totals) = loop.builder, loop.sources[0], loop.stretch
    end = cgutils.alloca_once_value(builder, start)
    done = _sift_vectors(loop, cutoff, target, end) if has_avx2 else start
    limit = Lanes(builder, cutoff).to(loop.real)
    with cgutils.for_range_slice(builder, done, stop, INTEGER(1)) as (index, _):
        score = limit.wrap(builder.load(builder.gep(source, [index])))
        builder.store(score.value, builder.gep(target, [builder.load(end)]))
        builder.store(builder.add(builder.load(end), builder.zext((score >= limit).value, INTEGER)), end)
    builder.store(builder.sitofp(builder.sub(builder.load(end), start), DOUBLE), totals)


def _sift_vectors(loop: Loop, cutoff: ir.Value, target: ir.Value, end: ir.Value) -> ir.Value:
    """Sift all whole vectors, with one permutation each, and return where they end."""
    builder, limit, (start, whole, _) = loop.builder, loop.splat(cutoff), loop.split()[0]
    words, singles = ir.VectorType(LANE, 8), ir.VectorType(SINGLE, 8)
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(singles, [singles, words]), "llvm.x86.avx2.permps"
    )
    orders = [ir.Constant(words, _kept_first(kept, loop.width)) for kept in range(2**loop.width)]
    table = cgutils.global_constant(
        builder.module, "sift_orders", ir.Constant(ir.ArrayType(words, len(orders)), orders)
    )

    with cgutils.for_range_slice(builder, start, whole, INTEGER(loop.width)) as (index, _):
        scores = loop.load(loop.sources[0], index, False)
        kept = builder.zext((scores >= limit).bits(), INTEGER)
        packed = builder.call(
            permute, [builder.bitcast(scores.value, singles), builder.load(builder.gep(table, [INTEGER(0), kept]))]
        )
        # The lanes past the kept ones overwrite only what has been read already.
        builder.store(builder.bitcast(packed, scores.value.type), loop.vector_at(target, builder.load(end)), align=1)
        builder.store(builder.add(builder.load(end), builder.ctpop(kept)), end)
    return whole


def _kept_first(kept: int, width: int) -> list[int]:
    """Return the order of a vector's eight words that brings the lanes in the bit set ``kept`` to the front."""
    return sorted(range(8), key=lambda word: not kept >> (word * width // 8) & 1)
