"""Estimates how far a run is from the true solution, by repeating it far more accurately."""

from __future__ import annotations

import warnings
from array import array

import numpy as np

from titrant.codegen.runtime.protocol import Outcome, Slot
from titrant.core.errors import TitrantWarning
from titrant.simulation.jobs.execution import execute, run_job
from titrant.simulation.jobs.job import Job
from titrant.simulation.result import Result

TIGHTER = 300
TOLERANCES_THAT_MATTER = 1000


def run_checked(job: Job, repeat: Job) -> Result:
    """The result of `job` with its `error`, for which the equal job `repeat` is used up."""
    defaults, settings = job.backend.defaults, repeat.settings
    rtol, atol = settings[Slot.RTOL], slice(defaults.layout.atol, defaults.layout.parameters)
    widest = max(settings[atol], default=0.0)
    job.settings[Slot.CHECKS_ALL] = 1
    result = run_job(job)
    # Where rounding leaves no room below, a looser run bounds the error instead.
    factor = max(1 / TIGHTER, 1e-14 / rtol) if rtol >= 1e-13 else 10
    settings[Slot.RTOL] = rtol * factor
    settings[atol] = array("d", (value * factor for value in settings[atol]))
    settings[Slot.MAX_STEPS] *= 10
    if result.t.size > 1:
        # Other steps, so that the two runs do not miss the same thing.
        shorter = np.ptp(result.t) / np.clip(result.t.size, 137, 1000)
        settings[Slot.MAX_STEP] = min(settings[Slot.MAX_STEP], shorter)
    reference, outcome = execute(repeat)
    names = defaults.system.variable_names
    errors = np.array([_largest_difference(result, reference, name) for name in names])
    if outcome not in (Outcome.FINE, Outcome.STOPPED):
        errors[:] = np.nan
    result._error = dict(zip(names, errors.tolist(), strict=True))
    result._error |= {name: errors[rows] for name, rows in names.arrays.items()}
    peaks = np.array([np.abs(result[name]).max() for name in names])
    allowed = np.minimum(TOLERANCES_THAT_MATTER * rtol, 0.1) * peaks + 100 * widest
    worst = int(np.argmax(errors / (allowed + 1e-300)))
    if np.isnan(errors).any():
        message = (
            f"A more accurate run fails at t = {settings[Slot.TIME]:.9g}. Do not trust this one."
        )
    elif errors[worst] > allowed[worst]:
        message = (
            f"The error of '{names.names[worst]}' is about {errors[worst]:.2g}, beside a largest "
            f"value of {peaks[worst]:.3g}. The model amplifies local errors: tighten rtol and atol."
        )
    else:
        return result
    warnings.warn(message, TitrantWarning, stacklevel=3)
    return result


def _largest_difference(result: Result, reference: Result, name: str) -> float:
    """Runs that a stop ended may differ in length. Their last points are those of the stop."""
    common = min(result.t.size, reference.t.size) - 1
    if common < 0:
        return np.nan
    ours, theirs = (np.append(run[name][:common], run[name][-1]) for run in (result, reference))
    return float(np.abs(ours - theirs).max())
