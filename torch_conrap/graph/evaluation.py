"""Running a graph on tensors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap.graph.nodes import Graph, Node, in_order
from torch_conrap.graph.operations import OPERATIONS

# These take numbers for all arguments but the first, or for none; and these for none.
_TAKE_NUMBERS = ("at_least", "at_most", "within", "finite_or")
_NEED_TENSORS = (*_TAKE_NUMBERS, "hypot", "maximum", "minimum")
# Reading whether a loop is done stalls an accelerator, so it takes some steps between reads.
_STEPS_BEFORE_FIRST_READ, _STEPS_PER_READ = 4, 2


# A tensor, a number for as long as it depends on numbers alone, or the list of a region's results.
Value: TypeAlias = Any


class Totals(Protocol):
    """How values get from entries to their problems, and back."""

    def sum(self, value: Tensor) -> Tensor: ...

    def max(self, value: Tensor) -> Tensor: ...

    def spread(self, value: Tensor) -> Tensor: ...


def evaluate(
    graph: Graph, inputs: Mapping[str, Tensor | float], like: Tensor, totals: Totals | None = None
) -> dict[str, Tensor]:
    """Return the outputs, with the type and device of ``like``. Only a graph with passes needs ``totals``."""
    run = _Run(inputs, like, totals)
    found = run.block(graph.outputs.values(), {})
    return {name: run.tensor(value) for name, value in zip(graph.outputs, found, strict=True)}


class _Run:
    def __init__(self, inputs: Mapping[str, Tensor | float], like: Tensor, totals: Totals | None) -> None:
        self.inputs, self.like, self.totals = inputs, like, totals
        self.real = np.float64 if like.dtype == torch.float64 else np.float32
        self.lifted: dict[str, Tensor] = {}

    def block(
        self, roots: Iterable[Node], values: dict[Node, Value], order: Sequence[Node] | None = None
    ) -> list[Value]:
        roots = list(roots)
        order = in_order(roots, values) if order is None else order
        # Dropping a value after its last use lets the allocator hand out memory that is still in the cache.
        last_use = {arg: node for node in order for arg in node.args}
        kept = {*values, *roots}
        for node in order:
            values[node] = self.node(node, [self.argument(node, arg, values[arg]) for arg in node.args])
            for arg in node.args:
                if last_use[arg] is node and arg not in kept:
                    values.pop(arg, None)
        return [values[root] for root in roots]

    def argument(self, node: Node, arg: Node, value: Value) -> Value:
        is_spread = self.totals is not None and node.per_entry and not arg.per_entry and isinstance(value, Tensor)
        return self.totals.spread(value) if self.totals and is_spread and value.dim() else value

    def node(self, node: Node, args: list[Value]) -> Value:
        op = node.op
        if op in OPERATIONS:
            return self.elementwise(op, args)
        if op == "constant":
            return node.value
        if op == "input":
            return self.inputs[node.name]
        if op == "item":
            return args[0][node.index]
        if op == "when":  # asking whether the condition holds anywhere would cost more than the region does
            return self.block(node.body.results, dict(zip(node.args, args, strict=True)))
        if op == "loop":
            return self.loop(node, args)
        if op in ("sum", "max"):
            return getattr(self.totals, op)(self.tensor(args[0]))
        return args[0]  # a store

    def elementwise(self, op: str, args: list[Value]) -> Value:
        operation, are_numbers = OPERATIONS[op], [isinstance(arg, (float, int)) for arg in args]
        if all(are_numbers):
            with np.errstate(all="ignore"):
                result = operation.on_numbers(*[np.bool_(a) if isinstance(a, bool) else self.real(a) for a in args])
            return bool(result) if isinstance(result, (bool, np.bool_)) else float(result)
        if op == "where" and are_numbers[0]:
            return args[1] if args[0] else args[2]
        if op in ("and", "or") and any(are_numbers):
            flag, other = args if are_numbers[0] else args[::-1]
            return other if flag == (op == "and") else flag
        if op in _TAKE_NUMBERS and all(are_numbers[1:]):
            return operation.on_tensors(args[0], *[float(self.rounded(number)) for number in args[1:]])
        if op == "where" or op in _NEED_TENSORS or are_numbers[0]:
            args = [self.tensor(arg) for arg in args]
        return operation.on_tensors(*args)

    def loop(self, node: Node, args: list[Value]) -> list[Value]:
        region = node.body
        count = len(region.variables)
        state, outer = args[:count], dict(zip(node.args[count:], args[count:], strict=True))
        order = in_order(region.results, {*outer, *region.variables})

        def step(old: list[Value]) -> list[Value]:
            new = self.block(region.results, {**outer, **dict(zip(region.variables, old, strict=True))}, order)
            if region.is_idempotent:
                return new
            return [
                kept
                if kept is changed
                else self.elementwise("where", [self.done(node, variable, old[-1]), kept, changed])
                for variable, kept, changed in zip(region.variables, old, new, strict=True)
            ]

        steps = _STEPS_BEFORE_FIRST_READ if region.has_passes else 1
        while True:
            state = _repeat(step, state, steps)
            if self.tensor(state[-1]).all():
                return state
            steps = _STEPS_PER_READ

    def done(self, loop: Node, variable: Node, done: Value) -> Value:
        return done if loop.per_entry else self.argument(variable, loop.body.variables[-1], done)

    def rounded(self, number: float) -> Any:
        with np.errstate(over="ignore"):
            return self.real(number)

    def tensor(self, value: Value) -> Tensor:
        if not isinstance(value, (float, int)):
            return value
        if repr(value) not in self.lifted:
            number, dtype = (
                (value, torch.bool) if isinstance(value, bool) else (float(self.rounded(value)), self.like.dtype)
            )
            self.lifted[repr(value)] = torch.full(
                (1,) * min(self.like.dim(), 1), number, dtype=dtype, device=self.like.device
            )
        return self.lifted[repr(value)]


def _repeat(step: Callable[[list[Value]], list[Value]], state: list[Value], times: int) -> list[Value]:
    for _ in range(times):
        state = step(state)
    return state
