"""A program: all passes of one direction, compiled for one pair of terms and one way of holding the operands."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_conrap import kkt, passes
from torch_conrap.entries import Entries, assemble
from torch_conrap.kernels import screening
from torch_conrap.kernels.compiling import compile_callback
from torch_conrap.kernels.lanes import DOUBLE, INTEGER, SINGLE
from torch_conrap.kernels.loops import LANE, PER_ENTRY, Access, Column, Loop, Stretch
from torch_conrap.response import respond
from torch_conrap.terms import Linear, SquaredDistance

# The passes of a forward program, and those of a backward one, which has FILL too.
# They are NumPy integers, as Numba would compile the driver again for each literal.
SURVEY, SWEEP, WRITE, JUMP, BLEND, FILL, BRINK, SCAN, SIFT = np.arange(9)
MOMENTS, GRADIENTS = np.arange(2)

# program(pass, frame, row, start, stop, four numbers, totals)
SIGNATURE = types.void(*[types.int64] * 5, *[types.float64] * 4, types.CPointer(types.float64))

# From the entries, the program's own columns and the four numbers, to what to store where and what to reduce.
Formula = Callable[..., tuple[dict[int, Any], Any]]


class Recipe(NamedTuple):
    """What a program is compiled from.

    Its columns are the operands up to the mask, then ``x``. A backward program also has the cotangent of ``x``,
    and one gradient for each operand in ``wanted``.
    """

    objective: Any  # the classes of the terms
    usage: Any
    names: tuple[str, ...]
    dtype: torch.dtype
    accesses: tuple[Access, ...]  # of all columns
    wanted: tuple[int, ...] | None = None  # None for a forward program

    @property
    def x_column(self) -> int:
        """The index of the column ``x``."""
        return self.names.index("mask") + 1

    def constants(self) -> dict[str, float]:
        """Return the operands that are compiled in."""
        named = zip(self.names, self.accesses[: self.x_column], strict=False)
        return {name: access for name, access in named if isinstance(access, float)}

    def is_mild(self) -> bool:
        """Tell whether ``Entries.is_mild`` holds."""
        constants = self.constants()
        if self.usage is not Linear or constants.get("usage.linear") != 1:
            return False
        return self.objective.is_mild or (self.objective is SquaredDistance and constants.get("objective.scale") == 1)

    def can_screen(self) -> bool:
        """Tell whether the passes of ``screening`` apply."""
        scores, *others = self.accesses[: self.x_column]
        is_sparse = self.objective.is_sparse or (self.objective is SquaredDistance and self.is_mild())
        return is_sparse and scores == PER_ENTRY and PER_ENTRY not in others and self.constants().get("lower") == 0


class Program(NamedTuple):
    """A compiled program."""

    callback: Any
    address: int
    screens: bool


@cache
def program(recipe: Recipe) -> Program:
    """Return the compiled program."""

    @intrinsic
    def body(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> None:
            *_, features = context.codegen().magic_tuple()
            _emit(recipe, builder, cgutils.unpack_tuple(builder, values[0]), has_avx2="+avx2" in features.split(","))

        return types.void(arguments), emit

    # A global and not a closure, because Numba keys its cache by the pickle of a closure.
    callback = compile_callback(_run_body, SIGNATURE, variant=repr(recipe), bindings={"_body": body})
    return Program(callback, callback.address, recipe.wanted is None and recipe.can_screen())


_body: Any = None


def _run_body(
    which: int, frame: int, row: int, start: int, stop: int, a: float, b: float, c: float, d: float, totals: Any
) -> None:
    _body((which, frame, row, start, stop, a, b, c, d, totals))


def _emit(recipe: Recipe, builder: ir.IRBuilder, arguments: Sequence[ir.Value], *, has_avx2: bool) -> None:
    which, *place, a, b, c, d, totals = arguments
    stretch, x_column = Stretch(*place, totals), recipe.x_column  # type: ignore[call-arg]
    stored = DOUBLE if recipe.dtype == torch.float64 else SINGLE
    columns = [
        Column(access, ir.IntType(8) if at == x_column - 1 else stored) for at, access in enumerate(recipe.accesses)
    ]
    end = builder.append_basic_block("end")
    switch = builder.switch(which, end)

    def begin(number: np.integer, real: ir.Type, unroll: int = 1) -> Loop:
        switch.add_case(INTEGER(int(number)), block := builder.append_basic_block())
        builder.position_at_end(block)
        return Loop(builder, columns, stretch, real, unroll)

    def entries_of(values: Sequence[Any]) -> Entries:
        return assemble(recipe.objective, recipe.usage, recipe.names, values[:x_column], recipe.constants())

    def add_pass(number: np.integer, formula: Formula, real: ir.Type) -> None:
        # Two vectors at a time hide the latency of the powers in entmax and normmax.
        loop = begin(number, real, unroll=2 if "objective.alpha" in recipe.names else 1)
        numbers = [loop.splat(value) for value in (a, b, c, d)]
        loop.emit(
            lambda values: formula(entries_of(values), values[x_column:], *numbers),
            hot=number not in (JUMP, FILL, BRINK),
        )
        builder.branch(end)

    # A mild backward pass is as well conditioned as softmax's, and may round as that does.
    real = stored if recipe.wanted is not None and recipe.is_mild() else DOUBLE
    for number, formula in (_forward(recipe) if recipe.wanted is None else _backward(recipe)).items():
        add_pass(number, formula, real)
    if recipe.wanted is None and recipe.can_screen():
        begin(SCAN, stored, unroll=2).emit(lambda values: ({}, screening.scan(values[0])))
        builder.branch(end)
        # An entry is at 0 when phi'(0) + multiplier >= 0, and its score enters phi' with the sign reversed.
        uniform = begin(SIFT, DOUBLE)
        zero = uniform.splat(a).lift(0.0)
        cutoff: Any = entries_of([zero, *uniform.sources[1:]]).objective.derivative(zero) + uniform.splat(a)  # type: ignore[arg-type]
        loop = Loop(builder, columns, stretch, stored)
        screening.emit_sift(
            loop, builder.extract_element(cutoff.value, LANE(0)), loop.sources[x_column], has_avx2=has_avx2
        )
        builder.branch(end)
    builder.position_at_end(end)


def _forward(recipe: Recipe) -> dict[np.integer, Formula]:
    def unmasked(entries: Entries) -> Entries:
        if recipe.can_screen():  # its only padding is a score of -inf, whose response is 0 anyway
            entries.assume_all_present()
        return entries

    def write(entries: Entries, _: Any, near: Any, *__: Any) -> Any:
        x = respond(unmasked(entries), near)
        # A screened problem is strongly convex, so a search that converged leaves nothing to inspect.
        outcome = None if recipe.can_screen() else passes.inspect(entries, x, near.lift(False))
        return {recipe.x_column: entries.keep(x)}, outcome

    def blend(entries: Entries, _: Any, near: Any, far: Any, share: Any, stride: Any) -> Any:
        x = passes.blend(entries, near, far, share, stride)
        return {recipe.x_column: entries.keep(x)}, passes.inspect(entries, x, ~torch.isfinite(near))

    return {
        SURVEY: lambda entries, _, budget, samples, *__: ({}, passes.survey(entries, budget, samples > 0)),
        SWEEP: lambda entries, _, multiplier, *__: ({}, passes.sweep(unmasked(entries), multiplier)),
        WRITE: write,
        JUMP: lambda entries, _, near, far, *__: ({}, passes.jump(entries, near, far)),
        BRINK: lambda entries, _, direction, *__: ({}, passes.brink(entries, direction)),
        BLEND: blend,
        FILL: lambda entries, _, value, *__: ({recipe.x_column: entries.keep(value)}, None),
    }


class _WatchedMoments(NamedTuple):
    """``kkt.Moments`` with the largest part of the slope, by which the driver skips needless refinement."""

    pull: Any
    slope: Any
    flat_pull: Any
    flat_slope: Any
    max_slope: Any


def _backward(recipe: Recipe) -> dict[np.integer, Formula]:
    outputs = {recipe.x_column + 2 + order: recipe.names[at] for order, at in enumerate(recipe.wanted or ())}

    def moments(entries: Entries, own: Any, multiplier: Any, shift: Any, *_: Any) -> Any:
        system = kkt.Linearisation(entries, own[0], multiplier)
        if entries.is_mild:
            return {}, system.moments(own[1], None)
        parts = system.moments(own[1], shift)
        return {}, _WatchedMoments(*parts, parts.slope)

    def gradients(entries: Entries, own: Any, multiplier: Any, *solved: Any) -> Any:
        x, cotangent, balance = own[0], own[1], kkt.Balance(*solved)
        system = kkt.Linearisation(entries, x, multiplier)
        velocity, nu = system.velocity(cotangent, balance), balance.shift + balance.step
        return {column: system.gradient(name, cotangent, velocity, nu) for column, name in outputs.items()}, None

    return {
        MOMENTS: moments,
        GRADIENTS: gradients,
        FILL: lambda entries, _, value, *__: (dict.fromkeys(outputs, entries.keep(value)), None),
    }
