"""A sampled control law, written once in symbols."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from casadi import SX

from titrant.equations.errors import ModelError, suggestion
from titrant.equations.integrators import Integral, limited
from titrant.equations.operations import (
    MOST_TABLE_ENTRIES,
    Lookup,
    Operation,
    Quadratic,
    Root,
    Table,
    table_values,
)
from titrant.equations.pickling import Symbolic
from titrant.equations.quantities import (
    Quantity,
    Source,
    check_name,
    handle,
    limit,
    number,
    per_element,
    positive,
    whole,
    with_defaults,
)
from titrant.equations.symbols import Expression, as_column, as_scalar, depends_on, elements, stack

if TYPE_CHECKING:
    from titrant.codegen.step import CompiledStep

MOST_ELEMENTS = 10_000
MOST_QP_UNKNOWNS = 100


class Status(IntEnum):
    """What a control step reports. With any but OK, outputs are safe and states unchanged."""

    OK = 0
    MEASUREMENT_NOT_FINITE = 1
    MEASUREMENT_OUT_OF_RANGE = 2
    PARAMETER_OUT_OF_RANGE = 3
    RESULT_NOT_FINITE = 4
    SOLVE_FAILED = 5
    INFEASIBLE = 6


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


class Controller(Symbolic):
    """A law that runs every `dt`. Its measurements and outputs name those of a model."""

    def __init__(self, name: str, dt: float, description: str = ""):
        self.name = check_name(name)
        self._dt = positive(dt, "The sample time dt")
        self.description = str(description)
        self.measurements: list[Quantity] = []
        self.parameters: list[Quantity] = []
        self.states: list[Quantity] = []
        self.tables: list[Table] = []
        self.outputs: list[Output] = []
        self.updates: dict[str, SX] = {}
        self.integrals: dict[str, Integral] = {}
        self.stores: list[tuple[Table, SX, SX]] = []
        self.operations: list[Operation] = []
        self.labels: dict[str, SX] = {}
        self._named: dict[str, Any] = {}
        self._sample: SX | None = None
        self._cache = {}

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._dt

    @property
    def sample(self) -> SX:
        """The number of successful steps before this one."""
        if self._sample is None:
            self._sample = self.state(self._unused("sample"), description="steps taken")
            self.update(self._sample, self._sample + 1)
        return self._sample

    @property
    def time(self) -> SX:
        """The time since the first sample."""
        return self.sample * self.dt

    def measurement(
        self,
        name: str,
        *,
        min: float | None = None,
        max: float | None = None,
        unit: str = "",
        description: str = "",
    ) -> SX:
        """Read the model's variable or input `name`. A reading outside `min`..`max` is a fault.

        Asking again for the same name gives the same symbol. `unit` and `description` are labels.
        """
        if min is None and max is None and any(m.name == name for m in self.measurements):
            return self[name]
        return self._declare(self.measurements, name, 0.0, min, max, unit, description)

    def parameter(
        self,
        name: str,
        value: Expression,
        *,
        min: float | None = None,
        max: float | None = None,
        unit: str = "",
        description: str = "",
        standing: str = "",
        size: int | None = None,
    ) -> SX:
        """Declare the setting `name`, or a column of `size`, whose `value` is tunable.

        It must stay within `min`..`max`. `unit`, `description` and `standing` are labels.
        """
        return self._declare(
            self.parameters, name, value, min, max, unit, description, size, standing
        )

    def state(
        self,
        name: str,
        start: Expression = 0.0,
        *,
        unit: str = "",
        description: str = "",
        size: int | None = None,
    ) -> SX:
        """Declare `name`, a value or a column of `size` that is kept between samples.

        It begins at `start`, and needs an `update`. `unit` and `description` are labels.
        """
        return self._declare(self.states, name, start, None, None, unit, description, size)

    def update(self, state: SX, value: Expression) -> None:
        """Give `state` this `value` for the next sample. All updates happen together."""
        states = {quantity.symbol.element_hash(): quantity.name for quantity in self.states}
        targets = elements(as_column(state, "The state to update"))
        values = per_element(as_column(value, "An update"), len(targets), str(state)[:40])
        for target, new in zip(targets, values, strict=True):
            name = states.get(target.element_hash())
            if name is None or name in self.updates:
                fault = "is updated twice" if name else f"is not a state of '{self.name}'"
                raise ModelError(f"'{target}' {fault}, in {Source.of_caller()}")
            self.updates[name] = new
        self._cache = {}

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
        low, high = (
            None
            if bound is None or (isinstance(bound, float) and bound == none)
            else as_scalar(bound, f"A limit of '{name}'")
            for bound, none in ((min, -math.inf), (max, math.inf))
        )
        automatic = demand = as_scalar(value, f"The output '{name}'")
        fallback = as_scalar(0 if safe is None else safe, f"The safe value of '{name}'")
        if low is not None and high is not None and (high < low).is_one():
            raise ModelError(f"The output '{name}' has min={low} above max={high}.")
        if safe is not None and fallback.is_constant():
            number(fallback, f"The safe value of '{name}'")
            if (limited(fallback, low, high) != fallback).is_one():
                raise ModelError(f"The safe value of '{name}', {fallback}, is outside its limits.")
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
        self.outputs.append(
            Output(name, demand, applied, low, high, limited(fallback, low, high), *labels)
        )
        return self._register(name, applied)

    def let(self, name: str, value: Expression) -> SX:
        """Return `value`, and call it `name` in the exported C."""
        self.labels[check_name(name, self._named)] = as_scalar(value, f"'{name}'")
        return self._register(name, self.labels[name])

    def table(self, name: str, values: Any, *, description: str = "") -> Table:
        """Declare `name`: rows of `values` to replace like a parameter, and read by `lookup`.

        `description` is a label.
        """
        return self._add_table(Table(name, table_values(name, values), str(description)))

    def lookup(self, table: Table, row: Expression) -> SX:
        """The `row` of `table`, as a column. The index is rounded down and kept in range."""
        if table not in self.tables:
            raise ModelError(f"lookup takes a table of '{self.name}', in {Source.of_caller()}")
        results = SX.sym(table.name, table.values.shape[1])
        return self.add(Lookup(as_scalar(row, "A row index"), results, table))

    def delay(self, expression: Expression, tau: Expression, history: Expression = None) -> SX:
        """The value of `expression` a time `tau` ago, interpolated between samples.

        `tau` is a number, or a parameter with a max, which sizes the buffer. Before the first
        sample the value is `history`, or by default that of the first sample.
        """
        now = as_column(expression, "The delayed expression")
        longest = tau
        if isinstance(tau, SX):
            longest = next((p.max for p in self.parameters if ca.is_equal(p.symbol, tau)), None)
            if longest is None or longest == math.inf:
                raise ModelError(
                    "A controller's delay is a number, or a parameter with a max, so that its "
                    f"buffer has a fixed size: {Source.of_caller()}"
                )
        length = math.ceil(positive(longest, "A delay", or_zero=True) / self.dt) + 1
        whole(length * now.numel(), "The number of entries in a delay", 1, MOST_TABLE_ENTRIES)
        name = self._unused("history")
        past = Table(name, np.zeros((length, now.numel())), "ring of past values", tunable=False)
        self._add_table(past)
        slot = self.state(self._unused(f"{name}_slot"), description="where the ring is written")
        filled = self.state(self._unused(f"{name}_filled"), description="entries in the ring")
        self.update(slot, ca.if_else(slot + 1 < length, slot + 1, 0))
        self.update(filled, ca.fmin(filled + 1, length))
        self.stores.append((past, slot, now))

        def earlier(samples: SX) -> SX:
            back = ca.fmin(samples, filled)
            stored = self.lookup(past, ca.if_else(slot < back, slot - back + length, slot - back))
            value = ca.if_else(back > 0, stored, now)
            return value if history is None else ca.if_else(samples > filled, history, value)

        samples = SX(ca.fmax(tau / self.dt, 0))
        # 0.3 / 0.1 is a little under 3.
        count = ca.floor(samples + 1e-9)
        share = ca.if_else(samples - count > 1e-9, samples - count, 0)
        newer = earlier(count)
        return newer if share.is_zero() else newer + share * (earlier(count + 1) - newer)

    def solve(self, name: str, residual: Callable[[SX], SX], *, min: float, max: float) -> SX:
        """The value `name` between `min` and `max` at which `residual(value)` is zero.

        The residual must change sign over that range, or the step reports SOLVE_FAILED.
        """
        low, high = number(min, f"The min of '{name}'"), number(max, f"The max of '{name}'")
        if low >= high:
            raise ModelError(f"'{name}' needs min below max, not {low:g} and {high:g}.")
        unknown = SX.sym(check_name(name, self._named))
        value = as_scalar(residual(unknown), f"The residual for '{name}'")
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
        rows = as_column([] if constraints is None else constraints(x), "The constraints")
        limits = (as_column(per_element(own, size, "limit"), "A limit") for own in (min, max))
        return self.add(Quadratic.of(as_scalar(cost(x), "The cost"), rows, x, *limits))

    def add(self, operation: Operation) -> SX:
        """Run an `operation` in each step, after those added before, and return its results."""
        self.operations.append(operation)
        self._cache = {}
        return operation.results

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
        from titrant.codegen.step import CompiledStep

        return CompiledStep(self, precision)

    def derived(self, make: Callable[[Controller], Any]) -> Any:
        """`make(self)`, remembered until the controller is edited. :meta private:"""
        if make not in self._cache:
            self._cache[make] = make(self)
        return self._cache[make]

    def __getitem__(self, name: str) -> Any:
        """The symbol, expression or table with this name."""
        if name not in self._named:
            hint = suggestion(name, self._named)
            raise ModelError(f"'{self.name}' has nothing named '{name}'. {hint}")
        return self._named[name]

    def __contains__(self, name: str) -> bool:
        return name in self._named

    def __repr__(self) -> str:
        return f"Controller({self.name!r}, dt={self.dt:g})"

    def _unused(self, stem: str) -> str:
        names = (stem, *(f"{stem}_{n}" for n in range(2, len(self._named) + 3)))
        return next(name for name in names if name not in self._named)

    def _register(self, name: str, item: Any) -> Any:
        self._named[name] = item
        self._cache = {}
        return item

    def _add_table(self, table: Table) -> Table:
        self._register(check_name(table.name, self._named), table)
        self.tables.append(table)
        return table

    def _declare(
        self,
        kind: list[Quantity],
        name: str,
        value: Expression,
        low: float | None,
        high: float | None,
        unit: str,
        description: str,
        size: int | None = None,
        standing: str = "",
    ) -> SX:
        check_name(name, self._named)
        count = 1 if size is None else whole(size, f"The size of '{name}'", 1, MOST_ELEMENTS)
        names = [name] if size is None else [f"{name}[{index}]" for index in range(count)]
        limits = limit(low, -math.inf, name), limit(high, math.inf, name)
        labels, source = (str(unit), str(description), str(standing)), Source.of_caller()
        added = [
            Quantity(
                check_name(element, self._named),
                SX.sym(element),
                source,
                None if kind is self.measurements else number(given, f"The value of '{element}'"),
                None,
                *limits,
                *labels,
            )
            for element, given in zip(names, per_element(value, count, name), strict=True)
        ]
        kind += added
        self._named |= {quantity.name: quantity.symbol for quantity in added}
        self._register(name, handle(added))
        return handle(added)
