"""`Simulator` builds once and runs often; `simulate` does both in one call."""

from __future__ import annotations

import copy
import threading
import warnings
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from titrant.codegen.build.compiler import NoCompilerError, find_compiler
from titrant.codegen.c.step import law_functions
from titrant.codegen.runtime.protocol import Outcome, Slot
from titrant.core.errors import ModelError, SimulationError, TitrantWarning
from titrant.core.pickling import Symbolic
from titrant.core.quantities import untrusted
from titrant.equations.model import Model
from titrant.equations.system import System
from titrant.sampled.controller import Controller
from titrant.sampled.law import Law
from titrant.simulation.backends.compiled import CompiledBackend
from titrant.simulation.backends.idas import IdasBackend
from titrant.simulation.consistent import Starts
from titrant.simulation.diagnosis import Failure
from titrant.simulation.loop import ClosedLoop, check_wiring, lagged_measurements, split_names
from titrant.simulation.result import Result
from titrant.simulation.sensors import Sensor, with_lags
from titrant.simulation.settings import (
    ATOL,
    MAX_STEPS,
    RTOL,
    Settings,
    Signals,
    check_times,
    mapping,
    settings_of,
)

Values = Mapping[str, Any] | None
Backend = CompiledBackend | IdasBackend

_BACKENDS: dict[str, Callable[[System], Backend]] = {"c": CompiledBackend, "idas": IdasBackend}

# Where equations read the time, a forcing could come and go within one long step.
FEWEST_STEPS_WITH_TIME = 100

# CasADi is not safe in several threads at once. The compiled engine is.
SYMBOLS_LOCK = threading.RLock()


@dataclass(slots=True)
class Job:
    """One run, checked and ready for a back end."""

    backend: Backend
    settings: array
    table: np.ndarray
    signals: Signals | None
    loop: ClosedLoop | None
    starts: Starts | None


class Simulator(Symbolic):
    """A `model`, and optionally a `controller` with its `sensors`, built for many runs.

    `backend` is "c" or "idas". Later edits to the model or the controller do not affect it.
    """

    def __init__(
        self,
        model: Model,
        *,
        controller: Controller | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        backend: str = "c",
    ):
        if not isinstance(model, Model):
            raise ModelError(f"The model must be a titrant.Model, not {type(model).__name__}.")
        if not isinstance(controller, Controller | None):
            kind = type(controller).__name__
            raise ModelError(f"The controller must be a titrant.Controller, not {kind}.")
        if backend not in ("c", "idas"):
            raise ModelError(f"backend is 'c' or 'idas', not {backend!r}.")
        system = model.reduced()
        self.model, self.controller = copy.copy(model), copy.copy(controller)
        self.sensors, self.backend = dict(mapping(sensors or {}, "sensors")), backend
        self._cache = {"system": system, "law": controller and controller.derived(Law)}
        if self.law:
            check_wiring(self.law, system)
        if backend == "c" and not system.cache.holds(CompiledBackend):
            self._fall_back_without_compiler()
        self._backend_for(lagged_measurements(self.law, self.sensors))

    @property
    def law(self) -> Law | None:
        if "law" not in self._cache:
            self._cache["law"] = self.controller and Law(self.controller)
        return self._cache["law"]

    def run(
        self,
        t: ArrayLike,
        *,
        inputs: Values = None,
        parameters: Values = None,
        start: Values = None,
        rtol: float = RTOL,
        atol: float | Mapping[str, float] = ATOL,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> Result:
        """Simulate over the output times `t`.

        `inputs`, `parameters`, `start`, `rtol`, `atol`, `sensors`, `seed`, `max_step` and
        `max_steps` are as in `simulate`.
        """
        return run_job(
            self.prepare(
                t, inputs, parameters, start, rtol, atol, sensors, seed, max_step, max_steps
            )
        )

    def prepare(
        self,
        t: ArrayLike,
        inputs: Values = None,
        parameters: Values = None,
        start: Values = None,
        rtol: float = RTOL,
        atol: float | Mapping[str, float] = ATOL,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> Job:
        """:meta private:"""
        law = self.law if self.controller else None
        sensors = self.sensors if sensors is None else sensors
        backend = self._backend_for(lagged_measurements(law, sensors) if sensors else ())
        defaults = backend.defaults
        settings, table = defaults.defaults[:], defaults.new_table(t)
        signals = defaults.set_inputs(settings, inputs) if inputs is not None else None
        loop = None
        if law:
            check_times(table[0])
            loop = ClosedLoop(law, defaults, settings, sensors, seed, (table[0, 0], table[0, -1]))
            parameters, start = _share_out(loop, defaults, inputs, parameters, start)
        if parameters is not None:
            defaults.set_parameters(settings, mapping(parameters, "parameters"))
        if rtol is not RTOL or atol is not ATOL:
            defaults.set_tolerances(settings, rtol, atol)
        if max_step is None and defaults.reads_time and table.shape[1] > 1:
            check_times(table[0])
            max_step = (table[0, -1] - table[0, 0]) / FEWEST_STEPS_WITH_TIME
        if max_step is not None or max_steps is not MAX_STEPS:
            defaults.set_step_limits(settings, max_step, max_steps)
        starts = None
        if start is not None or not defaults.is_plain:
            starts = defaults.start_values(settings, start)
            if defaults.needs_solving(starts):
                check_times(table[0])
                defaults.solve_start(settings, starts, signals or {}, table[0, 0])
        return Job(backend, settings, table, signals, loop, starts)

    def _fall_back_without_compiler(self) -> None:
        try:
            find_compiler()
        except NoCompilerError as error:
            self.backend = "idas"
            message = f"{error} Until then, simulations use the much slower idas back end."
            warnings.warn(message, TitrantWarning, stacklevel=1)

    def _backend_for(self, lagged: tuple[str, ...]) -> Backend:
        """Each lagged sensor adds a state, so each set of them has a build of its own."""
        if lagged not in self._cache:
            system: System = self._cache.get("system") or self.model.reduced()
            if lagged:
                variants = system.cache.get(_lagged_variants)
                if lagged not in variants:
                    variants[lagged] = with_lags(self.model, lagged).reduced()
                system = variants[lagged]
            backend = system.cache.get(_BACKENDS[self.backend])
            if self.law and self.backend == "c":
                law_functions(self.law)
            self._cache[lagged] = backend
        return self._cache[lagged]


def _lagged_variants(system: System) -> dict[tuple[str, ...], System]:
    return {}


def start_point(system: System) -> list[float]:
    """The states and implicit variables at time 0, from the declared values alone."""
    defaults = settings_of(system)
    settings = defaults.defaults[:]
    defaults.solve_start(settings, defaults.start_values(settings, None), {}, 0.0)
    return settings[defaults.layout.y : defaults.layout.atol].tolist()


def _share_out(
    loop: ClosedLoop, defaults: Settings, inputs: Values, parameters: Values, start: Values
) -> tuple[Values, Values]:
    """Give the controller its parameters and start values, and return the plant's."""
    law = loop.law
    for output in law.outputs:
        if inputs and (output.name in inputs or output.name.rpartition("[")[0] in inputs):
            raise ModelError(f"The controller drives '{output.name}', so inputs cannot set it.")
    if parameters is not None:
        plant = defaults.system.parameter_names
        parameters, for_controller = split_names(parameters, plant, law.settings, "parameters")
        law.assign(loop.memory, for_controller)
    if start is not None:
        start, for_controller = split_names(start, defaults.unknown_names, law.state_names, "start")
        law.assign(loop.memory, for_controller)
    return parameters, start


def run_job(job: Job) -> Result:
    result, outcome = execute(job)
    if job.loop or job.backend.defaults.ranged:
        for warning in warnings_of(job, result):
            warnings.warn(warning, TitrantWarning, stacklevel=3)
    if outcome and outcome != _STOPPED:
        check_times(job.table[0])
        failure = Failure(job.backend.defaults, job.settings, job.backend.switches)
        raise SimulationError(failure.explain(Outcome(outcome)), failure.time, result)
    return result


def execute(job: Job) -> tuple[Result, int]:
    """The run as far as it came, and its outcome."""
    backend, settings, table = job.backend, job.settings, job.table
    defaults = backend.defaults
    untouched = settings[:]
    events: list[tuple[float, str]] = []
    outcome = backend.run(settings, table, job.signals, job.loop, events)
    if (
        outcome == _NO_SOLUTION
        and settings[Slot.TIME] == table[0, 0]
        and not settings[Slot.SAMPLES]
    ):
        # The general solver tries more starting points, and explains a failure in more detail.
        settings[:] = untouched
        starts = defaults.starts if job.starts is None else job.starts
        with SYMBOLS_LOCK:
            defaults.solve_start(settings, starts, job.signals or {}, table[0, 0])
        outcome = backend.run(settings, table, job.signals, job.loop, events)
    if outcome:
        table = table[:, : int(settings[Slot.RECORDED])]
    result = Result(defaults.labels, table, settings, defaults.parameter_place)
    result.backend, result.events = backend.name, events
    if job.loop:
        result._samples = job.loop.samples(int(settings[Slot.SAMPLES]))
    if outcome == _STOPPED:
        result.stopped = True
    return result, outcome


def warnings_of(job: Job, result: Result) -> list[str]:
    """What a user must know of a run that went on: faults of the controller, and extrapolation."""
    found, pairs = [], [(q, result[q.name]) for q in job.backend.defaults.ranged]
    if job.loop:
        log = result.samples
        found = job.loop.warnings(job.settings, log)
        pairs += [
            (q, np.ravel(log[q.name] if q.name in log else log.parameters[q.name]))
            for q in job.loop.law.ranged
        ]
    for quantity, values in pairs:
        found += untrusted(quantity, values.min(initial=np.inf), values.max(initial=-np.inf))
    return found


_NO_SOLUTION, _STOPPED = int(Outcome.NO_SOLUTION), int(Outcome.STOPPED)


def simulate(
    model: Model,
    t: ArrayLike,
    *,
    inputs: Values = None,
    parameters: Values = None,
    start: Values = None,
    rtol: float = RTOL,
    atol: float | Mapping[str, float] = ATOL,
    controller: Controller | None = None,
    sensors: Mapping[str, Sensor] | None = None,
    seed: int = 0,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
    backend: str = "c",
) -> Result:
    """Simulate `model` from the first of the output times `t` to the last.

    `inputs` gives each input a number, `Steps` or `Ramps`. `parameters` and `start` replace
    declared values; a start value of None frees that variable. A name that the model lacks goes
    to the `controller`, and "controller.name" does so in any case. `sensors` gives measurements a
    `Sensor`, whose noise follows from `seed`.

    The local error is kept below `atol` + `rtol` * |value|; `atol` may be given by name.
    `max_step` limits the length of a step, and `max_steps` their number between two outputs.
    `backend` is "c" or "idas".
    """
    simulator = Simulator(model, controller=controller, sensors=sensors, backend=backend)
    return run_job(
        simulator.prepare(t, inputs, parameters, start, rtol, atol, None, seed, max_step, max_steps)
    )
