"""A user's term as the text of its formulas. It compiles like a built-in term, with derivatives from the graph."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.graph.building import Builder
from torch_conrap.graph.differentiation import derivative, sensitivity
from torch_conrap.graph.nodes import Node, in_order
from torch_conrap.graph.symbols import Symbol, UntraceableError
from torch_conrap.graph.tapes import Tape, replay, steps_of
from torch_conrap.terms.base import Maker, Parameter, Requirements, Term, can_compile
from torch_conrap.terms.sums import Sum

# Its lines are the header, the parameters, the facts, the steps and the results. Tabs separate the items of a line.
HEADER = "Traced"
_COMPARISONS = ("lt", "le", "eq", "ne")
# The nodes whose rounding each size covers.
_COUNTED: dict[str, Callable[[Node], bool]] = {
    "size": lambda node: node.op != "constant",
    "selected_size": lambda node: node.op == "where",
}


class Formulas(NamedTuple):
    """Makes the ``Traced`` term with the given ``text``."""

    text: str
    is_built_in: bool = False
    can_compile: bool = True

    def __call__(self, *values: Parameter) -> "Traced":
        return Traced(self.text, values)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, followed by those of what the function has captured."""
        return tuple(_items(self.text, 1))

    def is_special(self, parameter: str, number: float) -> bool:
        """Tell whether a value of a parameter is worth a kernel of its own. A captured number may change any time."""
        return not parameter.startswith("#") and number in (0, 1)


class Traced(Term):
    """Evaluates its text, and differentiates it where that has no formula."""

    def __init__(self, text: str, values: tuple[Parameter, ...]) -> None:
        self.text = text
        self.values = values
        self.is_quadratic = "quadratic" in _items(text, 2)  # type: ignore[misc]
        self.per_problem = tuple([fact[4:] for fact in _items(text, 2) if fact.startswith("per ")])  # type: ignore[misc]

    def value(self, x: Tensor) -> Tensor:
        return self._evaluate("value", x)

    def derivative(self, x: Tensor) -> Tensor:
        return self._evaluate("derivative", x)

    def second_derivative(self, x: Tensor) -> Tensor:
        return self._evaluate("second_derivative", x)

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        return self._evaluate(f"value_partial {name}", x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return self._evaluate(f"derivative_partial {name}", x)

    def inverse(self, slope: Tensor) -> Tensor:
        return self._evaluate("inverse", slope)

    def has_inverse(self) -> bool:
        return "inverse" in _results(self.text)

    def domain(self) -> tuple[Tensor | float, Tensor | float]:
        ends = [(key, _results(self.text)[key]) for key in ("left", "right")]
        left, right = [float(name) if name in ("inf", "-inf", "0.0") else self._evaluate(key) for key, name in ends]
        return left, right

    def requirements(self) -> Requirements:
        rules = [key.split(" ", 2) for key in _results(self.text) if key.startswith("require ")]
        return {name: (self._evaluate(f"require {name} {rule}"), rule) for _, name, rule in rules}

    def is_infinite_at(self, x: Tensor) -> Tensor | None:
        return self._evaluate("is_infinite_at", x) if "is_infinite_at" in _results(self.text) else None

    def is_padding(self) -> Tensor | None:
        return self._evaluate("is_padding") if "is_padding" in _results(self.text) else None

    def parameters(self) -> dict[str, Parameter]:
        return dict(zip(_items(self.text, 1), self.values, strict=True))

    def maker(self) -> Maker:
        return cast(Maker, Formulas(self.text))

    def switches(self, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return the fields of ``switches.Switches``."""
        keys = _keys_of(self.text)
        gaps, stairs = [[self._evaluate(key, x) for key in keys if key.startswith(kind)] for kind in ("gap", "stair")]
        return gaps, stairs

    def sizes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fields of ``switches.Sizes``."""
        return self._evaluate("size", x), self._evaluate("selected_size", x)

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        left, right = self.domain()
        if isinstance(left, float) and isinstance(right, float):
            return None
        on_left, on_right = (self._evaluate(f"{end}_partial {name}", x) for end in ("left", "right"))
        return torch.where(x == left, on_left, torch.where(x == right, on_right, 0.0))

    def _evaluate(self, formula: str, x: Tensor | None = None) -> Tensor:
        steps, result = _tape_of(self.text, formula)
        inputs = dict(zip(_input_names(self.text), self.values, strict=True)) | ({} if x is None else {"x": x})
        like = self.values[0] if x is None else x
        (found,) = replay(steps, [result], inputs, like)
        return found.reshape(1) if isinstance(found, Tensor) and found.dim() < like.dim() and not found.dim() else found


def traced_if_possible(term: Term, dtype: torch.dtype) -> tuple[Term, str]:
    """Return a term that compiles; or else the term itself, and what keeps it from that."""
    if can_compile(term.maker()):
        return term, ""
    if isinstance(term, Sum):
        each = [traced_if_possible(part, dtype) for part in term.parts]
        return Sum(*[part for part, _ in each]), ", ".join([obstacle for _, obstacle in each if obstacle])
    try:
        return _trace(term, dtype), ""
    except Exception as error:  # an error of the function's own comes again when it runs on tensors
        return term, error.args[0] if isinstance(error, UntraceableError) else "an operation that cannot be traced"


def _trace(term: Term, dtype: torch.dtype) -> Traced:
    """Return a user's term as text. Raise if it does what a graph cannot hold."""
    tape = Tape(dtype)
    parameters = term.parameters()
    x = Symbol(tape, "x").as_tensor()
    own = term.maker()(*[Symbol(tape, f"p{at}") for at in range(len(parameters))])
    kind = type(term)

    found: dict[str, object] = {"value": own.value(x)}
    if not isinstance(found["value"], Symbol):
        raise UntraceableError("a result that does not depend on x")
    for method in ("derivative", "second_derivative"):
        if getattr(kind, method) is not getattr(Term, method):
            found[method] = getattr(own, method)(x)
    for method in ("value_partial", "derivative_partial"):
        if getattr(kind, method) is not getattr(Term, method):
            found |= {f"{method} {name}": getattr(own, method)(name, x) for name in parameters}
    if own.has_inverse():
        found["inverse"] = own.inverse(x)
    found["left"], found["right"] = own.domain()
    flags = {"is_infinite_at": own.is_infinite_at(x), "is_padding": own.is_padding()}
    flags |= {f"require {name} {' '.join(rule.split())}": holds for name, (holds, rule) in own.requirements().items()}

    def name_of(value: object, *, is_boolean: bool) -> str:
        return tape.name(value.node if isinstance(value, Symbol) else tape.constant(value), is_boolean=is_boolean)

    results = [f"{name_of(value, is_boolean=False)} {key}" for key, value in found.items()]
    results += [f"{name_of(value, is_boolean=True)} {key}" for key, value in flags.items() if value is not None]
    if any([isinstance(value, Tensor) and pytorch_state.needs_gradient(value) for value in tape.captures]):  # noqa: C419
        raise UntraceableError("a captured tensor that needs a gradient")

    names = [*parameters, *[f"#{at}" for at in range(len(tape.captures))]]
    facts = [f"per {name}" for name in term.per_problem] + ["quadratic"] * term.is_quadratic
    text = "\n".join([HEADER, *["\t".join(items) for items in (names, facts, tape.steps, results)]])
    # A single captured value is a constant, which has no say in the shape or the type of the result.
    captures = [
        value.reshape(()) if isinstance(value, Tensor) and value.numel() == 1 else value for value in tape.captures
    ]
    return Traced(text, (*parameters.values(), *captures))


def _items(text: str, line: int) -> list[str]:
    return [item for item in text.split("\n")[line].split("\t") if item]


def _input_names(text: str) -> list[str]:
    return [name if name.startswith("#") else f"p{at}" for at, name in enumerate(_items(text, 1))]


def _results(text: str) -> dict[str, str]:
    """Return the name of each formula's result on the tape."""
    return {key: name for name, key in [item.split(" ", 1) for item in _items(text, 4)]}


@pytorch_state.constant_when_compiling
def _tape_of(text: str, formula: str) -> tuple[tuple[str, ...], str]:
    return _simplified_tape(text, formula)


@lru_cache(maxsize=4096)
def _simplified_tape(text: str, formula: str) -> tuple[tuple[str, ...], str]:
    """Return the steps of one formula alone, and the name of its result."""
    builder, nodes = _graph_of(text)
    variables = dict(zip(_items(text, 1), _input_names(text), strict=True))

    def node_of(key: str) -> Node:
        if key in nodes:
            return nodes[key]
        if key in _COUNTED:
            return sensitivity(builder, nodes["value"], _COUNTED[key])
        method, _, parameter = key.partition(" ")
        source = {"derivative": "value", "second_derivative": "derivative"}.get(method, method.removesuffix("_partial"))
        return derivative(builder, node_of(source), builder.input(variables[parameter] if parameter else "x"))

    return steps_of(node_of(formula))


@lru_cache(maxsize=4096)
def _keys_of(text: str) -> tuple[str, ...]:
    return tuple(_graph_of(text)[1])


def _graph_of(text: str) -> tuple[Builder, dict[str, Node]]:
    """Return the node of each formula that the text holds, and of each switch of the value."""
    builder = Builder(torch.float64)
    results = _results(text)
    inputs = {name: Symbol(builder, builder.input(name)).as_tensor() for name in ("x", *_input_names(text))}
    symbols = replay(_items(text, 3), list(results.values()), inputs, inputs["x"])
    nodes = {key: cast(Symbol, symbol).node for key, symbol in zip(results, symbols, strict=True)}
    return builder, nodes | _switches(builder, nodes["value"])


def _switches(builder: Builder, value: Node) -> dict[str, Node]:
    """Return the gaps and the stairs. Among the gaps is all that can make another one turn back."""
    x = builder.input("x")
    moving = {x}
    for node in in_order([value]):
        if not moving.isdisjoint(node.args):
            moving.add(node)
    steps = [node for node in in_order([value]) if node in moving and node.op in (*_COMPARISONS, "sign", "floor")]
    gaps: list[Node] = []
    for node in in_order(steps):
        if node not in moving or any(arg.is_boolean for arg in node.args):
            continue
        if node.op in (*_COMPARISONS, "maximum", "minimum", "at_least", "at_most"):
            gaps.append(builder.apply("sub", *node.args))
        elif node.op in ("sign", "abs", "pow", "cosh", "hypot") or (node.op == "mul" and moving.issuperset(node.args)):
            gaps += [arg for arg in node.args if arg in moving]
    slopes = [derivative(builder, gap, x) for gap in gaps]
    gaps += [slope for slope in slopes if not derivative(builder, slope, x).equals(0)]
    found = {"gap": dict.fromkeys(gaps), "stair": [node.args[0] for node in steps if node.op == "floor"]}
    return {f"{kind} {at}": node for kind, nodes in found.items() for at, node in enumerate(nodes)}
