"""Derivatives of elementwise expressions, as further nodes of their graph."""

from collections.abc import Callable, Mapping

from torch_conrap.graph.building import Builder
from torch_conrap.graph.nodes import Node, in_order
from torch_conrap.graph.symbols import Symbol, apply


def _power_in_base(_: Symbol, base: Symbol, exponent: Symbol) -> Symbol:
    return apply("where", exponent == 0, 0.0, exponent * base ** (exponent - 1))


def _power_in_exponent(result: Symbol, base: Symbol, exponent: Symbol) -> Symbol:
    return apply("where", (base == 0) & (exponent >= 0), 0.0, result * apply("log", base))


# For each argument of a smooth operation, its partial derivative from the result and the arguments.
_PARTIALS: dict[str, tuple[Callable[..., Symbol | float], ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "sub": (lambda *_: 1.0, lambda *_: -1.0),
    "mul": (lambda _, a, b: b, lambda _, a, b: a),
    "div": (lambda _, a, b: 1 / b, lambda result, a, b: -result / b),
    "neg": (lambda *_: -1.0,),
    "abs": (lambda _, x: apply("sign", x),),
    "pow": (_power_in_base, _power_in_exponent),
    "sqrt": (lambda result, _: 0.5 / result,),
    "exp": (lambda result, _: result,),
    "expm1": (lambda _, x: apply("exp", x),),
    "log": (lambda _, x: 1 / x,),
    "log1p": (lambda _, x: 1 / (1 + x),),
    "sigmoid": (lambda result, x: result * apply("sigmoid", -x),),
    "tanh": (lambda _, x: apply("cosh", x) ** -2,),
    "sinh": (lambda _, x: apply("cosh", x),),
    "cosh": (lambda _, x: apply("sinh", x),),
    "hypot": (lambda result, a, b: a / result, lambda result, a, b: b / result),
}


def derivative(builder: Builder, result: Node, variable: Node) -> Node:
    """Return the derivative of ``result`` in ``variable``. At a kink it is that of one side, or between the two."""
    zero = Symbol(builder, builder.constant(0.0))
    found = {variable: zero.lift(1.0)}
    for node in in_order([result]):
        tangent = _tangent(builder, node, found, _chain)
        if not tangent.node.equals(0):
            found[node] = tangent
    return found.get(result, zero).node


def sensitivity(builder: Builder, result: Node, counts: Callable[[Node], bool]) -> Node:
    """Return a bound on how far ``result`` moves, per unit of relative error in each node that ``counts``."""
    found: dict[Node, Symbol] = {}
    for node in in_order([result]):
        error = _tangent(builder, node, found, _spread)
        if counts(node) and not node.is_boolean:
            error = error + abs(Symbol(builder, node))
        if not error.node.equals(0):
            found[node] = error
    return found[result].node if result in found else builder.constant(0.0)


def _tangent(
    builder: Builder, node: Node, found: Mapping[Node, Symbol], chain: Callable[[Symbol | float, Symbol], Symbol]
) -> Symbol:
    """Carry what is ``found`` for the arguments of a node over to the node."""
    zero = Symbol(builder, builder.constant(0.0))
    if node.is_boolean or node.op in ("sign", "floor") or not any(arg in found for arg in node.args):
        return zero
    args = [Symbol(builder, arg) for arg in node.args]
    tangents = [found.get(arg, zero) for arg in node.args]
    if node.op == "where":
        return apply("where", args[0], *tangents[1:])
    if node.op in ("maximum", "at_least"):
        return apply("where", args[0] > args[1], *tangents)
    if node.op in ("minimum", "at_most"):
        return apply("where", args[0] < args[1], *tangents)
    parts = zip(_PARTIALS[node.op], node.args, tangents, strict=True)
    return sum((chain(of(Symbol(builder, node), *args), inner) for of, arg, inner in parts if arg in found), zero)


def _spread(outer: Symbol | float, error: Symbol) -> Symbol:
    """Multiply an error. A slope that is not finite, as that of a root at 0, counts for nothing."""
    return apply("finite_or", abs(error * outer), 0.0)


def _chain(outer: Symbol | float, inner: Symbol) -> Symbol:
    """Multiply. Where a selection has cut off the inner function, an infinite outer slope counts for nothing."""
    return apply("where", inner == 0, 0.0, inner * outer) if inner.node.op == "where" else inner * outer
