"""Rewrites kinks and jumps so that the engine can hold each on one branch during a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
from casadi import SX

from titrant.core.symbols import elements, stack
from titrant.core.tape import Tape, apply_symbolic

NONSMOOTH = frozenset(
    {"lt", "le", "fmin", "fmax", "fabs", "sign", "floor", "ceil", "fmod", "remainder", "copysign"}
)

Decide = Callable[[SX, Callable[[SX], SX]], SX]
"""Chooses what stands for a piecewise constant value. The second argument maps that choice to
a distance which is zero where the value changes."""


@dataclass(frozen=True, eq=False)
class Switch:
    mode: SX
    value: SX
    distance: SX


def hold_switches(
    expressions: Sequence[SX], moving: SX, fixed: SX, held: SX
) -> tuple[list[SX], list[Switch]]:
    """Give every switch on a `moving` symbol a mode, which replaces it while `held` is true."""
    switches: list[Switch] = []

    def decide(value: SX, distance: Callable[[SX], SX]) -> SX:
        mode = SX.sym("mode")
        used = ca.if_else(held, mode, value)
        switches.append(Switch(mode, value, distance(used)))
        return used

    return _rewrite(expressions, moving, fixed, decide), switches


def as_branches(expression: SX) -> SX:
    """The same values, with fmin, fmax and the like written as if_else.

    CasADi then differentiates only the branch taken, so sqrt(fmax(x, 0)) has slope 0 at x = -3.
    """
    symbols = stack(ca.symvar(expression))
    return _rewrite([expression], symbols, SX(0, 1), lambda value, _: value)[0]


def _rewrite(expressions: Sequence[SX], moving: SX, fixed: SX, decide: Decide) -> list[SX]:
    tape = Tape([moving, fixed], expressions)
    moves = tape.influenced(lambda argument, _: argument == 0)
    switching = [
        flag and node[0] in NONSMOOTH for node, flag in zip(tape.nodes, moves, strict=True)
    ]
    if not any(switching):
        return list(expressions)
    flags = iter(flag for flag, operands in zip(switching, tape.operands, strict=True) if operands)

    def apply(operation: str, *operands: SX) -> SX:
        if next(flags):
            return _branched(operation, operands[0], operands[-1], decide)
        return apply_symbolic(operation, *operands)

    values = tape.evaluate([elements(moving), elements(fixed)], SX, apply)
    return [stack(values[node] for node in output) for output in tape.outputs]


def _branched(operation: str, a: SX, b: SX, decide: Decide) -> SX:
    def less(left: SX, right: SX) -> SX:
        return decide(left < right, lambda _: left - right)

    def floor(value: SX) -> SX:
        # A parabola through both ends of the current step, so that either crossing is a root.
        return decide(ca.floor(value), lambda mode: (value - mode) * (mode + 1 - value))

    def magnitude(value: SX) -> SX:
        return ca.if_else(less(value, SX(0)), -value, value)

    match operation:
        case "lt":
            return less(a, b)
        case "le":
            return decide(a <= b, lambda _: a - b)
        case "fmin":
            return ca.if_else(less(b, a), b, a)
        case "fmax":
            return ca.if_else(less(b, a), a, b)
        case "fabs":
            return magnitude(a)
        case "sign":
            return decide(ca.sign(a), lambda _: a)
        case "floor":
            return floor(a)
        case "ceil":
            return -floor(-a)
        case "fmod":
            return a - b * ca.if_else(less(a / b, SX(0)), -floor(-a / b), floor(a / b))
        case "remainder":
            return a - b * floor(a / b + 0.5)
    size = magnitude(a)
    return ca.if_else(less(b, SX(0)), -size, size)
