"""A program: all passes of one direction, compiled for one pair of terms and one way of holding the operands."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch_conrap import kkt, passes
from torch_conrap.entries import Entries, assemble
from torch_conrap.kernels.compiling import compile_callback
from torch_conrap.kernels.lanes import DOUBLE, INTEGER
from torch_conrap.kernels.loops import Access, Column, Loop
from torch_conrap.response import respond
from torch_conrap.terms.base import Term

# The passes of a forward program, and of a backward one.
SURVEY, SWEEP, WRITE, JUMP, BLEND, FILL = range(6)
MOMENTS, GRADIENTS = range(2)

# program(pass, frame, row, start, stop, four numbers, totals)
SIGNATURE = types.void(*[types.int64] * 5, *[types.float64] * 4, types.CPointer(types.float64))

Formula = Callable[..., tuple[dict[int, Any], Any]]


class Recipe(NamedTuple):
    """What a program is compiled from.

    Its columns are the operands up to the mask, then ``x``. A backward program also has the cotangent of ``x``,
    and one gradient for each operand in ``wanted``.
    """

    objective: type[Term]
    usage: type[Term]
    names: tuple[str, ...]
    dtype: torch.dtype
    accesses: tuple[Access, ...]  # of all columns
    wanted: tuple[int, ...] | None = None  # None for a forward program


class _WatchedMoments(NamedTuple):
    """``kkt.Moments`` with the largest part of the slope, by which the driver skips needless refinement."""

    pull: Any
    slope: Any
    flat_pull: Any
    flat_slope: Any
    max_slope: Any


@cache
def program(recipe: Recipe) -> Any:
    """Return the compiled program."""

    @intrinsic
    def body(
        _: Any, which: Any, frame: Any, row: Any, start: Any, stop: Any, a: Any, b: Any, c: Any, d: Any, totals: Any
    ) -> Any:
        return SIGNATURE, lambda _, builder, __, arguments: _emit(recipe, builder, *arguments)

    # A global and not a closure, because Numba keys its cache by the pickle of a closure.
    return compile_callback(_run_body, SIGNATURE, variant=repr(recipe), bindings={"_body": body})


_body: Any = None


def _run_body(
    which: int, frame: int, row: int, start: int, stop: int, a: float, b: float, c: float, d: float, totals: Any
) -> None:
    _body(which, frame, row, start, stop, a, b, c, d, totals)


def _emit(
    recipe: Recipe, builder: ir.IRBuilder, which: Any, frame: Any, row: Any, start: Any, stop: Any, *rest: Any
) -> None:
    *numbers, totals = rest
    mask = recipe.names.index("mask")
    real = DOUBLE if recipe.dtype == torch.float64 else ir.FloatType()
    columns = [Column(access, ir.IntType(8) if at == mask else real) for at, access in enumerate(recipe.accesses)]
    constants = {
        name: at for name, at in zip(recipe.names[:mask], recipe.accesses, strict=False) if isinstance(at, float)
    }
    loop = Loop(builder, columns, frame, row, start, stop, totals)

    end = builder.append_basic_block("end")
    switch = builder.switch(which, end)
    formulas = _forward(mask + 1) if recipe.wanted is None else _backward(recipe, mask + 1)
    for number, formula in formulas.items():
        switch.add_case(INTEGER(number), block := builder.append_basic_block())
        builder.position_at_end(block)
        scalars = [loop.splat(value) for value in numbers]

        def on_columns(values: list[Any], formula: Formula = formula, scalars: list[Any] = scalars) -> Any:
            entries = assemble(recipe.objective, recipe.usage, recipe.names, values[: mask + 1], constants)
            return formula(entries, values[mask + 1 :], *scalars)

        loop.emit(on_columns, hot=number not in (JUMP, FILL))
        builder.branch(end)
    builder.position_at_end(end)


def _forward(x_column: int) -> dict[int, Formula]:
    def written(entries: Entries, x: Any, at_edge: Any) -> Any:
        return {x_column: entries.keep(x)}, passes.inspect(entries, x, at_edge)

    def blend(entries: Entries, _: Any, near: Any, far: Any, share: Any, stride: Any) -> Any:
        return written(entries, passes.blend(entries, near, far, share, stride), ~torch.isfinite(near))

    return {
        SURVEY: lambda entries, _, budget, *__: ({}, passes.survey(entries, budget)),
        SWEEP: lambda entries, _, multiplier, *__: ({}, passes.sweep(entries, multiplier)),
        WRITE: lambda entries, _, near, *__: written(entries, respond(entries, near), near.lift(False)),
        JUMP: lambda entries, _, near, far, *__: ({}, passes.jump(entries, near, far)),
        BLEND: blend,
        FILL: lambda entries, _, value, *__: ({x_column: entries.keep(value)}, None),
    }


def _backward(recipe: Recipe, x_column: int) -> dict[int, Formula]:
    outputs = {x_column + 2 + order: recipe.names[operand] for order, operand in enumerate(recipe.wanted or ())}

    def moments(entries: Entries, own: Any, multiplier: Any, shift: Any, *_: Any) -> Any:
        parts = kkt.Linearisation(entries, own[0], multiplier).moments(
            own[1], shift if kkt.refinements(entries) else None
        )
        return {}, _WatchedMoments(*parts, parts.slope if kkt.refinements(entries) else shift.lift(0.0))

    def gradients(entries: Entries, own: Any, multiplier: Any, *solved: Any) -> Any:
        x, cotangent, balance = *own[:2], kkt.Balance(*solved)
        system = kkt.Linearisation(entries, x, multiplier)
        velocity, nu = system.velocity(cotangent, balance), balance.shift + balance.step
        return {column: system.gradient(name, cotangent, velocity, nu) for column, name in outputs.items()}, None

    return {
        MOMENTS: moments,
        GRADIENTS: gradients,
        FILL: lambda entries, _, value, *__: (dict.fromkeys(outputs, entries.keep(value)), None),
    }
