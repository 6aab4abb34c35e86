"""Recognising a call that has been validated before. On small inputs, validation costs more than the solve."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend.request import Request
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.statement import OTHERS
from torch_conrap.terms.base import Maker, Term, is_built_in
from torch_conrap.terms.tables import has_long_tables

_PLAIN_SETTINGS = (float, int, str, type(None))
_LIMIT = 512

# For each key: the problem without its tensors, and for each of those its name and its place among the values.
_known: dict[Hashable, tuple[Problem, list[tuple[str, int]]]] = {}


def recalled(request: Request, validated: Callable[[Request], Problem | None]) -> Problem | None:
    """Return ``validated(request)``, and run that only once for each kind of call."""
    objective = _built_in_maker(request.objective)
    usage = _built_in_maker(request.usage)
    options = request.options
    if objective is None or usage is None or pytorch_state.is_recording():
        return validated(request)

    # The key holds all that validation looks at.
    given = request.values(request.objective, request.usage)
    parts: list[object] = [
        objective,
        usage,
        request.sense,
        request.offers_nan,
        request.keeps_half,
        *options,
        *request.labels.values(),
    ]
    # The value of any other option counts, and not only its shape.
    if any(isinstance(value, Tensor) and name not in OTHERS for name, value in options.items()):
        return validated(request)
    for value in (*given, *options.values()):
        kind = type(value)
        if kind in _PLAIN_SETTINGS:
            parts += (kind, value)
        elif isinstance(value, Tensor) and kind in (Tensor, torch.nn.Parameter) and _is_ordinary(value):
            parts += (value.shape, value.dtype, value.device)
        else:
            return validated(request)
    key = tuple(parts)

    if key in _known:
        outline, places = _known[key]
        operands = outline.operands.copy()
        for name, place in places:
            operands[name] = given[place]  # type: ignore[assignment]
        return outline.refilled(operands)
    problem = validated(request)
    if problem is not None:
        _remember(key, given, problem)
    return problem


def _built_in_maker(term: Term) -> Maker | None:
    if is_built_in(kind := type(term)):  # the usual case, and quicker to tell
        return kind
    if not isinstance(term, Term) or has_long_tables(term):  # whose key would list every column
        return None
    return maker if is_built_in(maker := term.maker()) else None


def _is_ordinary(tensor: Tensor) -> bool:
    return not tensor.is_nested and tensor.layout == torch.strided and pytorch_state.has_storage(tensor)


def _remember(key: Hashable, given: tuple[object, ...], problem: Problem) -> None:
    """Keep a validated call, if its tensors were taken just as they were given and no value decided a shape."""
    tensors = {name: x for name, x in problem.operands.items() if isinstance(x, Tensor)}
    places = [(name, problem.statement.names.index(name)) for name in tensors]
    is_as_given = all(tensors[name] is given[place] for name, place in places) and "segments" not in tensors
    # Without a floating tensor, the type is a default that can change.
    if is_as_given and any(tensor.is_floating_point() for tensor in tensors.values()):
        if len(_known) >= _LIMIT:
            _known.clear()
        _known[key] = problem.refilled(problem.operands | dict.fromkeys(tensors)), places
