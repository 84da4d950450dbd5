"""Refuses an expression that holds a foreign symbol, or NaN."""

from __future__ import annotations

import math

import casadi as ca
from casadi import SX

from titrant.core.errors import ModelError, quoted
from titrant.core.quantities import Source
from titrant.core.symbols import stack


def check_symbols(expression: SX, allowed: set[int], reason: str, source: Source | str) -> None:
    strangers = [str(s) for s in ca.symvar(expression) if s.element_hash() not in allowed]
    if strangers:
        raise ModelError(f"{quoted(strangers)} is {reason}, in {source}")
    if holds_nan(expression):
        raise ModelError(
            "An expression holds NaN. The functions in `math` give NaN for a symbol; use "
            f"casadi.exp, casadi.sqrt and so on, in {source}"
        )


def holds_nan(expression: SX) -> bool:
    function = ca.Function("check", [stack(ca.symvar(expression))], [expression])
    return any(
        function.instruction_id(step) == ca.OP_CONST
        and math.isnan(function.instruction_constant(step))
        for step in range(function.n_instructions())
    )
