"""Short cuts for problems whose entries differ only in a score, and rest at 0 when that score is low.

The whole survey follows from the highest score. ``emit_sift`` copies out the scores that can still matter,
so that the search sweeps a handful of entries. Both read the scores in their own type, at its full vector width.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.backends.cpu.lanes import DOUBLE, INTEGER, SINGLE, WORD, Lanes, call_intrinsic
from torch_conrap.backends.cpu.loops import Loop
from torch_conrap.backends.cpu.target import HAS_AVX2, HAS_AVX512
from torch_conrap.formulas import passes
from torch_conrap.problem.entries import Entries

# From a score to the entries that have it, as float64 lanes that are all alike.
WithScore = Callable[[ir.Value], Entries]


class _Scan(NamedTuple):
    entries: Any  # NaN if a score is NaN or inf
    max_score: Any


def emit_survey(loop: Loop, with_score: WithScore, budget: Any) -> dict[str, ir.Value]:
    """Emit the survey as that of the highest score, counted once for each entry, and return its totals."""
    scan = loop.emit(lambda values: ({}, _Scan(torch.where(values[0] == -inf, 0.0, 0 * values[0] + 1), values[0])))
    scanned: list[Any] = [Lanes(loop.builder, scan[name]) for name in _Scan._fields]
    count, highest = scanned
    survey = passes.survey(with_score((highest + 0 * count).value), budget)
    count = torch.where(torch.isnan(count), 1.0, count)  # the survey has the fault by now, unless the row is masked
    totals = {name: value.first() for name, value in survey._asdict().items()}
    return {name: (value if name.startswith("max_") else count * value).value for name, value in totals.items()}


def emit_sift(loop: Loop, with_score: WithScore, multiplier: Any, target: ir.Value) -> dict[str, ir.Value]:
    """Emit the pass that copies to the front of ``target`` the scores that matter from ``multiplier`` up.

    ``target`` may be their own row. There is no branch on the data, so the time does not depend on their number.
    """
    builder, source, (_, _, start, stop) = loop.builder, loop.sources[0], loop.stretch
    # An entry is at 0 when phi'(0) + multiplier >= 0, and its score enters phi' with the sign reversed.
    cutoff = (with_score(DOUBLE(0)).objective.derivative(multiplier.lift(0.0)) + multiplier).first()
    end, limits = cgutils.alloca_once_value(builder, start), loop.splat(cutoff.value)

    if HAS_AVX2:
        with cgutils.for_range_slice(builder, start, loop.whole, INTEGER(loop.width)) as (index, _):
            scores = loop.load(source, index)
            kept = scores >= limits
            # The lanes past the kept ones overwrite only what has been read already.
            builder.store(_packed(scores, kept), loop.vector_at(target, builder.load(end)), align=1)
            builder.store(builder.add(builder.load(end), builder.ctpop(builder.zext(kept.bits(), INTEGER))), end)
    with cgutils.for_range_slice(builder, loop.whole if HAS_AVX2 else start, stop, INTEGER(1)) as (index, _):
        score = limits.wrap(builder.load(builder.gep(source, [index])))
        builder.store(score.value, builder.gep(target, [builder.load(end)]))
        builder.store(builder.add(builder.load(end), builder.zext((score >= limits.first()).value, INTEGER)), end)
    return {"entries": builder.sitofp(builder.sub(builder.load(end), start), DOUBLE)}


def _packed(scores: Lanes, kept: Lanes) -> ir.Value:
    """Return the vector with its ``kept`` lanes at the front."""
    builder, vector = scores.builder, scores.value
    if HAS_AVX512:
        return call_intrinsic(builder, "x86.avx512.mask.compress", vector.type, vector, vector, kept.value)
    words, singles = ir.VectorType(WORD, 8), ir.VectorType(SINGLE, 8)
    orders = [ir.Constant(words, _kept_first(bits, kept.width)) for bits in range(2**kept.width)]
    table = cgutils.global_constant(builder.module, "sift_orders", ir.Constant.literal_array(orders))
    order = builder.load(builder.gep(table, [INTEGER(0), builder.zext(kept.bits(), INTEGER)]))
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(singles, [singles, words]), "llvm.x86.avx2.permps"
    )
    return builder.bitcast(builder.call(permute, [builder.bitcast(vector, singles), order]), vector.type)


def _kept_first(kept: int, width: int) -> list[int]:
    """Return the order of a vector's eight words that brings the lanes in the bit set ``kept`` to the front."""
    return sorted(range(8), key=lambda word: not kept >> (word * width // 8) & 1)
