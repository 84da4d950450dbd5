"""Fits a model's parameters and start values to measured runs, by least squares."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from titrant.analysis.estimation.experiment import Experiment
from titrant.analysis.estimation.fit_result import Comparison, Fit, uncertainty
from titrant.analysis.estimation.sensitivity import (
    seed_name,
    sensitivity_name,
    why_not_differentiable,
    with_sensitivities,
)
from titrant.core.errors import (
    DataError,
    ModelError,
    SimulationError,
    TitrantWarning,
    UnknownNameError,
    suggestion,
)
from titrant.core.progress import progress
from titrant.core.quantities import number, positive, read_range
from titrant.equations.model import Model
from titrant.simulation.result import Result
from titrant.simulation.settings import mapping
from titrant.simulation.simulator import Simulator

MOST_UNKNOWNS = 200

Values = Mapping[str, Any]


@dataclass
class _Unknown:
    label: str
    name: str
    run: int | None
    """For a start value, the run that it belongs to."""
    direction: int
    guess: float
    low: float
    high: float


class _Problem:
    def __init__(
        self,
        model: Model,
        runs: list[Experiment],
        fixed: Values,
        starts: list[Values],
        rtol: float,
        atol: Any,
    ):
        self.model, self.system, self.runs = model, model.reduced(), runs
        self.fixed = [run.resolved(fixed) for run in runs]
        self.starts = [run.resolved(start) for run, start in zip(runs, starts, strict=True)]
        self.tolerances: dict[str, Any] = {"rtol": rtol, "atol": atol}
        self.simulator = Simulator(model)
        self.unknowns: list[_Unknown] = []
        self.directions: list[str | None] = []
        self.noise = dict.fromkeys(runs[0].readings, 1.0)

    def add(self, name: str, guess: float | None, bounds: Values) -> None:
        system, direction = self.system, len(self.directions)
        is_parameter = name in system.parameter_names.position
        if not is_parameter and name not in system.variable_names.position:
            hint = suggestion(name, [*system.parameter_names, *system.variable_names])
            raise UnknownNameError(f"There is no parameter or variable '{name}' to fit. {hint}")
        declared = next(
            q for q in [*system.flat.parameters, *system.flat.variables] if q.name == name
        )
        pair = bounds.get(name, (None, None))
        wanted = [
            default if end is None else end
            for end, default in zip(pair, (-math.inf, math.inf), strict=False)
        ]
        low, high = np.clip(read_range(name, wanted), declared.min, declared.max)
        if low == high:
            raise ModelError(f"The bounds of '{name}' leave it no room.")
        self.directions.append(name if is_parameter else None)
        for run in [None] if is_parameter else range(len(self.runs)):
            known = (self.fixed[0] if run is None else self.starts[run]).get(name, declared.value)
            if guess is None and not isinstance(known, float | int):
                known = self._first_reading(run or 0, name, declared.guess)
            first = number(known if guess is None else guess, f"The first guess for '{name}'")
            label = name if run is None or len(self.runs) == 1 else f"{name} (run {run + 1})"
            self.unknowns.append(
                _Unknown(label, name, run, direction, float(np.clip(first, low, high)), low, high)
            )

    def _first_reading(self, run: int, name: str, otherwise: float | None) -> float:
        readings = self.runs[run].readings.get(name)
        return (otherwise or 0.0) if readings is None else float(readings[~np.isnan(readings)][0])

    @cached_property
    def obstacle(self) -> str:
        return why_not_differentiable(
            self.system, [name for name in self.directions if name], len(self.directions)
        )

    @cached_property
    def differentiated(self) -> Simulator:
        return Simulator(with_sensitivities(self.system, self.directions))

    def settings(self, x: np.ndarray, run: int) -> dict[str, Any]:
        pairs = list(zip(self.unknowns, x.tolist(), strict=True))
        return {
            "inputs": self.runs[run].inputs,
            "parameters": self.fixed[run] | {u.name: value for u, value in pairs if u.run is None},
            "start": self.starts[run] | {u.name: value for u, value in pairs if u.run == run},
            **self.tolerances,
        }

    def simulate(self, x: np.ndarray, **changes: Any) -> list[Result]:
        return [
            self.simulator.run(run.t, **self.settings(x, i) | changes)
            for i, run in enumerate(self.runs)
        ]

    def residuals(self, x: np.ndarray, **changes: Any) -> np.ndarray:
        pairs = zip(self.runs, self.simulate(x, **changes), strict=True)
        return np.concatenate(
            [
                run.errors(name, simulated[name]) / noise
                for run, simulated in pairs
                for name, noise in self.noise.items()
            ]
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        sizes = np.array(
            [
                max(abs(value), 1e-3 * abs(u.guess)) or 1.0
                for u, value in zip(self.unknowns, x, strict=True)
            ]
        )
        if self.obstacle:
            return np.column_stack(
                [self._difference(x, column, 1e-5 * size) for column, size in enumerate(sizes)]
            )
        blocks = []
        for index, run in enumerate(self.runs):
            settings = self.settings(x, index)
            fitted = [
                (column, u) for column, u in enumerate(self.unknowns) if u.run in (None, index)
            ]
            given = dict(settings["start"])
            for column, u in fitted:
                settings["parameters"][seed_name(u.direction)] = sizes[column]
                for name, value in given.items():
                    moved = sizes[column] * (u.run is not None and name == u.name)
                    settings["start"][sensitivity_name(name, u.direction)] = (
                        None if value is None else moved
                    )
            result = self.differentiated.run(run.t, **settings)
            for name, noise in self.noise.items():
                blocks.append(np.zeros((np.sum(~np.isnan(run.readings[name])), x.size)))
                for column, u in fitted:
                    slopes = run.at_readings(name, result[sensitivity_name(name, u.direction)])
                    blocks[-1][:, column] = slopes / (noise * sizes[column])
        return np.vstack(blocks)

    def _difference(self, x: np.ndarray, column: int, step: float) -> np.ndarray:
        unknown, ends = self.unknowns[column], np.array([x, x])
        ends[:, column] = np.clip(x[column] + np.array([-step, step]), unknown.low, unknown.high)
        below, above = (
            self.residuals(end, rtol=min(self.tolerances["rtol"], 1e-11)) for end in ends
        )
        return (above - below) / np.diff(ends[:, column])


def fit(
    model: Model,
    data: Any,
    *,
    time: str,
    outputs: Mapping[str, str],
    parameters: Sequence[str] | Mapping[str, float | None],
    inputs: Values | None = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    noise: Mapping[str, float] | None = None,
    rtol: float = 1e-8,
    atol: float | Mapping[str, float] = 1e-11,
) -> Fit:
    """Fit `model` to `data`: a table, or a list of them for several runs.

    `time`, `inputs` and `outputs` name columns, the last two by model name. Inputs are held
    between samples, and may also be numbers. Empty cells in an output are left out.

    `parameters` lists what to fit, or maps it to first guesses. A variable's name there means its
    start value, one for each run. `bounds` narrows their declared limits. `start` (one mapping,
    or one for each run) and `fixed` set other start values and parameters, to a number or to a
    column's first reading. Each output is weighted by its `noise`; by default that is estimated.
    `rtol` and `atol` are as in `simulate`.
    """
    from scipy.optimize import least_squares

    tables = list(data) if isinstance(data, list | tuple) else [data]
    guesses = (
        dict(parameters)
        if isinstance(parameters, Mapping)
        else dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    )
    if not (tables and mapping(outputs, "outputs") and guesses):
        raise ModelError("A fit needs data, at least one output, and something to fit.")
    for name in outputs:
        if len(model.reduced().variable_names.find(name, "variable")) > 1:
            raise ModelError(f"An output is one variable, such as '{name}[0]'.")
    for keyword, given, allowed in (("bounds", bounds, guesses), ("noise", noise, outputs)):
        for name in given or {}:
            if name not in allowed:
                raise UnknownNameError(
                    f"'{name}' cannot be in {keyword}. {suggestion(name, allowed)}"
                )
    runs = [Experiment(table, time, mapping(inputs or {}, "inputs"), outputs) for table in tables]
    starts = [start or {}] * len(runs) if isinstance(start, Mapping | None) else list(start)
    if len(starts) != len(runs):
        raise ModelError(f"There are {len(runs)} runs, but start values for {len(starts)}.")
    problem = _Problem(model, runs, mapping(fixed or {}, "fixed"), starts, rtol, atol)
    for name, guess in guesses.items():
        problem.add(name, guess, bounds or {})
    for name in outputs:
        spread = np.nanstd(np.concatenate([run.readings[name] for run in runs]))
        problem.noise[name] = positive(
            (noise or {}).get(name, spread or 1.0), f"The noise of '{name}'"
        )

    x, low, high = (
        np.array([getattr(u, part) for u in problem.unknowns]) for part in ("guess", "low", "high")
    )
    count = problem.residuals(x).size
    if not x.size <= min(count, MOST_UNKNOWNS):
        raise DataError(
            f"{x.size} values cannot be fitted: there are {count} readings, and the limit is "
            f"{MOST_UNKNOWNS}."
        )
    with progress(None, "Fitting") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", TitrantWarning)

        def residuals(trial: np.ndarray) -> np.ndarray:
            report(0)
            try:
                return problem.residuals(trial)
            except (SimulationError, ModelError):
                return np.full(count, np.inf)

        estimated = (
            [name for name in outputs if name not in (noise or {})] if len(outputs) > 1 else []
        )
        for _ in range(4 if estimated else 1):
            found = least_squares(
                residuals,
                x,
                problem.jacobian,
                (low, high),
                x_scale="jac",
                ftol=1e-12,
                xtol=1e-10,
                gtol=None,
            )
            x = found.x
            compared = Comparison(runs, problem.simulate(x))
            problem.noise |= {
                name: max(compared.rms_by_output[name], 1e-6 * problem.noise[name])
                for name in estimated
            }

    labels = [u.label for u in problem.unknowns]
    errors, correlation, remarks = uncertainty(labels, found.jac, found.fun, x)
    remarks += [
        f"'{label}' ended at a bound, so its standard error means little."
        for label, side in zip(labels, found.active_mask, strict=True)
        if side
    ]
    remarks += ["The search did not converge; try other first guesses."] * (not found.success)
    for remark in remarks:
        warnings.warn(remark, TitrantWarning, stacklevel=2)
    fitted = {
        u.name: float(value) for u, value in zip(problem.unknowns, x, strict=True) if u.run is None
    }
    return Fit(
        runs,
        problem.simulate(x),
        dict(zip(labels, x.tolist(), strict=True)),
        dict(zip(labels, errors.tolist(), strict=True)),
        correlation,
        remarks,
        f"central differences, because {problem.obstacle}" if problem.obstacle else "exact",
        model.with_parameters(problem.fixed[0] | fitted),
        {
            "time": time,
            "inputs": inputs or {},
            "outputs": outputs,
            "start": starts[0],
            "fixed": {k: v for k, v in (fixed or {}).items() if k not in fitted},
        },
    )
