"""Recognising a call that has been validated before. On small inputs, validation costs more than the solve.

What is kept holds no data: each call takes its own values through the steps that validation found for their kinds.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend.argument import Step
from torch_conrap.frontend.arrays import Column
from torch_conrap.frontend.request import Request
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.statement import OTHERS
from torch_conrap.terms.base import Maker, Term, is_built_in
from torch_conrap.terms.tables import has_long_tables

# A problem, and the steps from what was given to its operands, by name.
Posed: TypeAlias = tuple[Problem, list[tuple[str, Step]]]

_SCALARS = frozenset((float, int, bool, type(None), np.float64, np.float32, np.int64))
_SETTINGS = frozenset((int, str, type(None)))
_LIMIT = 512

_known: dict[Hashable, Posed] = {}


def recalled(request: Request, validated: Callable[[Request], Posed | None]) -> Problem | None:
    """Return the problem of ``validated(request)``, and run that only once for each kind of call."""
    key = None
    if not (torch.compiler.is_compiling() or pytorch_state.is_recording()) and (parts := _settings(request)):
        operands = request.given(request.terms)
        sources = [each for tie in request.ties for own in tie.sources.values() for each in own]
        if _add_kinds(parts, operands.values()) and _add_kinds(parts, sources):
            key = tuple(parts)
    if key is not None and (known := _known.get(key)) is not None:
        for name, step in known[1]:
            operands[name] = step(operands[name])
        return known[0].refilled(operands)
    posed = validated(request)
    if posed is None:
        return None
    if key is not None:
        if len(_known) >= _LIMIT:
            _known.clear()
        _known[key] = posed[0].refilled({}), posed[1]
    return posed[0]


def _settings(request: Request) -> list[object] | None:
    """Return all but the operands that validation looks at, or None if a key cannot hold it."""
    default = torch.empty(0)
    parts = [default.dtype, default.device, request.sense, request.offers_nan, request.keeps_half, request.method]
    parts += request.labels.values()
    for term in request.terms.values():
        if (maker := _built_in_maker(term)) is None:
            return None
        parts.append(maker)
    for name, value in request.options.items():
        if name not in OTHERS:
            if not (type(value) in _SETTINGS or (type(value) is tuple and _SETTINGS.issuperset(map(type, value)))):
                return None
            parts += (name, value)
    for tie in request.ties:
        parts += (tie.role, tie.kind, tie.shape, tie.caption)
        for name, own in tie.sources.items():
            parts += (name, len(own))
    # The values of ids decide their count, and the order of what is given for each.
    return parts if type(request.sense) is str and request.options.get("segments") is None else None


def _built_in_maker(term: Term) -> Maker | None:
    if is_built_in(kind := type(term)):  # the usual case, and quicker to tell
        return kind
    if not isinstance(term, Term) or has_long_tables(term):  # whose key would list every column
        return None
    return maker if is_built_in(maker := term.maker()) else None


def _add_kinds(parts: list[object], values: Iterable[Any]) -> bool:
    """Add all that validation may know of some values, and tell whether that is all that it reads."""
    for value in values:
        kind = type(value)
        if kind in _SCALARS or kind is dict or kind is Column:  # a mapping is a source beside its values
            parts.append(kind)
        elif kind is np.ndarray and value.dtype.kind in "biuf":
            parts += (kind, value.shape, value.dtype)
        elif kind is Tensor or kind is torch.nn.Parameter:
            if value.is_nested or value.layout != torch.strided or not pytorch_state.has_storage(value):
                return False
            parts += (Tensor, value.shape, value.dtype, value.device)
        elif kind in (list, tuple) and (kinds := frozenset(map(type, value))) <= _SCALARS:
            parts += (kind, len(value), kinds)
        else:
            return False
    return True
