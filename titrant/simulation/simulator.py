"""`Simulator` builds once and runs often; `simulate` does both in one call."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from titrant.codegen.build.compiler import NoCompilerError, find_compiler
from titrant.codegen.runtime.protocol import METHODS
from titrant.core.errors import ModelError, TitrantWarning, UnknownNameError, quoted
from titrant.core.pickling import Symbolic
from titrant.core.times import in_seconds
from titrant.equations.model import Model
from titrant.equations.system import System
from titrant.sampled.controller import Controller
from titrant.sampled.law import Law
from titrant.simulation.backends.compiled import built_backends, compiled_backend, step_function
from titrant.simulation.jobs.execution import run_job
from titrant.simulation.jobs.global_error import run_checked
from titrant.simulation.jobs.job import Backend, Job
from titrant.simulation.jobs.variants import PLAIN, FixedDelays, Variant, system_of
from titrant.simulation.loop import (
    ClosedLoop,
    check_wiring,
    driving,
    lagged_measurements,
    split_names,
)
from titrant.simulation.result import Result
from titrant.simulation.sensors import Sensor
from titrant.simulation.settings import (
    ATOL,
    MAX_STEPS,
    RTOL,
    check_times,
    mapping,
    settings_of,
)
from titrant.simulation.starts import last_values, signals_carried, snapshot_for, take_inputs

Values = Mapping[str, Any] | None
Start = Mapping[str, Any] | Result | None
_FLOAT = np.dtype(float)


# Where equations read the time, a forcing could come and go within one long step.
FEWEST_STEPS_WITH_TIME = 100


class Simulator(Symbolic):
    """A `model`, and optionally a `controller` with its `sensors`, built for many runs.

    `backend` and `method` are as in `simulate`. Later edits to the model or the controller do not
    affect it.

    Raises:
        ModelError: For an ill-posed model, or a controller whose names it lacks.
    """

    _may_be_draft = False

    def __init__(
        self,
        model: Model,
        *,
        controller: Controller | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        backend: str = "c",
        method: str = "auto",
    ):
        if not isinstance(model, Model):
            raise ModelError(f"The model must be a titrant.Model, not {type(model).__name__}.")
        if not isinstance(controller, Controller | None):
            kind = type(controller).__name__
            raise ModelError(f"The controller must be a titrant.Controller, not {kind}.")
        if backend not in ("c", "idas"):
            raise ModelError(f"backend is 'c' or 'idas', not {backend!r}.")
        if method not in METHODS:
            raise UnknownNameError(
                f"There is no method {method!r}. The choices are {quoted(METHODS)}."
            )
        if backend == "idas" and method != "auto":
            raise ModelError("The idas back end has one method of its own; leave method out.")
        system, self.method = model.reduced(), method
        self.model, self.controller = copy.copy(model), copy.copy(controller)
        self.sensors, self.backend = dict(mapping(sensors or {}, "sensors")), backend
        self._cache = {"system": system, "law": controller and controller.derived(Law)}
        if self.law:
            check_wiring(self.law, system)
        if backend == "c" and method not in system.cache.get(built_backends):
            self._fall_back_without_compiler()
        self._backend_for((lagged_measurements(self.law, self.sensors), ()))

    @property
    def law(self) -> Law | None:
        if "law" not in self._cache:
            self._cache["law"] = self.controller and Law(self.controller)
        return self._cache["law"]

    @property
    def system(self) -> System:
        """:meta private:"""
        return self._cache.get("system") or self.model.reduced()

    def run(
        self,
        t: ArrayLike,
        *,
        inputs: Values = None,
        parameters: Values = None,
        start: Start = None,
        rtol: float = RTOL,
        atol: float | Mapping[str, float] = ATOL,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
        check: bool = False,
    ) -> Result:
        """Simulate over the output times `t`.

        `inputs`, `parameters`, `start`, `rtol`, `atol`, `sensors`, `seed`, `max_step`,
        `max_steps` and `check` are as in `simulate`.
        """
        given = t, inputs, parameters, start, rtol, atol, sensors, seed, max_step, max_steps
        if check:
            return run_checked(self.prepare(*given), self.prepare(*given))
        return run_job(self.prepare(*given))

    def prepare(
        self,
        t: ArrayLike,
        inputs: Values = None,
        parameters: Values = None,
        start: Start = None,
        rtol: float = RTOL,
        atol: float | Mapping[str, float] = ATOL,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
        zero_delays: tuple[int, ...] = (),
    ) -> Job:
        """:meta private:"""
        law = self.law if self.controller else None
        sensors = self.sensors if sensors is None else sensors
        lagged = lagged_measurements(law, sensors) if sensors else ()
        backend = self._backend_for((lagged, zero_delays) if lagged or zero_delays else PLAIN)
        defaults, earlier = backend.defaults, start if isinstance(start, Result) else None
        times, origin = t, None if earlier is None else earlier.origin
        if getattr(t, "dtype", None) is not _FLOAT:
            times, first_date = in_seconds(t, origin)
            origin = origin if first_date is None else first_date
        job = Job(
            backend, defaults.defaults[:], defaults.new_table(times), None, None, None, origin
        )
        settings, table = job.settings, job.table
        if start is not None and defaults.takes_plain_start(settings, start):
            start = None
        values = _begin(job, law, start, inputs) if start is not None else None
        if inputs is not None:
            signals = defaults.set_inputs(settings, inputs, origin)
            job.signals = job.signals | signals if job.signals else signals
        for_plant = parameters
        if law:
            check_times(table[0])
            span = table[0, 0], table[0, -1]
            job.loop = ClosedLoop(law, defaults, settings, sensors, seed, span, earlier)
            for_plant, values = _share_out(job, inputs, parameters, values)
            job.loop.wire_schedules(defaults, settings, job.signals or {})
        if for_plant is not None:
            defaults.set_parameters(settings, mapping(for_plant, "parameters"))
        if defaults.system.delays and not zero_delays:
            latest = max(abs(table[0, 0]), abs(table[0, -1]))
            if zero := defaults.system.cache.get(FixedDelays).vanishing(settings, latest):
                given = t, inputs, parameters, start, rtol, atol, sensors, seed, max_step, max_steps
                return replace(self.prepare(*given, zero), is_special=True)
        if rtol is not RTOL or atol is not ATOL:
            defaults.set_tolerances(settings, rtol, atol)
        if max_step is None and defaults.reads_time and table.shape[1] > 1:
            check_times(table[0])
            max_step = (table[0, -1] - table[0, 0]) / FEWEST_STEPS_WITH_TIME
        if max_step is not None or max_steps is not MAX_STEPS:
            defaults.set_step_limits(settings, max_step, max_steps)
        if earlier is not None:
            job.snapshot = snapshot_for(earlier, defaults.system)
        if start is not None or not defaults.is_plain:
            _complete_start(job, values)
        return job

    def _fall_back_without_compiler(self) -> None:
        try:
            find_compiler()
        except NoCompilerError as error:
            self.backend = "idas"
            message = f"{error} Until then, simulations use the much slower idas back end."
            warnings.warn(message, TitrantWarning, stacklevel=1)

    def _backend_for(self, variant: Variant) -> Backend:
        if variant not in self._cache:
            system = system_of(self.model, self.system, variant)
            if self.backend == "c":
                self._cache[variant] = compiled_backend(system, self.method, self._may_be_draft)
                if self.law:
                    self.law.cache.get(step_function)
            else:
                from titrant.simulation.backends.idas import IdasBackend

                self._cache[variant] = system.cache.get(IdasBackend)
        return self._cache[variant]


class _SingleRun(Simulator):
    _may_be_draft = True


def _begin(job: Job, law: Law | None, start: Mapping[str, Any] | Result, inputs: Values) -> Values:
    """Takes from `start` what holds unless the run says otherwise, and returns the start values."""
    defaults = job.backend.defaults
    if not isinstance(start, Result):
        return take_inputs(defaults, job.settings, start, law.state_names if law else ())
    job.starts = last_values(start, defaults, job.settings, job.table[0, 0])
    driven = driving(law, defaults.system) if law else []
    job.signals = signals_carried(
        start, defaults.system, {*mapping(inputs or {}, "inputs"), *driven}
    )
    job.is_special = True
    return None


def _complete_start(job: Job, values: Values) -> None:
    defaults, time = job.backend.defaults, job.table[0, 0]
    if job.starts is None:
        job.starts = defaults.start_values(job.settings, values)
    elif job.starts.keys() == defaults.state_indices and None not in job.starts.values():
        return
    if defaults.needs_solving(job.starts):
        check_times(job.table[0])
        defaults.solve_start(job.settings, job.starts, job.signals or {}, time)
    else:
        defaults.improve_guesses(job.settings, job.signals or {}, time)


def start_point(system: System) -> list[float]:
    """The states and implicit variables at time 0, from the declared values alone."""
    defaults = settings_of(system)
    settings = defaults.defaults[:]
    defaults.solve_start(settings, defaults.start_values(settings, None), {}, 0.0)
    return settings[defaults.layout.y : defaults.layout.atol].tolist()


def _share_out(
    job: Job, inputs: Values, parameters: Values, start: Values
) -> tuple[Values, Values]:
    """Give the controller its parameters and start values, and return the plant's."""
    assert job.loop is not None
    loop, law, defaults = job.loop, job.loop.law, job.backend.defaults
    for name in loop.driven:
        if inputs and (name in inputs or name.rpartition("[")[0] in inputs):
            raise ModelError(f"The controller drives '{name}', so inputs cannot set it.")
    if parameters is not None:
        plant = defaults.system.parameter_names
        parameters, for_controller = split_names(parameters, plant, law.settings, "parameters")
        loop.set_parameters(for_controller, job.origin)
    if start is not None:
        start, for_controller = split_names(start, defaults.unknown_names, law.state_names, "start")
        law.assign(loop.memory, for_controller)
    return parameters, start


def simulate(
    model: Model,
    t: ArrayLike,
    *,
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    rtol: float = RTOL,
    atol: float | Mapping[str, float] = ATOL,
    controller: Controller | None = None,
    sensors: Mapping[str, Sensor] | None = None,
    seed: int = 0,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
    backend: str = "c",
    check: bool = False,
    method: str = "auto",
) -> Result:
    """Simulate a model, in open loop or under a controller.

    Args:
        model: The model.
        t: The output times, from the start to the end. Dates and durations are read as seconds.
        inputs: For each input a number, `Steps` or `Ramps`.
        parameters: Values in place of the declared ones. A name that the model lacks goes to the
            controller, as "controller.name" always does; those may be `Steps` or `Ramps` too.
        start: Start values by name, where None frees a variable. Or a `steady_state`. Or a `Result`
            that ends at the first time: that run goes on, with its parameters, inputs, delays and
            controller memory, as far as these are not given anew.
        rtol: The local error is kept below `atol` + `rtol` * |value|.
        atol: One number, or one for each name.
        controller: A `Controller`, whose measurements and outputs name the model's signals.
        sensors: A `Sensor` for any measurement.
        seed: Fixes the sensors' noise.
        max_step: The longest step.
        max_steps: The most steps between two outputs.
        backend: "c", or "idas" for an independent check.
        check: Whether a second, more accurate run gives `Result.error`.
        method: "auto" chooses as the run goes. The others are "rodas5p", "dop853" (explicit, as
            long as the model is not stiff), "bdf" and "krylov". `Result.stats` says which was used.

    Returns:
        Every variable and input at the times `t`, read as `result["name"]`.

    Raises:
        ModelError: For an ill-posed model, or a name or value that does not fit it.
        SimulationError: If the run fails. It holds the run so far.
        CompileError: If the C compiler fails.

    Example:
        ```python
        import titrant as tt

        m = tt.Model("lag")
        y, u = m.variable("y", start=0), m.input("u")
        m.equation(m.parameter("tau", 10.0) * m.der(y), u - y)
        result = tt.simulate(m, [0, 10], inputs={"u": 1.0})
        assert abs(result["y"][-1] - 0.632) < 1e-3
        ```
    """
    simulator = _SingleRun(
        model, controller=controller, sensors=sensors, backend=backend, method=method
    )
    given = t, inputs, parameters, start, rtol, atol, None, seed, max_step, max_steps
    if check:
        return run_checked(simulator.prepare(*given), simulator.prepare(*given))
    return run_job(simulator.prepare(*given))
