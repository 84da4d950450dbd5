"""A finished controller, checked and laid out as one flat block of memory."""

from __future__ import annotations

from collections.abc import Mapping, MutableSequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from titrant.core.cache import Cache
from titrant.core.checks import check_symbols
from titrant.core.errors import ModelError, quoted
from titrant.core.quantities import Names, Quantity
from titrant.core.symbols import stack, symbol_ids
from titrant.core.tape import Tape
from titrant.sampled.controller import Controller
from titrant.sampled.operations import table_values


class StepTape(NamedTuple):
    """A step from the measurements, the memory and the operations' results, and its nodes."""

    tape: Tape
    labels: list[int]
    demands: list[int]
    outputs: list[int]
    updates: list[int]
    stores: list[list[int]]
    """For each, the row and then its values."""
    arguments: list[list[int]]
    """Of each operation."""


class Law:
    """A snapshot of a controller. Its memory is the parameters, the states, then the tables."""

    def __init__(self, controller: Controller):
        self.name, self.dt = controller.name, controller.dt
        self.description = controller.description
        self.measurements = list(controller.measurements)
        self.parameters = list(controller.parameters)
        self.states = list(controller.states)
        self.tables = list(controller.tables)
        self.outputs = list(controller.outputs)
        self.stores = list(controller.stores)
        self.operations = list(controller.operations)
        self.labels = dict(controller.labels)
        if not self.outputs:
            raise ModelError(f"The controller '{self.name}' has no output.")
        if idle := [state for state in self.states if state.name not in controller.updates]:
            raise ModelError(
                f"The state {quoted(state.name for state in idle)} of '{self.name}' is never "
                f"updated. Call update for it, or make it a parameter: {idle[0].source}"
            )
        updates, integrals = controller.updates, controller.integrals
        self.updates = stack(
            integrals[s.name].guarded(s.symbol, updates[s.name])
            if s.name in integrals
            else updates[s.name]
            for s in self.states
        )
        self._flag_extrapolation()
        self.scalars = [*self.parameters, *self.states]
        self.measured = stack(quantity.symbol for quantity in self.measurements)
        self.remembered = stack(quantity.symbol for quantity in self.scalars)
        self.results = stack(operation.results for operation in self.operations)
        self.names = Names(quantity.name for quantity in self.scalars)
        starts = np.cumsum([len(self.scalars), *(table.values.size for table in self.tables)])
        self.table_spans = {
            table.name: slice(int(starts[i]), int(starts[i + 1]))
            for i, table in enumerate(self.tables)
        }
        self.start_memory = np.concatenate(
            [
                [quantity.value for quantity in self.scalars],
                *(t.values.ravel() for t in self.tables),
            ]
        )
        self.settings = Names(
            [*(p.name for p in self.parameters), *(t.name for t in self.tables if t.tunable)]
        )
        self.state_names = Names(state.name for state in self.states)
        self.cache = Cache(self)
        self._check_symbols()

    def step_tape(self) -> StepTape:
        """Both the exported C and the proof of a loop are made from this."""
        groups = [
            stack(self.labels.values()),
            stack(output.demand for output in self.outputs),
            stack(output.value for output in self.outputs),
            self.updates,
            *(stack([row, values]) for _, row, values in self.stores),
            *(operation.arguments for operation in self.operations),
        ]
        tape = Tape([self.measured, self.remembered, self.results], groups)
        labels, demands, outputs, updates, *rest = tape.outputs
        count = len(self.stores)
        return StepTape(tape, labels, demands, outputs, updates, rest[:count], rest[count:])

    def assign(
        self, memory: MutableSequence[float] | np.ndarray, values: Mapping[str, Any]
    ) -> None:
        """Write parameters, states or tables by name. Nothing is written if one is refused."""
        checked: list[tuple[int | slice, Any]] = []
        for name, value in values.items():
            table = next((table for table in self.tables if table.name == name), None)
            if table is not None:
                rows = table_values(name, value, table.values.shape)
                checked.append((self.table_spans[name], rows.ravel()))
                continue
            for position, share in self.names.spread(name, value, "controller parameter or state"):
                checked.append((position, self.scalars[position].check(share)))
        for place, new in checked:
            memory[place] = new

    def _flag_extrapolation(self) -> None:
        """A law with a fitted curve goes on outside the curve's data, and says so in a state."""
        self.ranged = [q for q in [*self.measurements, *self.parameters] if q.trusted]
        outside = [
            ca.logic_or(q.symbol < span.low, q.symbol > span.high)
            for q in self.ranged
            for span in q.trusted
        ]
        if outside:
            name, text = (
                "extrapolating",
                "1 if the last step used a fitted curve outside its measured range",
            )
            while any(q.name == name for q in [*self.measurements, *self.parameters, *self.states]):
                name += "_"
            self.states.append(
                Quantity(name, ca.SX.sym(name), self.ranged[0].source, 0.0, description=text)
            )
            self.updates = stack([self.updates, ca.mmax(stack(outside))])

    def _check_symbols(self) -> None:
        ours = set(symbol_ids(stack([self.measured, self.remembered, self.results])))
        tunable = {quantity.symbol.element_hash() for quantity in self.parameters}
        foreign = (
            f"not part of the controller '{self.name}' (read a model's variable with measurement, "
            "and give the controller parameters of its own)"
        )
        for output in self.outputs:
            check_symbols(output.demand, ours, foreign, output.source)
            limits = stack(b for b in (output.min, output.max, output.safe) if b is not None)
            reason = "not allowed in a limit or a safe value, which take parameters only"
            check_symbols(limits, tunable, reason, output.source)
        if not set(symbol_ids(self.updates)) <= ours:
            for row, state in enumerate(self.states):
                check_symbols(self.updates[row], ours, foreign, f"the update of '{state.name}'")
        rest = [
            self.updates,
            *self.labels.values(),
            *(operation.arguments for operation in self.operations),
        ]
        check_symbols(stack(rest), ours, foreign, f"the controller '{self.name}'")
