"""Exponentials and logarithms of ``Lanes``, to a few units in the last place. The C library's do not vectorise."""

import struct
from collections.abc import Sequence
from math import factorial, inf, nan, sqrt
from typing import Any

import torch
from llvmlite import ir

_INTEGER = ir.IntType(64)
_LOG2_E = 1.4426950408889634
# log(2) in two parts; the first has so few digits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this leaves a float rounded to an integer, in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_EXPONENT, _SMALLEST_EXPONENT = 709.4, -708.0  # below the latter, results flush to 0


def exp(x: Any) -> Any:
    """Return ``e**x``."""
    scale, fraction = _split_exponential(x)
    return torch.where(
        x > _LARGEST_EXPONENT, inf, torch.where(x < _SMALLEST_EXPONENT, 0.0, _fma(fraction, scale, scale))
    )


def expm1(x: Any) -> Any:
    """Return ``e**x - 1``."""
    scale, fraction = _split_exponential(x)
    result = _fma(fraction, scale, scale - 1)
    return torch.where(x > _LARGEST_EXPONENT, inf, torch.where(x < _SMALLEST_EXPONENT, -1.0, result))


def log(x: Any) -> Any:
    """Return the natural logarithm."""
    builder = x.builder
    subnormal = x < 2.0**-1022
    bits = _bits(torch.where(subnormal, x * 2.0**54, x))
    # Write x = m * 2**k with m in [sqrt(1/2), sqrt(2)).
    offset = builder.add(bits, x.constant(_INTEGER, _bits_of(1.0) - _bits_of(sqrt(0.5))))
    biased = builder.lshr(offset, x.constant(_INTEGER, 52))
    k = _float(x, builder.or_(biased, x.constant(_INTEGER, _bits_of(2.0**52)))) - (2.0**52 + 1023)
    k = torch.where(subnormal, k - 54, k)
    digits = builder.and_(offset, x.constant(_INTEGER, 2**52 - 1))
    m = _float(x, builder.add(digits, x.constant(_INTEGER, _bits_of(sqrt(0.5)))))
    # log(m) = 2 * atanh(s)
    s = (m - 1) / (m + 1)
    tail = s * s * s * _polynomial(s * s, [2 / (2 * n + 3) for n in range(9)])
    result = _fma(k, _LOG_2_HIGH, 2 * s + _fma(k, _LOG_2_LOW, tail))
    return torch.where((x > 0) & (x < inf), result, torch.where(x == 0, -inf, torch.where(x < 0, nan, x)))


def log1p(x: Any) -> Any:
    """Return ``log(1 + x)``."""
    whole = 1 + x
    return log(whole) + torch.where((whole > 0) & (whole < inf), (x - (whole - 1)) / whole, 0.0)


def power(x: Any, exponent: Any) -> Any:
    """Return ``x**exponent`` for ``x >= 0``. The common exponents are exact, and cost nothing when constant."""
    general = exp(exponent * log(x))
    return torch.where(exponent == 0, 1.0, torch.where(exponent == 1, x, torch.where(exponent == 2, x * x, general)))


def _split_exponential(x: Any) -> tuple[Any, Any]:
    """Return ``2**k`` and ``expm1(r)``, where ``x = k * log(2) + r`` and ``|r| <= log(2) / 2``."""
    builder = x.builder
    rounded = _fma(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    r = _fma(k, -_LOG_2_LOW, _fma(k, -_LOG_2_HIGH, x))
    exponent_field = builder.shl(builder.add(_bits(rounded), x.constant(_INTEGER, 1023)), x.constant(_INTEGER, 52))
    return _float(x, exponent_field), _fma(r * r, _polynomial(r, [1 / factorial(n + 2) for n in range(12)]), r)


def _polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Evaluate by Estrin's scheme, whose chain of dependent steps is short. The constant term comes first."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [_fma(x, high, low) for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def _fma(a: Any, b: Any, c: Any) -> Any:
    return a.call("fmuladd", b, c)


def _bits(x: Any) -> ir.Value:
    return x.builder.bitcast(x.value, x.shaped(_INTEGER))


def _float(like: Any, bits: ir.Value) -> Any:
    return like.wrap(like.builder.bitcast(bits, like.value.type))


def _bits_of(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]
