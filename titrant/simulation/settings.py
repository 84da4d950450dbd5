"""Turns the keywords of a run into the one array of numbers that a back end reads."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import sys
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
from casadi import SX

from titrant.codegen.runtime.protocol import Layout, Slot
from titrant.core.errors import ModelError, UnknownNameError, quoted
from titrant.core.evaluator import Evaluator
from titrant.core.quantities import Names, Quantity, number, positive, whole
from titrant.core.symbols import depends_on, stack, symbol_ids, take
from titrant.equations.known import Known
from titrant.equations.system import System
from titrant.equations.unknowns import first_guess
from titrant.simulation.consistent import ConsistentPoint, Starts
from titrant.simulation.result import Labels
from titrant.simulation.signals import Signal, signal_at

RTOL = 1e-6
ATOL = 1e-9
MAX_STEPS = 1_000_000
MOST_VALUES = 500_000_000

Signals = dict[int, Signal]

_RTOL = int(Slot.RTOL)


def mapping(values: Any, keyword: str) -> Mapping[str, Any]:
    if type(values) is not dict and not isinstance(values, Mapping):
        raise ModelError(f"{keyword} maps names to values; it cannot be {type(values).__name__}.")
    return values


def _cells(quantities: list[Quantity], first: int) -> dict[str, tuple[int, float, float]]:
    most = sys.float_info.max
    return {
        q.name: (first + i, max(q.min, -most), min(q.max, most)) for i, q in enumerate(quantities)
    }


def _write_plain(
    settings: array, values: Mapping[str, Any], cells: Mapping[str, tuple[int, float, float]]
) -> list[tuple[str, Any]]:
    """Write the floats that are in range, which is the usual case, and return the other items."""
    others: list[tuple[str, Any]] = []
    for name, value in values.items():
        cell = cells.get(name)
        if cell and not others and isinstance(value, float) and cell[1] <= value <= cell[2]:
            settings[cell[0]] = value
        else:
            others.append((name, value))
    return others


class Settings:
    """The defaults of one model, and the rules for replacing them."""

    def __init__(self, system: System):
        self.system, flat = system, system.flat
        solved = system.solved
        self.size = len(solved)
        self.layout = layout = Layout(system)
        self.defaults = array("d", bytes(8 * layout.end))
        self.defaults[Slot.RTOL], self.defaults[Slot.MAX_STEPS] = RTOL, MAX_STEPS
        self.defaults[Slot.MAX_STEP] = math.inf
        values: list[Any] = [
            *map(first_guess, solved),
            *[ATOL] * self.size,
            *(quantity.value for quantity in [*flat.parameters, *flat.inputs]),
        ]
        self.defaults[layout.y : layout.slopes] = array("d", values)
        self.defaults[layout.delayed : layout.past_inputs] = array("d", [1.0] * len(system.delays))
        self.labels = Labels(
            flat.name,
            system.signal_names,
            [q.unit for q in [*flat.variables, *flat.inputs]],
            list(system.internals),
            len(flat.variables),
        )
        self.rows = 1 + system.recorded.numel()
        self.parameter_place = system.parameter_names, layout.parameters
        self.unknown_names = Names(unknown.name for unknown in flat.unknowns)
        self.column = {
            flat.unknowns.position[u.symbol.element_hash()]: i for i, u in enumerate(solved)
        }
        self.state_indices = {i for i, column in self.column.items() if column < len(system.states)}
        starts = {i: q.value for i, q in enumerate(flat.variables) if q.value is not None}
        formulas = {i: value for i, value in starts.items() if isinstance(value, SX)}
        parameters = set(symbol_ids(flat.p))
        self.computed = [i for i, value in formulas.items() if set(symbol_ids(value)) <= parameters]
        self.starts: Starts = {i: None if i in formulas else value for i, value in starts.items()}
        if self.computed:
            self._compute = Evaluator([flat.p], [stack(starts[i] for i in self.computed)])
        self.is_plain = not self.needs_solving(self.starts) and system.guesses is None
        """Whether the engine can start from the defaults as they are."""
        limited = [i for i, q in enumerate(flat.variables) if math.isfinite(min(-q.min, q.max))]
        dynamics = [system.ode, system.algebraic, take(system.variables, limited)]
        dynamics += [part for delay in system.delays for part in (delay.expression, delay.tau)]
        self.reads_time = depends_on(stack(dynamics), flat.time)
        self._stepwise_inputs = system.inputs_tested_for_equality
        self.ranged = [q for q in [*flat.variables, *flat.inputs, *flat.parameters] if q.trusted]
        self._solvers: dict[Any, ConsistentPoint] = {}
        self._last_atol: tuple[Any, array] = ATOL, self.defaults[layout.atol : layout.parameters]
        self._parameter_cells = _cells(flat.parameters, layout.parameters)
        self._input_cells = _cells(flat.inputs, layout.inputs)
        self._last_computed: tuple[Any, Starts] = None, {}

    @functools.cached_property
    def _state_cells(self) -> dict[str, tuple[int, float, float]] | None:
        """None unless the states' start values are all that a start needs."""
        if not self.is_plain or self.system.implicit or self.computed:
            return None
        return {
            name: cell
            for column, state in enumerate(self.system.states)
            if state.is_declared
            for name, cell in _cells([state.variable], self.layout.y + column).items()
        }

    def takes_plain_start(self, settings: array, start: Any) -> bool:
        """Writes a start that only gives floats to states, and says whether it was one."""
        cells = self._state_cells
        if type(start) is not dict or cells is None:
            return False
        return not (start and _write_plain(settings, start, cells))

    def set_parameters(self, settings: array, values: Mapping[str, Any]) -> None:
        names, declared = self.system.parameter_names, self.system.flat.parameters
        for name, value in _write_plain(settings, values, self._parameter_cells):
            for index, share in names.spread(name, value, self._kind("parameter", name)):
                if isinstance(share, Signal):
                    raise ModelError(
                        f"The model's parameter '{name}' is constant through a run. Declare it as "
                        f"an input; a controller's parameter of that name is 'controller.{name}'."
                    )
                settings[self.layout.parameters + index] = declared[index].check(share)

    def set_inputs(self, settings: array, values: Mapping[str, Any], origin: Any = None) -> Signals:
        """Write the constant inputs, and return the others."""
        flat, signals = self.system.flat, {}
        for name, value in _write_plain(settings, mapping(values, "inputs"), self._input_cells):
            for index, share in self.system.input_names.spread(
                name, value, self._kind("input", name)
            ):
                if isinstance(share, Signal):
                    self.check_may_vary(index)
                    for extreme in share.extremes:
                        flat.inputs[index].check(extreme)
                    if index in self._stepwise_inputs and share.pieces[:, 2].any():
                        raise ModelError(
                            f"An event tests '{name}' for equality, which a ramp would pass "
                            "unseen. Use Steps, or < and > in the condition."
                        )
                    is_dated = share.origin is not None
                    signals[index] = share.counted_from(origin, name) if is_dated else share
                elif callable(share) or np.ndim(share):
                    raise ModelError(
                        f"The input '{name}' takes a number, Steps or Ramps. Write any other "
                        "function of time in the model, with Model.time."
                    )
                else:
                    settings[self.layout.inputs + index] = flat.inputs[index].check(share)
        return signals

    def check_may_vary(self, index: int) -> None:
        if index in self.system.flat.unknowns.curved_inputs:
            raise ModelError(
                f"The model needs the second derivative of the input "
                f"'{self.system.flat.inputs[index].name}', which steps and ramps do not have. Keep "
                "it constant, write it as a smooth function of Model.time, or put a lag after it."
            )

    def set_tolerances(self, settings: array, rtol: float, atol: Any) -> None:
        if not 1e-14 <= (relative := rtol if type(rtol) is float else number(rtol, "rtol")) < 1:
            raise ModelError(f"rtol must be at least 1e-14 and below 1, not {rtol:g}.")
        settings[_RTOL], (last, row) = relative, self._last_atol
        first, end = self.layout.atol, self.layout.parameters
        try:
            is_repeated = type(atol) is type(last) and atol == last
        except ValueError:  # An array among the values.
            is_repeated = False
        if is_repeated:
            settings[first:end] = row
            return
        self._set_atol(settings, atol)
        if type(atol) is float or (type(atol) is dict and all(map(np.isscalar, atol.values()))):
            self._last_atol = copy.copy(atol), settings[first:end]

    def _set_atol(self, settings: array, atol: Any) -> None:
        first = self.layout.atol
        if type(atol) is float or not isinstance(atol, Mapping):
            settings[first : first + self.size] = array("d", [positive(atol, "atol")]) * self.size
            return
        for name, value in atol.items():
            for index, share in self.unknown_names.spread(name, value, "variable"):
                checked = positive(share, f"atol for '{name}'")
                for column in self._columns_behind(index):
                    is_solved = index in self.column
                    settings[first + column] = (
                        checked if is_solved else min(checked, settings[first + column])
                    )

    def set_step_limits(self, settings: array, max_step: Any, max_steps: Any) -> None:
        if max_step is not None and max_step != math.inf:
            settings[Slot.MAX_STEP] = positive(max_step, "max_step")
        settings[Slot.MAX_STEPS] = whole(max_steps, "max_steps", 1)

    def start_values(self, settings: array, start: Mapping[str, Any] | None) -> Starts:
        """Every start value by unknown. Those of solved variables are written to `settings`."""
        unknowns, values = self.system.flat.unknowns, dict(self.starts)
        if self.computed:
            values |= self._computed_starts(self.parameters(settings))
        for name, value in mapping(start or {}, "start").items():
            for index, share in self.unknown_names.spread(
                name, value, self._kind("variable", name)
            ):
                if share is None:
                    values.pop(index, None)
                elif unknowns[index].order:
                    values[index] = number(share, f"The start value of '{name}'")
                else:
                    values[index] = unknowns[index].variable.check(share)
        for index, value in values.items():
            if index in self.column and value is not None:
                settings[self.layout.y + self.column[index]] = value
        return values

    def _computed_starts(self, parameters: array) -> Starts:
        key, (last, values) = parameters.tobytes(), self._last_computed
        if key != last:
            unknowns, (computed,) = self.system.flat.unknowns, self._compute(parameters)
            pairs = zip(self.computed, computed.tolist(), strict=True)
            values = {index: unknowns[index].variable.check(value) for index, value in pairs}
            self._last_computed = key, values
        return values

    def improve_guesses(self, settings: array, signals: Signals, time: float) -> None:
        """Gives the implicit variables without a guess values that fit those with one."""
        if self.system.guesses is None:
            return
        layout, first = self.layout, self.layout.y + len(self.system.states)
        known = self.known_at(settings, signals, time).numbers()
        (guesses,) = self.system.cache.get(_guesser)(settings[layout.y : layout.atol], known)
        for cell, unknown, guess in zip(itertools.count(first), self.system.implicit, guesses):
            if settings[cell] == self.defaults[cell] and math.isfinite(guess):
                settings[cell] = np.clip(guess, *unknown.limits)

    def needs_solving(self, values: Starts) -> bool:
        plain = values.keys() == self.state_indices and None not in values.values()
        return not plain or bool(self.system.constraint_sources)

    def solver(self, given: Starts, at_point: bool = False) -> ConsistentPoint:
        key = at_point, frozenset((index, value is None) for index, value in given.items())
        if key not in self._solvers:
            what = "value" if at_point else "start value"
            self._solvers[key] = ConsistentPoint(self.system, given, what, at_point)
        return self._solvers[key]

    def solve_start(self, settings: array, values: Starts, signals: Signals, time: float) -> None:
        layout = self.layout
        self.improve_guesses(settings, signals, time)
        guess = settings[layout.y : layout.atol]
        point = self.solver(values).solve(values, guess, self.known_at(settings, signals, time))
        settings[layout.y : layout.atol] = array("d", point[: self.size])
        settings[layout.delayed : layout.past_inputs] = array("d", point[self.size :])

    def parameters(self, settings: array) -> array:
        return settings[self.layout.parameters : self.layout.inputs]

    def known_at(self, settings: array, signals: Signals, time: float) -> Known:
        layout = self.layout
        inputs = settings[layout.inputs : layout.slopes].tolist()
        slopes = settings[layout.slopes : layout.delayed].tolist()
        for index, signal in signals.items():
            inputs[index], slopes[index] = signal_at(signal, time, inputs[index])
        return Known(
            time=time,
            inputs=inputs,
            slopes=slopes,
            parameters=self.parameters(settings),
            delayed=settings[layout.delayed : layout.past_inputs],
        )

    def new_table(self, times: Any) -> np.ndarray:
        """Room for the results, with the output times in the first row."""
        try:
            count = len(times)
            if count * self.rows > MOST_VALUES:
                raise ModelError(
                    f"{count:,} times of {self.rows - 1:,} signals pass the limit of "
                    f"{MOST_VALUES:,} values in a result. Ask for fewer times."
                )
            if not count or getattr(times, "ndim", 1) != 1 or isinstance(times, str):
                raise ValueError
            table = np.empty((self.rows, count))
            table[0] = times
        except ModelError:
            raise
        except (TypeError, ValueError):
            raise ModelError(
                "t must be a flat list of output times, such as np.linspace(0, 60, 121)."
            ) from None
        return table

    def _columns_behind(self, index: int) -> list[int]:
        """An eliminated variable has no error of its own; its tolerance binds its parts."""
        if index in self.column:
            return [self.column[index]]
        value, y = self.system.values[index], self.system.y
        return [column for column in range(self.size) if depends_on(value, y[column])]

    def _kind(self, wanted: str, name: str) -> str:
        """Says where a name belongs, if it was given under the wrong keyword."""
        system = self.system
        homes = {
            "parameter": (system.parameter_names, "parameters"),
            "input": (system.input_names, "inputs"),
            "variable": (self.unknown_names, "start"),
        }
        if name not in homes[wanted][0]:
            for kind, (names, keyword) in homes.items():
                if name in names:
                    raise UnknownNameError(
                        f"{quoted([name])} is not among the {wanted}s but among the {kind}s, so "
                        f"it is set with {keyword}=."
                    )
        return wanted


def _guesser(system: System) -> Evaluator:
    return Evaluator([system.y, system.flat.known], [system.guesses])


def check_times(times: np.ndarray) -> None:
    if math.isfinite(times[0]) and math.isfinite(times[-1]) and (times[1:] > times[:-1]).all():
        return
    if not np.isfinite(times).all():
        raise ModelError("The output times must be finite.")
    if (backwards := np.flatnonzero(np.diff(times) <= 0)).size:
        earlier, later = times[backwards[0] : backwards[0] + 2]
        raise ModelError(f"The output times must increase, but {later:g} follows {earlier:g}.")


def settings_of(system: System) -> Settings:
    return system.cache.get(Settings)
