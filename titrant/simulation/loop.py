"""Ties a controller to a model by names, for one run."""

from __future__ import annotations

from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from titrant.codegen.runtime.protocol import ActuatorWiring, SensorWiring, Slot
from titrant.core.errors import ModelError, UnknownNameError, suggestion
from titrant.core.quantities import Names, whole
from titrant.equations.system import System
from titrant.sampled.law import Law
from titrant.sampled.status import Status
from titrant.simulation.result import Labels, Result, Samples
from titrant.simulation.sensors import Sensor, draw_noise, lag_name, lagged_name
from titrant.simulation.settings import MOST_VALUES, Settings, mapping

MOST_LOGGED_STATES = 64

_IDEAL = Sensor()


def check_wiring(law: Law, system: System) -> None:
    ends = [
        *((q.name, "measures", "variable", system.signal_names) for q in law.measurements),
        *((output.name, "drives", "input", system.input_names) for output in law.outputs),
    ]
    for name, verb, kind, names in ends:
        if name not in names.position:
            raise UnknownNameError(
                f"The controller '{law.name}' {verb} '{name}', but the model "
                f"'{system.flat.name}' has no such {kind}. {suggestion(name, names)}"
            )


def lagged_measurements(law: Law | None, sensors: Mapping[str, Sensor]) -> tuple[str, ...]:
    if sensors and law is None:
        raise ModelError("Sensors feed a controller, and this run has none.")
    measured = [quantity.name for quantity in law.measurements] if law else []
    for name, sensor in mapping(sensors, "sensors").items():
        if name not in measured:
            hint = suggestion(name, measured)
            raise UnknownNameError(f"The controller does not measure '{name}'. {hint}")
        if not isinstance(sensor, Sensor):
            raise ModelError(f"The sensor for '{name}' must be a titrant.Sensor.")
    return tuple(name for name in measured if name in sensors and sensors[name].lag > 0)


def split_names(
    values: Mapping[str, Any], plant: Names, controller: Names, keyword: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A name is the plant's if it has one such, and else the controller's. A prefix decides."""
    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    for name, value in mapping(values, keyword).items():
        owner, _, rest = str(name).partition(".")
        if name in plant:
            ours[name] = value
        elif name in controller:
            theirs[name] = value
        elif owner == "plant":
            ours[rest] = value
        elif owner == "controller":
            controller.find(rest, f"entry for {keyword} in the controller")
            theirs[rest] = value
        else:
            raise UnknownNameError(
                f"Neither the model nor the controller takes '{name}' in {keyword}. "
                + suggestion(name, [*plant, *controller])
            )
    return ours, theirs


def _log_labels(law: Law) -> Labels:
    logged: list[Any] = [*law.measurements, *law.outputs, *law.states[:MOST_LOGGED_STATES]]
    names = [signal.name for signal in logged]
    names.append("status" if "status" not in names else "step status")
    return Labels(law.name, Names(names), [*(signal.unit for signal in logged), ""])


def _layout(law: Law) -> tuple[Any, ...]:
    """Two laws with the same layout can take over each other's memory."""
    return law.name, law.dt, law.start_memory.size, *law.names, *law.cache.get(_log_labels).names


class LoopEnd(NamedTuple):
    """Where a closed loop stood when its run ended."""

    layout: tuple[Any, ...]
    memory: np.ndarray
    origin: float
    taken: int
    """Samples, since the origin."""
    pending: list[np.ndarray]
    """For each measurement, the readings that are still in its dead time."""


class ClosedLoop:
    """The controller's memory, the wiring that the engine reads, and the log that it fills."""

    def __init__(
        self,
        law: Law,
        defaults: Settings,
        settings: array,
        sensors: Mapping[str, Sensor],
        seed: int,
        span: tuple[float, float],
        earlier: Result | None = None,
    ):
        system, seed = defaults.system, whole(seed, "seed", 0)
        self.law, self.layout = law, law.cache.get(_layout)
        end = earlier._loop_end if earlier is not None else None
        if end is None or end.layout != self.layout:
            end = LoopEnd(self.layout, np.append(law.start_memory, 0.0), span[0], 0, [])
        self.memory, self.origin, self.earlier = end.memory.copy(), end.origin, end.taken
        self.logged_states = law.states[:MOST_LOGGED_STATES]
        columns = len(law.cache.get(_log_labels).names)
        margin = 4 * np.finfo(float).eps * max(map(abs, span))
        # Readings for samples after the end are taken too, in case the run is continued.
        ahead = max((sensor.dead_time for sensor in sensors.values()), default=0.0)
        count = (span[1] + ahead - self.origin + margin) / law.dt + 1 - self.earlier
        count = max(count, 0, *map(len, end.pending))
        if count * (columns + 1) > MOST_VALUES or law.dt < 16 * margin:
            raise ModelError(
                f"With dt = {law.dt:g} this run has {count:.3g} samples, and its log would pass "
                f"the limit of {MOST_VALUES:,} values or the resolution of the clock."
            )
        self.log = np.zeros((int(count), columns))
        signals = system.signal_names.position
        self.sensors = (SensorWiring * len(law.measurements))()
        self.actuators = (ActuatorWiring * len(law.outputs))()
        for column, quantity in enumerate(law.measurements):
            name, sensor = quantity.name, sensors.get(quantity.name, _IDEAL)
            source, state = signals[name], -1
            if sensor.lag:
                defaults.set_parameters(settings, {lag_name(name): sensor.lag})
                source = signals[lagged_name(name)]
                is_running = earlier is not None and lagged_name(name) in earlier
                state = -1 if is_running else defaults.column[source]
            if sensor.noise:
                noise = draw_noise(name, seed, self.earlier + len(self.log))[self.earlier :]
                self.log[:, column] = sensor.noise * noise
            if errors := sensor.errors[self.earlier : self.earlier + len(self.log)]:
                self.log[: len(errors), column] += errors
            pending = end.pending[column] if end.pending else ()
            self.log[: len(pending), column] = pending
            self.sensors[column] = SensorWiring(
                source=source,
                dead_time=sensor.dead_time,
                lag_state=state,
                lag_source=signals[name],
                captured=len(pending),
            )
        for column, output in enumerate(law.outputs):
            index = system.input_names.position[output.name]
            defaults.check_may_vary(index)
            driven = system.flat.inputs[index]
            self.actuators[column] = ActuatorWiring(input=index, min=driven.min, max=driven.max)

    def sample_times(self, count: int) -> np.ndarray:
        return self.origin + np.arange(self.earlier, self.earlier + count) * self.law.dt

    def end(self, count: int) -> LoopEnd:
        pending = [self.log[count : s.captured, m].copy() for m, s in enumerate(self.sensors)]
        return LoopEnd(self.layout, self.memory, self.origin, self.earlier + count, pending)

    def samples(self, count: int) -> Samples:
        table = np.empty((1 + self.log.shape[1], count))
        table[0] = self.sample_times(count)
        table[1:] = self.log[:count].T
        samples = Samples(self.law.cache.get(_log_labels), table)
        samples.parameters = {
            q.name: float(x) for q, x in zip(self.law.parameters, self.memory, strict=False)
        }
        return samples

    def warnings(self, settings: array, samples: Samples) -> list[str]:
        found = []
        if settings[Slot.CLIPPED]:
            name = self.law.outputs[int(settings[Slot.CLIPPED]) - 1].name
            found.append(
                f"The controller '{self.law.name}' drove '{name}' past the model's limits for it, "
                "and was cut off there. Give the output a min and max, so that the law knows."
            )
        if (faults := np.flatnonzero(samples.status)).size:
            found.append(
                f"The controller '{self.law.name}' gave its safe output at {faults.size} samples, "
                f"first at t = {samples.t[faults[0]]:g} with "
                f"{Status(samples.status[faults[0]]).name}. See samples.status in the result."
            )
        return found
