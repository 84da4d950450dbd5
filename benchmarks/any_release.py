"""Measurements that use only what the first release had, so that they run under either."""

from __future__ import annotations

import functools
import resource
import time
import timeit

import numpy as np

import titrant as tt
from benchmarks.problems import open_loops, tube
from titrant.studies import Setup, setup_of


def matched_time(setup: Setup) -> float:
    """The least time of a run whose error is at most 1e-6 of each variable's peak."""
    simulator = tt.Simulator(setup.plant, controller=setup.controller, sensors=setup.sensors)
    run = functools.partial(simulator.run, setup.times, inputs=setup.inputs, start=setup.start)
    exact, best = run(rtol=1e-12, atol=1e-18), np.inf
    variables = setup.plant.reduced().variable_names
    peaks = {name: float(np.abs(exact[name]).max()) or 1.0 for name in variables}
    for share in (1e2, 1, 1e-1, 1e-2, 1e-3):
        for rtol in (10 ** -np.arange(3, 11, 0.25)).tolist():
            atol = {name: rtol * share * peak for name, peak in peaks.items()}
            trial = functools.partial(run, rtol=rtol, atol=atol)
            try:
                found = trial()
            except tt.SimulationError:
                continue
            if all(np.abs(found[x] - exact[x]).max() <= 1e-6 * peak for x, peak in peaks.items()):
                best = min(best, *timeit.repeat(trial, number=1, repeat=100))
                break
    return best


def warm_runs() -> dict[str, float]:
    setups = dict(list(open_loops().items())[:4]) | {"alumina in closed loop": setup_of("alumina")}
    return {name: matched_time(setup) for name, setup in setups.items()}


def tube_run(equations: int) -> dict[str, float]:
    began = time.perf_counter()
    simulator = tt.Simulator(tube(equations))
    ready = time.perf_counter() - began
    simulator.run(np.linspace(0, 3, 61))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return {"ready": ready, "all": time.perf_counter() - began, "MB": peak}
