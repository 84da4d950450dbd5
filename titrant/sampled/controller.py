"""A sampled control law, written once in symbols."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
from casadi import SX

from titrant.core.calls import plain_column, plain_scalar
from titrant.core.errors import ModelError
from titrant.core.hooks import Hook
from titrant.core.quantities import (
    Source,
    check_name,
    number,
    per_element,
    whole,
    with_defaults,
)
from titrant.core.symbols import Expression, depends_on, stack
from titrant.sampled.anti_windup import Integral, limited
from titrant.sampled.delay_line import delayed_samples
from titrant.sampled.memory import Memory
from titrant.sampled.operations import (
    Quadratic,
    Root,
    table_values,
)
from titrant.sampled.outputs import Output, read_limits

if TYPE_CHECKING:
    from titrant.codegen.c.step import CompiledStep

MOST_QP_UNKNOWNS = 100
compile_step: Hook[[Controller, str], CompiledStep] = Hook()


class Controller(Memory):
    """A law that runs every `dt`. Its measurements and outputs name those of a model."""

    def output(
        self,
        name: str,
        value: Expression,
        *,
        min: Expression = None,
        max: Expression = None,
        safe: Expression = None,
        integral: SX | None = None,
        manual: bool = False,
        unit: str = "",
        description: str = "",
    ) -> SX:
        """Drive the model's input `name` with `value`, limited to `min`..`max`; return the result.

        After a fault the output is `safe`: by default the value within the limits nearest to zero.
        The three may be expressions of parameters. `unit` and `description` are labels.

        The state `integral` gets anti-windup: its update stops where the output meets a limit.
        With `manual`, the parameters "NAME.manual" (0 or 1) and "NAME.manual_value" let an operator
        take over, and the integral follows, so that the return to automatic makes no bump.
        """
        check_name(name, self._named)
        low, high, fallback = read_limits(name, min, max, safe)
        automatic = demand = plain_scalar(value, f"The output '{name}'")
        by_hand = SX(0)
        if manual:
            by_hand = (
                self.parameter(f"{name}.manual", 0, min=0, max=1, description="1 to take over")
                > 0.5
            )
            text = f"{name} while under manual control"
            demand = ca.if_else(
                by_hand,
                self.parameter(f"{name}.manual_value", 0, unit=unit, description=text),
                demand,
            )
        applied = limited(demand, low, high)
        if integral is not None:
            owner = next((s.name for s in self.states if ca.is_equal(s.symbol, SX(integral))), None)
            if owner is None or owner in self.integrals or not depends_on(automatic, integral):
                raise ModelError(
                    f"The integral of '{name}' must be a state in its law, and of no other output."
                )
            self.integrals[owner] = Integral(automatic, low, high, by_hand, applied)
        labels = str(unit), str(description), Source.of_caller()
        self.outputs.append(Output(name, demand, applied, low, high, fallback, *labels))
        return self._register(name, applied)

    def delay(self, expression: Expression, tau: Expression, history: Expression = None) -> SX:
        """The value of `expression` a time `tau` ago, interpolated between samples.

        `tau` is a number, or a parameter with a max, which sizes the buffer. Before the first
        sample the value is `history`, or by default that of the first sample.
        """
        return delayed_samples(self, expression, tau, history)

    def solve(self, name: str, residual: Callable[[SX], SX], *, min: float, max: float) -> SX:
        """The value `name` between `min` and `max` at which `residual(value)` is zero.

        The residual must change sign over that range, or the step reports SOLVE_FAILED.
        """
        low, high = number(min, f"The min of '{name}'"), number(max, f"The max of '{name}'")
        if low >= high:
            raise ModelError(f"'{name}' needs min below max, not {low:g} and {high:g}.")
        unknown = SX.sym(check_name(name, self._named))
        value = plain_scalar(residual(unknown), f"The residual for '{name}'")
        given = [symbol for symbol in ca.symvar(value) if not ca.is_equal(symbol, unknown)]
        if len(given) == len(ca.symvar(value)):
            raise ModelError(f"The residual for '{name}' does not depend on it.")
        return self._register(name, self.add(Root(stack(given), unknown, value, low, high)))

    def minimise(
        self,
        cost: Callable[[SX], SX],
        size: int,
        *,
        min: Expression = -math.inf,
        max: Expression = math.inf,
        constraints: Callable[[SX], Expression] | None = None,
    ) -> SX:
        """The column x of this `size`, within `min`..`max`, with the least `cost(x)`.

        The cost must be quadratic and strictly convex. Each of `constraints(x)` must be linear,
        and is kept at or below zero; if they cannot all be, the step reports INFEASIBLE.
        """
        x = SX.sym("x", whole(size, "size", 1, MOST_QP_UNKNOWNS))
        rows = plain_column([] if constraints is None else constraints(x), "The constraints")
        limits = (
            plain_column(per_element(given, size, "limit"), "A limit") for given in (min, max)
        )
        return self.add(Quadratic.of(plain_scalar(cost(x), "The cost"), rows, x, *limits))

    def with_parameters(self, values: Mapping[str, Any]) -> Controller:
        """A copy whose parameters and tables have these `values` as defaults, in its C too."""
        twin = copy.copy(self)
        tables = {table.name: table for table in self.tables}
        scalars = {name: value for name, value in values.items() if name not in tables}
        twin.parameters = with_defaults(self.parameters, scalars, "controller parameter")
        twin.tables = [
            replace(table, values=table_values(name, values[name], table.values.shape))
            if name in values
            else table
            for name, table in tables.items()
        ]
        twin._named |= {table.name: table for table in twin.tables}
        return twin

    def compile(self, precision: str = "double") -> CompiledStep:
        """Build the exported C in "double" or "single" `precision`, as a step with a state."""
        return compile_step(self, precision)
