"""Ties a controller to a model by names, for one run."""

from __future__ import annotations

import difflib
import sys
from array import array
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from titrant.codegen.runtime.protocol import ActuatorWiring, ScheduleWiring, SensorWiring, Slot
from titrant.core.errors import ModelError, UnknownNameError, suggestion
from titrant.core.quantities import Names, whole
from titrant.equations.system import System
from titrant.sampled.law import Law
from titrant.sampled.status import Status
from titrant.simulation.result import Labels, Result, Samples
from titrant.simulation.sensors import Sensor, lag_name, lagged_name
from titrant.simulation.settings import MOST_VALUES, Settings, Signals, mapping
from titrant.simulation.signals import Signal, values_at

MOST_LOGGED_STATES = 64

_IDEAL = Sensor()
_NO_SCHEDULES = (ScheduleWiring * 0)()


def check_wiring(law: Law, system: System) -> None:
    free = [name for name in system.input_names if name not in {o.name for o in law.outputs}]
    ends = [
        *((q.name, "measures", "variable", system.signal_names) for q in law.measurements),
        *((name, "drives", "input", system.input_names) for name in driving(law, system, free)),
    ]
    for name, verb, kind, names in ends:
        if name not in names.position:
            hint = " An output that only reports has drives=False." * (kind == "input")
            raise UnknownNameError(
                f"The controller '{law.name}' {verb} '{name}', but the model "
                f"'{system.flat.name}' has no such {kind}. {suggestion(name, names)}{hint}"
            )


def driving(law: Law, system: System, free: Sequence[str] = ()) -> list[str]:
    """The outputs that go to the plant. One that feeds another need not, unless it seems to be
    one of the `free` inputs misspelt.
    """
    return [
        output.name
        for output in law.outputs
        if output.drives
        and (
            output.name in system.input_names.position
            or not (output.name in law.internal_outputs or output.name.startswith("estimate."))
            or difflib.get_close_matches(output.name.lower(), [x.lower() for x in free], 1, 0.75)
        )
    ]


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


def _log_labels(law: Law, scheduled: tuple[int, ...] = ()) -> Labels:
    logged: list[Any] = [*law.measurements, *law.outputs, *law.states[:MOST_LOGGED_STATES]]
    logged += [law.parameters[cell] for cell in scheduled]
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
    signals: dict[int, Signal]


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
            end = LoopEnd(self.layout, np.append(law.start_memory, 0.0), span[0], 0, [], {})
            if "clock.start" in law.clock:
                end.memory[law.names.position[law.clock["clock.start"]]] = span[0]
        self.memory, self.origin, self.earlier = end.memory.copy(), end.origin, end.taken
        self.signals = dict(end.signals)
        """By its place in the memory, the schedule of each parameter that has one."""
        self.schedules = _NO_SCHEDULES
        self._series: list[np.ndarray] = []
        self.logged_states = law.states[:MOST_LOGGED_STATES]
        columns = len(law.cache.get(_log_labels).names)
        margin = 4 * sys.float_info.epsilon * float(max(map(abs, span)))
        # Readings for samples after the end are taken too, in case the run is continued.
        ahead = max((sensor.dead_time for sensor in sensors.values()), default=0.0)
        ahead += law.dt * bool(law.between_samples)
        count = (span[1] + ahead - self.origin + margin) / law.dt + 1 - self.earlier
        count = max(count, 0, *map(len, end.pending))
        if count * (columns + 1) > MOST_VALUES or law.dt < 16 * margin:
            raise ModelError(
                f"With dt = {law.dt:g} this run has {count:.3g} samples, and its log would pass "
                f"the limit of {MOST_VALUES:,} values or the resolution of the clock."
            )
        self.timed_log = np.zeros((int(count), 1 + columns))
        self.log = self.timed_log[:, 1:]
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
            if sensor is not _IDEAL:
                taken = range(self.earlier, self.earlier + len(self.log))
                self.log[:, column] = sensor.offsets(name, seed, self.origin, law.dt, taken)
            pending = end.pending[column] if end.pending else ()
            self.log[: len(pending), column] = pending
            self.sensors[column] = SensorWiring(
                source=source,
                dead_time=sensor.dead_time + law.dt / 2 * (name in law.between_samples),
                resolution=sensor.resolution,
                lag_state=state,
                lag_source=signals[name],
                captured=len(pending),
            )
        self.driven = driving(law, system)
        for column, output in enumerate(law.outputs):
            self.actuators[column].input = -1
            if output.name in self.driven:
                index = system.input_names.position[output.name]
                defaults.check_may_vary(index)
                q = system.flat.inputs[index]
                self.actuators[column] = ActuatorWiring(input=index, min=q.min, max=q.max)

    def set_parameters(self, values: Mapping[str, Any], origin: Any) -> None:
        """Numbers, tables, and signals whose dates count from `origin`."""
        law, plain = self.law, {}
        for name, value in values.items():
            if name not in law.names:
                plain[name] = value
                continue
            for cell, share in law.names.spread(name, value, "controller parameter"):
                quantity = law.parameters[cell]
                if isinstance(share, Signal):
                    list(map(quantity.check, share.extremes))
                    is_dated = share.origin is not None
                    self.signals[cell] = share.counted_from(origin, name) if is_dated else share
                else:
                    self.signals.pop(cell, None)
                    plain[quantity.name] = share
        law.assign(self.memory, plain)

    def wire_schedules(self, defaults: Settings, settings: array, inputs: Signals) -> None:
        """To be called last. The schedule of a measured input can be previewed too."""
        law, system, wired = self.law, defaults.system, []
        sources = {law.parameters[c].name: (c, x, self.memory[c]) for c, x in self.signals.items()}
        for quantity in law.measurements:
            index = system.input_names.position.get(quantity.name)
            if quantity.name in law.previews and index in inputs:
                default = settings[defaults.layout.inputs + index]
                sources[quantity.name] = -1, inputs[index], default
        for name, (cell, signal, default) in sources.items():
            coming = law.names.find(law.previews[name], "preview") if name in law.previews else []
            times = self.sample_times(len(self.log) + len(coming))
            self._series.append(values_at(signal, times, default))
            address = self._series[-1].ctypes.data
            wired.append(ScheduleWiring(address, cell, min(coming, default=0), len(coming)))
        self.schedules = (ScheduleWiring * len(wired))(*wired) if wired else _NO_SCHEDULES
        self.first_memory = self.memory.copy()

    def follow_schedules(self, memory: np.ndarray, sample: int) -> None:
        """Does for this `sample` what the engine does."""
        for wiring, values in zip(self.schedules, self._series, strict=True):
            if wiring.cell >= 0:
                memory[wiring.cell] = values[sample]
            coming = values[sample + 1 : sample + 1 + wiring.ahead]
            memory[wiring.preview : wiring.preview + wiring.ahead] = coming - values[sample]

    def sample_times(self, count: int) -> np.ndarray:
        return self.origin + np.arange(self.earlier, self.earlier + count) * self.law.dt

    def end(self, count: int) -> LoopEnd:
        pending = [self.log[count : s.captured, m].copy() for m, s in enumerate(self.sensors)]
        memory = self.memory.copy() if len(self.schedules) else self.memory
        for wiring in self.schedules:
            memory[wiring.preview : wiring.preview + wiring.ahead] = 0
        taken = self.earlier + count
        return LoopEnd(self.layout, memory, self.origin, taken, pending, self.signals)

    def samples(self, count: int) -> Samples:
        law, cells, table = self.law, tuple(self.signals), self.timed_log[:count].T
        if cells:
            scheduled = [values[:count] for values in self._series[: len(cells)]]
            table = np.vstack([table[:-1], *scheduled, table[-1]])
        samples = Samples(law.cache.get(_log_labels, cells), table)
        first = self.first_memory[: len(law.parameters)].tolist()
        samples.parameters = dict(zip(law.names, first, strict=False))
        samples.scheduled = [law.parameters[cell].name for cell in cells]
        samples._first_memory = self.first_memory
        return samples

    def warnings(self, settings: array, samples: Samples) -> list[str]:
        found = []
        if settings[Slot.CLIPPED]:
            name = self.law.outputs[int(settings[Slot.CLIPPED]) - 1].name
            found.append(
                f"The controller '{self.law.name}' drove '{name}' past the model's limits for it, "
                "and was cut off there. Give the output a min and max, so that the law knows."
            )
        if not settings[Slot.HAS_STATUS]:
            return found
        status = samples.status
        what = "safe or held" if any(output.holds for output in self.law.outputs) else "safe"
        is_warning = status >= Status.NOT_CONVERGED
        for verb, chosen in ((f"gave its {what} output", ~is_warning), ("warned", is_warning)):
            if (times := np.flatnonzero(chosen & (status > 0))).size:
                found.append(
                    f"The controller '{self.law.name}' {verb} at {times.size} samples, first at "
                    f"t = {samples.t[times[0]]:g} with {Status(status[times[0]]).name}. See "
                    "samples.status in the result."
                )
        return found
