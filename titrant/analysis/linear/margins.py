"""Frozen-time stability margins of a sampled loop, with its sensors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from titrant.analysis.linear.linearize import linearize_along
from titrant.analysis.linear.systems import Linearization
from titrant.core.errors import ModelError
from titrant.core.evaluator import Evaluator
from titrant.core.quantities import Names, whole
from titrant.core.symbols import jacobian, stack
from titrant.equations.model import Model
from titrant.equations.switches import as_branches
from titrant.sampled.controller import Controller
from titrant.sampled.law import Law
from titrant.simulation.result import Result
from titrant.simulation.sensors import Sensor, lagged_name, with_lags

LARGEST_GAIN = 1000.0
MOST_LOOP_STATES = 300

# A fed batch integrates, so some modes sit on the unit circle whatever the loop does.
_UNIT_CIRCLE = 1 + 1e-6


@dataclass(frozen=True)
class Margins:
    """At each time in `t`. Frozen-time analysis is a guide; it proves nothing about the batch."""

    t: np.ndarray
    gain: np.ndarray
    """The factor on the measurement at which the loop turns unstable: 0 if it already is."""
    phase: np.ndarray
    """In degrees; infinite where the loop's gain never crosses 1."""


def frozen_margins(
    model: Model,
    controller: Controller,
    result: Result,
    measurement: str,
    *,
    sensors: Mapping[str, Sensor] | None = None,
    points: int = 60,
) -> Margins:
    """Margins of the loop through one `measurement`, with the other loops closed.

    `result` is a run of `model` with this `controller` and these `sensors`, best without noise,
    and with its output times on samples. Up to `points` of those times are analysed.
    """
    law: Law = controller.derived(Law)
    names, sensors, log = [q.name for q in law.measurements], sensors or {}, result.samples
    (broken,) = Names(names).find(measurement, "measurement")
    if law.operations or any(state.name not in log for state in law.states):
        raise ModelError(
            "Margins need a controller without tables, delays, solves or over 64 states."
        )
    readers = [sensors.get(name, Sensor()) for name in names]
    lagged = [name for name, sensor in zip(names, readers, strict=True) if sensor.lag]
    plants = linearize_along(
        with_lags(model, lagged),
        result,
        inputs=[output.name for output in law.outputs],
        outputs=[lagged_name(name) if name in lagged else name for name in names],
    )
    count = (result.t - result.t[0]) / law.dt
    on_sample = np.flatnonzero(np.abs(count - np.round(count)) < 1e-6)
    chosen = on_sample[
        np.unique(np.linspace(0, on_sample.size - 1, whole(points, "points", 1)).astype(int))
    ]

    step = as_branches(stack([law.updates, *(output.value for output in law.outputs)]))
    moving = stack([*(state.symbol for state in law.states), law.measured])
    slopes = Evaluator([law.measured, law.remembered], [stack([jacobian(step, moving).T[:]])])
    gains, phases = [], []
    for row in chosen:
        sample = round(count[row])
        memory = [*log.parameters.values(), *(log[state.name][sample] for state in law.states)]
        (flat,) = slopes([log[name][sample] for name in names], memory)
        sampled = _sampled(plants[row], [sensor.dead_time for sensor in readers], law.dt)
        loop = _broken_loop(*sampled, flat.reshape(step.numel(), -1), len(law.states), broken)
        gains.append(_gain_margin(*loop))
        phases.append(_phase_margin(*loop) if gains[-1] else 0.0)
    return Margins(result.t[chosen], np.array(gains), np.array(phases))


def _sampled(
    plant: Linearization, dead_times: list[float], dt: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C from held inputs to readings. Each reading waits in a line of whole samples."""
    n, m = plant.B.shape
    lengths = [math.floor(dead_time / dt + 1e-9) + 1 for dead_time in dead_times]
    size = n + sum(lengths)
    if size > MOST_LOOP_STATES:
        raise ModelError(
            f"Margins are limited to {MOST_LOOP_STATES} states and samples of dead time."
        )
    A, B, C = np.zeros((size, size)), np.zeros((size, m)), np.zeros((len(lengths), size))
    held = plant.discretize(dt)
    A[:n, :n], B[:n], first = held.A, held.B, n
    for row, (length, dead_time) in enumerate(zip(lengths, dead_times, strict=True)):
        part = plant.discretize(length * dt - dead_time)
        A[first, :n], B[first] = plant.C[row] @ part.A, plant.C[row] @ part.B + plant.D[row]
        A[first + 1 : first + length, first : first + length - 1] = np.eye(length - 1)
        first += length
        C[row, first - 1] = 1
    return A, B, C


def _broken_loop(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, law: np.ndarray, states: int, broken: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b and c such that a + k b c is the closed loop with a factor k on that measurement."""
    into = np.vstack([B @ law[states:, states:], law[:states, states:]])
    out_of = np.hstack([C, np.zeros((len(C), states))])
    apart = np.block(
        [[A, B @ law[states:, :states]], [np.zeros((states, len(A))), law[:states, :states]]]
    )
    b, c = into[:, [broken]], out_of[[broken]]
    return apart + into @ out_of - b @ c, b, c


def _gain_margin(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    def is_stable(gain: float) -> bool:
        return bool(np.abs(np.linalg.eigvals(a + gain * b @ c)).max() <= _UNIT_CIRCLE)

    grid = np.geomspace(1, LARGEST_GAIN, 31)
    first = next((index for index, gain in enumerate(grid) if not is_stable(gain)), None)
    if not first:
        return math.inf if first is None else 0.0
    low, high = grid[first - 1], grid[first]
    while high - low > 1e-5 * low:
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return float(low)


def _phase_margin(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    z = np.exp(1j * np.geomspace(1e-5, np.pi, 600))
    response = -(c @ np.linalg.solve(z[:, None, None] * np.eye(len(a)) - a, b))[:, 0, 0]
    size = np.log(np.abs(response) + 1e-300)
    at = np.flatnonzero(size[:-1] * size[1:] < 0)
    share = size[at] / (size[at] - size[at + 1])
    crossings = (1 - share) * response[at] + share * response[at + 1]
    return float(np.abs(np.angle(-crossings, deg=True)).min(initial=math.inf))
