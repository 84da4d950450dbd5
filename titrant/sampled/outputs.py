"""A controller's outputs, with their limits and safe values."""

from __future__ import annotations

import math
from dataclasses import dataclass

from casadi import SX

from titrant.core.calls import plain_scalar
from titrant.core.errors import ModelError
from titrant.core.quantities import Source, number
from titrant.core.symbols import Expression
from titrant.sampled.anti_windup import limited


@dataclass(frozen=True, eq=False)
class Output:
    name: str
    demand: SX
    """The law's value before the limits."""
    value: SX
    min: SX | None
    max: SX | None
    safe: SX
    unit: str
    description: str
    source: Source


def read_limits(
    name: str, least: Expression, greatest: Expression, safe: Expression
) -> tuple[SX | None, SX | None, SX]:
    """The two limits, each None if there is none, and the safe value within them."""
    low, high = (
        None
        if bound is None or (isinstance(bound, float) and bound == none)
        else plain_scalar(bound, f"A limit of '{name}'")
        for bound, none in ((least, -math.inf), (greatest, math.inf))
    )
    fallback = plain_scalar(0 if safe is None else safe, f"The safe value of '{name}'")
    if low is not None and high is not None and (high < low).is_one():
        raise ModelError(f"The output '{name}' has min={low} above max={high}.")
    if safe is not None and fallback.is_constant():
        number(fallback, f"The safe value of '{name}'")
        if (limited(fallback, low, high) != fallback).is_one():
            raise ModelError(f"The safe value of '{name}', {fallback}, is outside its limits.")
    return low, high, limited(fallback, low, high)
