"""Arguments on which every renderer's operations must agree with PyTorch's."""

from itertools import product
from math import inf, nan

import torch

from torch_conrap.graph.operations import OPERATIONS

SPECIAL = [
    0.0,
    1.0,
    -1.0,
    2.0,
    -2.0,
    0.5,
    -0.5,
    3.0,
    -3.0,
    4.0,
    2.5,
    -7.25,
    1e-9,
    -1e-9,
    30.0,
    -30.0,
    1e30,
    -1e30,
    inf,
    -inf,
    nan,
]
UNARY = ["neg", "abs", "sign", "floor", "sqrt", "exp", "expm1", "log", "log1p", "sigmoid", "tanh", "sinh", "cosh"]
LOGICAL = ["where", "and", "or", "not", "within"]
BINARY = [op for op in OPERATIONS if op not in UNARY + LOGICAL]


def pairs(dtype):
    return torch.tensor([*product(SPECIAL, SPECIAL)], dtype=dtype).T.contiguous()


def formulas(a, b, apply):
    """Every operation on ``a`` and ``b``, as real numbers."""
    results = {op: apply(op, a) for op in UNARY}
    results |= {op: apply(op, a, apply("where", b == b, b, a) if op.startswith("at_") else b) for op in BINARY}
    results |= {op: apply(op, a < 1, b < 1) for op in ("and", "or")} | {"not": apply("not", a < b)}
    results |= {f"pow {power}": apply("pow", a, power) for power in (4.0, -3.0, 0.5, 0.0, 1.5)}
    results["within"] = apply("within", a, torch.ones_like(a) * -2, apply("where", b == b, b, 5.0))
    one = torch.ones_like(a)
    is_boolean = {op for op in results if op in OPERATIONS and OPERATIONS[op].is_boolean}
    return {op: apply("where", value, one, 0.0) if op in is_boolean else value for op, value in results.items()}


def by_pytorch(a, b):
    return formulas(a, b, lambda op, *args: OPERATIONS[op].on_tensors(*args))


def assert_agree(found, expected):
    for op, value in expected.items():
        limits = torch.finfo(value.dtype)
        # A power is exp(b * log(a)), which multiplies the logarithm's rounding by up to that of the largest float.
        digits = 800 if op.startswith("pow") and value.dtype == torch.float64 else 90 if op.startswith("pow") else 4
        torch.testing.assert_close(
            found[op].expand_as(value),
            value,
            rtol=digits * limits.eps,
            atol=4 * limits.tiny,
            equal_nan=True,
            msg=lambda text, op=op: f"{op}: {text}",
        )
