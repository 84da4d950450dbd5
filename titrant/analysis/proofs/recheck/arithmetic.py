"""Each operation on `mpmath.iv` intervals. None stands for "may have no value"."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import mpmath
from mpmath import iv

Value = Any

FALSE, TRUE, OPEN = iv.mpf(0), iv.mpf(1), iv.mpf([0, 1])


_SLACK = iv.mpf([1 - 2**-50, 1 + 2**-50])


def _padded(function: Callable[..., Value]) -> Callable[..., Value]:
    """mpmath rounds these outwards from an approximation, and can miss in the last place."""
    return lambda *operands: function(*operands) * _SLACK


_exp, _log, _sin, _cos, _atan2 = map(_padded, (iv.exp, iv.log, iv.sin, iv.cos, iv.atan2))


def between(low: Value, high: Value) -> Value:
    return iv.mpf([low.a, high.b])


def hull(x: Value, y: Value) -> Value:
    return None if x is None or y is None else iv.mpf([min(x.a, y.a), max(x.b, y.b)])


def _verdict(surely: bool, possibly: bool) -> Value:
    return TRUE if surely else OPEN if possibly else FALSE


def _equal(x: Value, y: Value) -> Value:
    return _verdict(x.a == y.b and x.b == y.a, x.a <= y.b and y.a <= x.b)


def _truth(x: Value) -> Value:
    return 1 - _equal(x, FALSE)


def _divide(x: Value, y: Value) -> Value:
    return None if 0 in y else x / y


def _power(x: Value, y: Value) -> Value:
    if y.a == y.b and abs(y.a) < 1e6 and y.a == int(y.a):
        return None if y.a < 0 and 0 in x else x ** int(y.a)
    if x.a > 0:
        return _exp(y * _log(x))
    if x.a == 0 and y.a > 0:
        return between(FALSE, _exp(y * _log(x.b)) if x.b > 0 else FALSE)
    return None


def _rising(
    function: Callable[[Value], Value], inside: Callable[[Value], bool] | None = None
) -> Callable[[Value], Value]:
    """An increasing function is enclosed by its values at the two ends."""
    return lambda x: between(function(x.a), function(x.b)) if inside is None or inside(x) else None


def _asin(x: Value) -> Value:
    return _atan2(x, iv.sqrt(1 - x**2))


def _erf(x: Value) -> Value:
    """mpmath.iv has no erf, so a value with 40 digits is widened far beyond its error."""
    with mpmath.workdps(40):
        return iv.mpf(mpmath.erf(mpmath.mpf(x.a))) * _SLACK


def _tan(x: Value) -> Value:
    return _divide(_sin(x), _cos(x))


def _cosh(x: Value) -> Value:
    return _rising(lambda e: (_exp(e) + _exp(-e)) / 2)(abs(x))


def _whole(function: Callable[[Any], Any]) -> Callable[[Value], Value]:
    return _rising(lambda e: iv.mpf(function(mpmath.mpf(e.a))))


RULES: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": _divide,
    "pow": _power,
    "sq": lambda x: x**2,
    "twice": lambda x: x + x,
    "inv": lambda x: _divide(TRUE, x),
    "hypot": lambda x, y: iv.sqrt(x**2 + y**2),
    "sqrt": lambda x: iv.sqrt(x) if x.a >= 0 else None,
    "exp": _exp,
    "expm1": lambda x: _exp(x) - 1,
    "log": lambda x: _log(x) if x.a > 0 else None,
    "log1p": lambda x: _log(1 + x) if (1 + x).a > 0 else None,
    "sin": _sin,
    "cos": _cos,
    "tan": _tan,
    "asin": _rising(_asin, lambda x: abs(x).b <= 1),
    "acos": lambda x: iv.pi / 2 - _rising(_asin)(x) if abs(x).b <= 1 else None,
    "atan": _rising(lambda e: _atan2(e, TRUE)),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": _cosh,
    "tanh": lambda x: 1 - 2 / (_exp(2 * x) + 1),
    "asinh": _rising(lambda e: _log(abs(e) + iv.sqrt(e**2 + 1)) * (-1 if e.a < 0 else 1)),
    "acosh": _rising(lambda e: _log(e + iv.sqrt(e**2 - 1)), lambda x: x.a >= 1),
    "atanh": _rising(lambda e: _log((1 + e) / (1 - e)) / 2, lambda x: abs(x).b < 1),
    "erf": _rising(_erf),
    "sign": _whole(mpmath.sign),
    "floor": _whole(mpmath.floor),
    "ceil": _whole(mpmath.ceil),
    "lt": lambda x, y: _verdict(x.b < y.a, x.a < y.b),
    "le": lambda x, y: _verdict(x.b <= y.a, x.a <= y.b),
    "eq": _equal,
    "ne": lambda x, y: 1 - _equal(x, y),
    "not": lambda x: _equal(x, FALSE),
    "and": lambda x, y: _truth(x) * _truth(y),
    "or": lambda x, y: 1 - _equal(x, FALSE) * _equal(y, FALSE),
}


def apply(operation: str, operands: list[Value]) -> Value:
    if operation == "if_else_zero" and operands[0] is not None:
        truth = _truth(operands[0])
        return FALSE if truth.b == 0 else operands[1] if truth.a == 1 else hull(operands[1], FALSE)
    if operands[0] is None or operands[-1] is None:
        return None
    return RULES[operation](*operands)
