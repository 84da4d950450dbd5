"""Nonlinear model predictive control of any index-1 model, by real-time iteration."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from casadi import SX

from titrant.controllers.ekf import Ekf, add_ekf
from titrant.controllers.internal_model import InternalModel
from titrant.controllers.prediction import Functions, Predictor
from titrant.core.errors import ModelError, UnknownNameError, quoted, suggestion
from titrant.core.quantities import limit, whole
from titrant.core.symbols import elements, stack
from titrant.equations.model import Model
from titrant.sampled.controller import Controller
from titrant.sampled.operations import Operation

MOST_WORK_NUMBERS = 100_000

Limits = Mapping[str, tuple[float | None, float | None]]
ByName = Mapping[str, float] | None


class SignalLimit(NamedTuple):
    signal: int
    is_upper: bool
    is_soft: bool


@dataclass(frozen=True, eq=False)
class Horizon(Operation):
    """Gives the improved plan: every input over the horizon, then every y."""

    model: Predictor
    watched: SX
    horizon: int
    bounds: list[SignalLimit]
    limits_moves: bool
    iterations: int
    offsets: dict[str, int]

    allowance = 1e-5
    """A hard bound that is missed by less than this share of its value counts as met."""

    @property
    def most_iterations(self) -> int:
        return max(self.iterations, 15)

    @property
    def size(self) -> int:
        return self.horizon * (self.model.nu + sum(bound.is_soft for bound in self.bounds)) + 1

    @property
    def row_count(self) -> int:
        return self.horizon * (len(self.bounds) + self.model.nu * self.limits_moves)

    def functions(self) -> Functions:
        return {
            "rates": self.model.with_slopes(self.model.rates),
            "watch": self.model.with_slopes(self.watched),
        }


def _check_names(keyword: str, given: Any, allowed: Sequence[str]) -> None:
    for name in given:
        if name not in allowed:
            raise UnknownNameError(f"'{name}' cannot be in {keyword}. {suggestion(name, allowed)}")


def nmpc(
    model: Model,
    *,
    dt: float,
    horizon: int,
    inputs: Sequence[str],
    targets: Mapping[str, float],
    weights: ByName = None,
    move_weights: ByName = None,
    bounds: Limits | None = None,
    soft: ByName = None,
    move_limits: ByName = None,
    safe: ByName = None,
    measured_inputs: Sequence[str] = (),
    estimator: Ekf | None = None,
    substeps: int = 4,
    iterations: int = 1,
    name: str = "nmpc",
) -> Controller:
    """A controller called `name` that plans the `inputs` of `model` for `horizon` steps of `dt`.

    The cost sums, over the ends of the steps, `weights` (default 1) times the squared distance
    of each variable or input from its entry in `targets`, and `move_weights` (default 0) times the
    squared change of each input.

    `bounds` gives (low, high) to variables and inputs, with None for no limit; inputs also keep
    the model's limits. A bound is hard unless `soft` gives its name a weight for the squared
    excess. `move_limits` caps the change of an input in one step. If the hard bounds cannot be
    met, the step reports INFEASIBLE, and each input takes its `safe` value.

    Every state is measured, unless there is an `estimator`. The `measured_inputs` are read at
    each sample; the model's other inputs are parameters. Each step of the model is integrated in
    `substeps`, and each sample takes `iterations` Gauss-Newton steps. All numbers stay tunable.
    """
    c = Controller(name, dt, f"Nonlinear predictive control of the model {model.name}.")
    plant, moved = InternalModel(c, model), [inputs] if isinstance(inputs, str) else list(inputs)
    weights, move_weights, soft, move_limits, safe = (
        dict(given or {}) for given in (weights, move_weights, soft, move_limits, safe)
    )
    bounds, declared = dict(bounds or {}), {q.name: q for q in plant.system.flat.inputs}
    _check_names("inputs", moved, plant.inputs)
    _check_names("measured_inputs", measured_inputs, [n for n in plant.inputs if n not in moved])
    _check_names("targets or bounds", [*targets, *bounds], list(plant.system.signal_names))
    _check_names("weights", weights, list(targets))
    _check_names("soft", soft, [n for n in bounds if n not in moved])
    _check_names("move_weights, move_limits or safe", [*move_weights, *move_limits, *safe], moved)
    if not moved or not targets or len(set(moved)) < len(moved):
        raise ModelError(
            "Predictive control needs at least one target, and different inputs to move."
        )
    predictor, horizon = Predictor(plant, moved, substeps), whole(horizon, "horizon", 1, 200)

    def limits(signal: str) -> list[Any]:
        """Tunable parameters for the finite ends."""
        pair = bounds.get(signal, (None, None))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"The bounds of '{signal}' are (low, high), with None for no limit.")
        low, high = limit(pair[0], -math.inf, signal), limit(pair[1], math.inf, signal)
        if signal in moved:
            low, high = max(low, declared[signal].min), min(high, declared[signal].max)
        if low > high:
            raise ModelError(f"The bounds of '{signal}' leave no room: {low:g} to {high:g}.")
        ends = {"min": low, "max": high}
        return [c.parameter(f"{signal}.{k}", x) if math.isfinite(x) else x for k, x in ends.items()]

    def tunable(
        signal: str, kind: str, values: Mapping[str, float], default: float, least: float | None = 0
    ) -> Any:
        value = values.get(signal, default)
        return c.parameter(f"{signal}.{kind}", value, min=least) if math.isfinite(value) else value

    held = {
        key: c.state(
            f"{key}.last", q.value, unit=q.unit, description="applied since the last sample"
        )
        if key in moved
        else c.measurement(key, unit=q.unit)
        if key in measured_inputs
        else c.parameter(key, q.value, min=q.min, max=q.max, unit=q.unit, description=q.description)
        for key, q in declared.items()
    }
    watched = list(dict.fromkeys([*targets, *(key for key in bounds if key not in moved)]))
    sides = [
        (SignalLimit(row, is_upper, signal in soft), end, penalty)
        for row, signal in enumerate(watched)
        if signal not in moved
        for penalty in [tunable(signal, "penalty", soft, 0, 1e-30) if signal in soft else 0]
        for is_upper, end in zip((False, True), limits(signal), strict=True)
        if isinstance(end, SX)
    ]
    ranges, nu, ny = [limits(key) for key in moved], predictor.nu, predictor.ny
    numbers = whole(horizon * (nu + ny), "The size of the plan", 1, 10_000)
    if estimator is None:
        if hidden := [key for key in plant.states if key not in plant.system.signal_names]:
            raise ModelError(f"The state {quoted(hidden)} cannot be measured. Give an estimator.")
        guesses = (
            [
                c.state(f"{key}.guess", x)
                for key, x in zip(plant.implicit, plant.start()[predictor.nx :], strict=True)
            ]
            if plant.implicit
            else []
        )
        y = stack([*(c.measurement(key) for key in plant.states), *guesses])
    else:
        guesses, y = [], stack(add_ekf(c, plant, estimator, held, substeps).values())
    plan = c.state("plan", size=numbers, description="inputs, then states, over the horizon")

    parts = {
        "started": c.sample,
        "known": predictor.knowns(c.time, held),
        "y": y,
        "targets": stack(
            tunable(key, "target", targets, 0, None) if key in targets else 0 for key in watched
        ),
        "weights": stack(
            tunable(key, "weight", weights, 1) if key in targets else 0 for key in watched
        ),
        "move_weights": stack(tunable(key, "move_weight", move_weights, 0) for key in moved),
        "move_limits": stack(tunable(key, "move_limit", move_limits, math.inf) for key in moved),
        "low": stack(low for low, _ in ranges),
        "high": stack(high for _, high in ranges),
        "bounds": stack(end for _, end, _ in sides),
        "penalties": stack(penalty for _, _, penalty in sides),
        "plan": plan,
    }
    starts = itertools.accumulate((part.numel() for part in parts.values()), initial=0)
    operation = Horizon(
        stack(parts.values()),
        SX.sym("plan", numbers),
        predictor,
        plant.expressions(watched),
        horizon,
        [bound for bound, _, _ in sides],
        bool(move_limits),
        whole(iterations, "iterations", 1, 100),
        dict(zip(parts, starts, strict=False)),
    )
    work = operation.size * (2 * operation.size + operation.row_count) + horizon * ny * (
        predictor.nx + 3 * nu + 2
    )
    if work > MOST_WORK_NUMBERS:
        raise ModelError(
            f"This problem needs {work:,} numbers on the stack, and the limit is "
            f"{MOST_WORK_NUMBERS:,}. Shorten the horizon, or use fewer bounds."
        )
    best = elements(c.add(operation))
    u, ys = best[: horizon * nu], best[horizon * nu :]
    c.update(plan, [*u[nu:], *u[-nu:], *ys[ny:], *ys[-ny:]])
    for guess, value in zip(guesses, ys[predictor.nx : ny], strict=False):
        c.update(guess, value)
    for key, first, (low, high) in zip(moved, u, ranges, strict=False):
        labels = {"unit": declared[key].unit, "description": declared[key].description}
        c.update(
            held[key],
            c.output(key, first, min=low, max=high, safe=safe.get(key), manual=True, **labels),
        )
    return c
