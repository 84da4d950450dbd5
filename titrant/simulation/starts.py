"""A run's start from an operating point, or from where another run ended."""

from __future__ import annotations

from array import array
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from titrant.codegen.runtime.protocol import Slot
from titrant.core.errors import ModelError, quoted
from titrant.equations.system import System
from titrant.simulation.consistent import Starts
from titrant.simulation.result import Result
from titrant.simulation.settings import Settings, Signals, mapping


class SteadyState(dict[str, float]):
    """Every variable and input, by name, at a point where nothing moves."""


def take_inputs(
    defaults: Settings, settings: array, start: Mapping[str, Any], controller_states: Container[str]
) -> Mapping[str, Any]:
    """Makes the inputs in `start` the run's defaults, and returns the rest."""
    names = defaults.system.input_names
    inputs = {
        name: value
        for name, value in mapping(start, "start").items()
        if name in names and name not in controller_states
    }
    if not inputs and not isinstance(start, SteadyState):
        return start
    if defaults.set_inputs(settings, inputs):
        raise ModelError(f"In start, {quoted(inputs)} must be numbers. Signals go in inputs=.")
    if defaults.system.delays or defaults.system.uses_slopes:
        layout = defaults.layout
        settings[Slot.HAS_PAST] = 1
        for index, name in enumerate(names):
            given = settings[layout.inputs + index] if name in inputs else np.nan
            settings[layout.past_inputs + index] = given
    rest = {name: value for name, value in start.items() if name not in inputs}
    return _states_of_point(defaults, settings, rest, isinstance(start, SteadyState))


def _states_of_point(
    defaults: Settings, settings: array, point: dict[str, Any], is_steady: bool
) -> dict[str, Any]:
    """A whole point fits only its inputs and parameters, so the other variables are guesses."""
    system = defaults.system
    if any(state.is_declared and state.name not in point for state in system.states):
        return point
    states = {state.name for state in system.states}
    for column, unknown in enumerate(system.solved):
        if unknown.name not in states and point.get(unknown.name) is not None:
            settings[defaults.layout.y + column] = unknown.variable.check(point[unknown.name])
    at_rest = {state.name: 0.0 for state in system.states if state.order and is_steady}
    others = dict.fromkeys(name for name in system.variable_names if name not in states)
    return at_rest | point | others


def memory_key(system: System) -> tuple[Any, ...]:
    """Two systems with the same key can take each other's snapshots."""
    events = tuple(event.name for event in system.events)
    return tuple(system.input_names), events, len(system.levels), len(system.delays)


def last_values(earlier: Result, defaults: Settings, settings: array, time: float) -> Starts:
    """Writes the parameters, inputs and last point of the `earlier` run, and returns the states."""
    system, layout = defaults.system, defaults.layout
    if not earlier.t.size or abs(time - earlier.t[-1]) > 1e-14 * abs(time):
        ending = f"t = {earlier.t[-1]:.12g}" if earlier.t.size else "no time"
        raise ModelError(
            f"The run to continue ends at {ending}, so the output times must begin there, not at "
            f"{time:.12g}. To start from its last values at another time, use start=result.final."
        )
    ours = {n: x for n, x in earlier.parameters.items() if n in system.parameter_names}
    defaults.set_parameters(settings, ours)
    for index, name in enumerate(system.input_names):
        if name in earlier:
            settings[layout.inputs + index] = earlier[name][-1]
    last = earlier.final | earlier.final_internals()
    if not any(name in last for name in system.variable_names):
        raise ModelError(f"The run to continue has no variable of '{system.flat.name}'.")
    declared = defaults.start_values(settings, None)
    starts: Starts = {}
    for index, column in defaults.column.items():
        name = system.solved[column].name
        if name in last:
            settings[layout.y + column] = last[name]
        if index in defaults.state_indices and (name in last or index in declared):
            starts[index] = last.get(name, declared.get(index))
    return starts


def snapshot_for(earlier: Result, system: System) -> np.ndarray | None:
    if not system.has_memory:
        return None
    key, snapshot = earlier._snapshot
    if key != memory_key(system):
        raise ModelError(
            f"'{system.flat.name}' has events, delays or jumps inside der, so it continues only a "
            "finished run of itself on the c back end. To start from the last values alone, use "
            "start=result.final."
        )
    return snapshot


def signals_carried(earlier: Result, system: System, replaced: Container[str]) -> Signals:
    """The signals of the `earlier` run go on, for the inputs that are not `replaced`."""
    return {
        system.input_names.position[name]: signal
        for name, signal in earlier.input_signals().items()
        if name in system.input_names.position
        and name not in replaced
        and name.rpartition("[")[0] not in replaced
    }
