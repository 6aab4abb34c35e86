"""How a module attends, read from the bytecode of its ``forward``.

No flag of a model tells that for each of its layers, and to run it takes an input that only its user has.
"""

import dis
import inspect
import re
import sys
from collections.abc import Iterator
from enum import Enum, auto
from functools import cache
from types import CodeType, FunctionType, ModuleType

from torch import nn

_INTERFACE = "ALL_ATTENTION_FUNCTIONS"
_FUSED = re.compile(r"scaled_dot_product_attention|multi_head_attention_forward|flex_attention|flash_attn_\w*func")
_SOFTMAX = re.compile(r"(?!.*log_?softmax)\w*softmax|logsumexp", re.IGNORECASE)
_PRODUCTS = {"@", "matmul", "mm", "bmm", "baddbmm", "einsum", "tensordot"}
_ATTENDING_CLASS = re.compile(r"Atten|Attn|Pool")
# The functions of these are known by their names, and not read.
_LIBRARIES = {*sys.stdlib_module_names, "torch", "torch_conrap"}


class Attends(Enum):
    """What a module does itself, apart from its children."""

    NEVER = auto()
    BY_NAME = auto()  # with the function that its config names
    BY_SOFTMAX = auto()


def how_attends(module: nn.Module) -> Attends:
    """Return how a module attends."""
    softmaxes = frozenset(name for name, child in module.named_children() if isinstance(child, nn.Softmax))
    kind: type = type(module)
    return _how_attends(kind, softmaxes)


@cache
def _how_attends(kind: type, softmaxes: frozenset[str]) -> Attends:
    words = list(_words_of(inspect.getattr_static(kind, "forward"), kind, set()))
    places = [place for place, word in enumerate(words) if word in softmaxes or _SOFTMAX.fullmatch(word)]
    # A router or a classifier has a softmax too, but no matrix product that takes its result.
    weighs_values = places and not _PRODUCTS.isdisjoint(words[places[0] :])
    if weighs_values or any(_FUSED.fullmatch(word) for word in words):
        return Attends.BY_SOFTMAX
    if _INTERFACE in words:
        return Attends.BY_NAME
    # Deformable attention and pooling weigh their values by other means.
    return Attends.BY_SOFTMAX if places and _ATTENDING_CLASS.search(kind.__name__) else Attends.NEVER


def _words_of(function: object, kind: type, seen: set[FunctionType]) -> Iterator[str]:
    """Yield the names and operators of a function in order, with those of the functions and methods that it names."""
    function = inspect.unwrap(function) if inspect.isroutine(function) else None
    if not isinstance(function, FunctionType) or function in seen:
        return
    seen.add(function)
    words = list(_words_in(function.__code__))
    if _INTERFACE in words:  # the functions that it names are what ours takes the place of
        yield from words
        return
    scope = {**function.__globals__, **inspect.getclosurevars(function).nonlocals}
    value = None
    for word in words:
        value = vars(value).get(word, scope.get(word)) if isinstance(value, ModuleType) else scope.get(word)
        yield value.__name__ if inspect.isroutine(value) else word  # it may have been imported under another name
        for callee in (value, *(vars(base).get(word) for base in kind.__mro__)):
            if word == "forward" or not _is_in_a_library(callee):
                yield from _words_of(callee, kind, seen)


def _is_in_a_library(value: object) -> bool:
    return isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] in _LIBRARIES


def _words_in(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _words_in(instruction.argval)
        elif instruction.opname == "BINARY_OP":
            yield instruction.argrepr
        elif instruction.opcode in dis.hasname or instruction.opname == "LOAD_DEREF":
            yield instruction.argval
