"""A program: all passes of one direction, compiled for one pair of terms and one way of holding the operands."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_conrap.backends.cpu import bundles, screening
from torch_conrap.backends.cpu.compiling import compile_callback
from torch_conrap.backends.cpu.lanes import DOUBLE, INTEGER, SINGLE
from torch_conrap.backends.cpu.loops import PER_ENTRY, Access, Column, Loop, Stretch
from torch_conrap.formulas import kkt, passes
from torch_conrap.formulas.response import respond
from torch_conrap.problem.entries import Entries, assemble
from torch_conrap.terms import Linear, SquaredDistance


class Pass(IntEnum):
    """The passes of a program. A backward one has the last three."""

    SURVEY, SIFT, SWEEP, WRITE, BRINK, JUMP, BLEND, FILL, MOMENTS, GRADIENTS = range(10)


# program(pass, frame, row, start, stop, the problem's lane in its bundle)
SIGNATURE = types.void(*[types.int64] * 6)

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
        def emit(_: Any, builder: ir.IRBuilder, __: Any, values: Any) -> None:
            _Writer(recipe, builder, *cgutils.unpack_tuple(builder, values[0])).write()

        return types.void(arguments), emit

    # A global and not a closure, because Numba keys its cache by the pickle of a closure.
    callback = compile_callback(_run_body, SIGNATURE, variant=repr(recipe), bindings={"_body": body})
    return Program(callback, callback.address, recipe.wanted is None and recipe.can_screen())


_body: Any = None


def _run_body(which: int, frame: int, row: int, start: int, stop: int, lane: int) -> None:
    _body((which, frame, row, start, stop, lane))


class _Writer:
    """Emits a program's body: a jump to the pass ``which``, and the passes."""

    def __init__(self, recipe: Recipe, builder: ir.IRBuilder, which: ir.Value, *place: ir.Value) -> None:
        self.recipe, self.builder, self.stretch, self.lane = recipe, builder, Stretch(*place[:-1]), place[-1]
        self.stored = DOUBLE if recipe.dtype == torch.float64 else SINGLE
        elements = [ir.IntType(8) if at == recipe.x_column - 1 else self.stored for at in range(len(recipe.accesses))]
        self.columns = [*map(Column, recipe.accesses, elements)]
        self.end = builder.append_basic_block("end")
        self.switch = builder.switch(which, self.end)
        self.blocks: dict[Pass, ir.Block] = {}

    def write(self) -> None:
        recipe, builder = self.recipe, self.builder
        is_forward = recipe.wanted is None
        for which, formula in (_forward(recipe) if is_forward else _backward(recipe)).items():
            self._begin(which)
            if which == Pass.SURVEY and recipe.can_screen():
                uniform, loop = self._loop(DOUBLE), self._loop(self.stored)
                self._leave(screening.emit_survey(loop, self._scorer(uniform), self._numbers(uniform)[1]))
            else:
                self._leave(self._emit(which, formula))
            if which == Pass.SURVEY:  # sweeping at a warm start now, block by block, saves a trip through memory
                is_warm: Any = torch.isfinite(self._numbers(self._loop(DOUBLE))[0])
                builder.cbranch(is_warm.first().value, self.blocks[Pass.SWEEP], self.end)
            else:
                builder.branch(self.end)
        if is_forward and recipe.can_screen():
            self._begin(Pass.SIFT)
            uniform, loop = self._loop(DOUBLE), self._loop(self.stored)
            multiplier, x = self._numbers(uniform)[0], loop.sources[recipe.x_column]
            self._leave(screening.emit_sift(loop, self._scorer(uniform), multiplier, x))
            builder.branch(self.end)
        builder.position_at_end(self.end)

    def _emit(self, which: Pass, formula: Formula) -> dict[str, ir.Value]:
        recipe = self.recipe
        # A mild backward pass is as well conditioned as softmax's, and may round as that does.
        real = self.stored if recipe.wanted is not None and recipe.is_mild() else DOUBLE
        # Two vectors at a time hide the latency of the powers in entmax and normmax.
        loop = self._loop(real, unroll=2 if "objective.alpha" in recipe.names else 1)
        numbers = self._numbers(loop)
        return loop.emit(
            lambda values: formula(self._entries(values), values[recipe.x_column :], *numbers),
            hot=which not in (Pass.JUMP, Pass.FILL, Pass.BRINK),
        )

    def _begin(self, which: Pass) -> None:
        self.blocks[which] = self.builder.append_basic_block(which.name)
        self.switch.add_case(INTEGER(int(which)), self.blocks[which])
        self.builder.position_at_end(self.blocks[which])

    def _leave(self, totals: dict[str, ir.Value]) -> None:
        for name, total in totals.items():
            self.builder.store(total, self._field(name))

    def _field(self, name: str) -> ir.Value:
        return bundles.pointer(self.builder, self.lane, bundles.OFFSETS[name])

    def _loop(self, real: ir.Type, unroll: int = 1) -> Loop:
        return Loop(self.builder, self.columns, self.stretch, real, unroll)

    def _numbers(self, loop: Loop) -> list[Any]:
        return [loop.splat(self.builder.load(self._field(name))) for name in bundles.NUMBERS]

    def _entries(self, values: Sequence[Any]) -> Entries:
        recipe = self.recipe
        return assemble(recipe.objective, recipe.usage, recipe.names, values[: recipe.x_column], recipe.constants())

    def _scorer(self, loop: Loop) -> screening.WithScore:
        return lambda score: self._entries([loop.splat(score), *loop.sources[1:]])


def _forward(recipe: Recipe) -> dict[Pass, Formula]:
    def unmasked(entries: Entries) -> Entries:
        if recipe.can_screen():  # its only padding is a score of -inf, whose response is 0 anyway
            entries.assume_all_present()
        return entries

    def survey(entries: Entries, _: Any, warm_start: Any, budget: Any, *__: Any) -> Any:
        return {}, passes.survey(entries, budget, torch.isfinite(warm_start))

    def write(entries: Entries, _: Any, near: Any, *__: Any) -> Any:
        x, zero = respond(unmasked(entries), near), near.lift(0.0)
        # A screened problem is strongly convex, so a search that converged leaves nothing to inspect.
        outcome = passes.Outcome(*[zero] * 4) if recipe.can_screen() else passes.inspect(entries, x, zero > 0)
        return {recipe.x_column: entries.keep(x)}, outcome._replace(blur=zero)  # only a blend needs it

    def way(entries: Entries, near: Any, far: Any) -> passes.Way:
        return passes.way_between(entries, near, passes.settle(entries, near), passes.settle(entries, far))

    def blend(entries: Entries, _: Any, near: Any, far: Any, share: Any, stride: Any) -> Any:
        x = passes.blend(entries, way(entries, near, far), share, stride)
        return {recipe.x_column: entries.keep(x)}, passes.inspect(entries, x, ~torch.isfinite(near))

    return {
        Pass.SWEEP: lambda entries, _, multiplier, *__: ({}, passes.sweep(unmasked(entries), multiplier)),
        Pass.SURVEY: survey,
        Pass.WRITE: write,
        Pass.JUMP: lambda entries, _, near, far, *__: ({}, passes.jump(entries, way(entries, near, far))),
        Pass.BRINK: lambda entries, _, direction, *__: ({}, passes.brink(entries, direction)),
        Pass.BLEND: blend,
        Pass.FILL: lambda entries, _, value, *__: ({recipe.x_column: entries.keep(value)}, None),
    }


def _backward(recipe: Recipe) -> dict[Pass, Formula]:
    outputs = {recipe.x_column + 2 + order: recipe.names[at] for order, at in enumerate(recipe.wanted or ())}

    def moments(entries: Entries, own: Any, multiplier: Any, shift: Any, *_: Any) -> Any:
        system = kkt.Linearisation(entries, own[0], multiplier)
        if entries.is_mild:
            return {}, bundles.WatchedMoments(*system.moments(own[1], None), shift.lift(0.0))
        parts = system.moments(own[1], shift)
        return {}, bundles.WatchedMoments(*parts, parts.slope)

    def gradients(entries: Entries, own: Any, multiplier: Any, *solved: Any) -> Any:
        x, cotangent, balance = own[0], own[1], kkt.Balance(*solved)
        system = kkt.Linearisation(entries, x, multiplier)
        velocity, nu = system.velocity(cotangent, balance), balance.shift + balance.step
        return {column: system.gradient(name, cotangent, velocity, nu) for column, name in outputs.items()}, None

    return {
        Pass.MOMENTS: moments,
        Pass.GRADIENTS: gradients,
        Pass.FILL: lambda entries, _, value, *__: (dict.fromkeys(outputs, entries.keep(value)), None),
    }
