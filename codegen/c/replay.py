"""Runs a controller's C on recorded measurements, for its self-test and to judge its precision."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from titrant.codegen.c.step import CompiledStep
from titrant.core.errors import ModelError, UnknownNameError, quoted
from titrant.sampled.controller import Controller
from titrant.sampled.law import Law

MADE_UP_SAMPLES = 200


def recorded_readings(law: Law, recorded: Any) -> tuple[np.ndarray, dict[str, float]]:
    """A row of measurements for each sample, and the parameters that differed in that run."""
    log = recorded if isinstance(recorded, Mapping) else getattr(recorded, "samples", recorded)
    if missing := [
        q.name for q in law.measurements if not hasattr(log, "__contains__") or q.name not in log
    ]:
        raise UnknownNameError(f"The recorded run has no measurement {quoted(missing)}.")
    try:
        columns = np.array([log[quantity.name] for quantity in law.measurements], dtype=float)
    except (TypeError, ValueError):
        columns = np.empty(0)
    if law.measurements and (columns.ndim != 2 or not columns.size):
        raise ModelError("The recorded measurements must be lists of numbers, all of one length.")
    used = getattr(log, "parameters", {})
    changed = {q.name: used[q.name] for q in law.parameters if used.get(q.name, q.value) != q.value}
    return (columns.T if law.measurements else np.empty((MADE_UP_SAMPLES, 0))), changed


def made_up_readings(law: Law) -> np.ndarray:
    """Gentle waves about the middle of each measurement's range."""
    waves = np.sin(
        np.outer(np.arange(MADE_UP_SAMPLES), 0.1 + 0.03 * np.arange(len(law.measurements)))
    )
    low, high = np.array([(q.min, q.max) for q in law.measurements]).reshape(-1, 2).T
    centres = [
        q.min / 2 + q.max / 2 if q.bracketed else min(max(1, q.min + 1), q.max - 1)
        for q in law.measurements
    ]
    return np.clip(np.multiply(centres, 1 + 0.05 * waves), low, high)


def replay(
    controller: Controller, precision: str, readings: np.ndarray, settings: Mapping[str, float]
) -> np.ndarray:
    """A row for each sample: the outputs, then the status."""
    step = CompiledStep(controller, precision)
    for name, value in settings.items():
        step[name] = value
    names = [quantity.name for quantity in step.law.measurements]
    return np.array(
        [
            [*step(**dict(zip(names, row, strict=True))).values(), step.status]
            for row in readings.tolist()
        ]
    )
