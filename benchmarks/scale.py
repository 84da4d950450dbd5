"""Ensembles, large models, large files, and starting from cold."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import titrant as tt
from benchmarks.problems import tube
from benchmarks.timing import in_new_process, in_turns
from titrant.codegen.build.cache import cold_cache
from titrant.comparison.work_precision import seconds_text
from titrant.reporting.tables import TextTable
from titrant.simulation.ensembles import scheduler as ensembles

MODEL, TIMES, INPUTS = tt.models.tanning(), np.linspace(0, 6400, 201), {"feed": 0.1}


def members(count: int, **options: Any) -> tt.Ensemble:
    K = np.random.default_rng(0).uniform(150, 250, count)
    return tt.ensemble(MODEL, TIMES, inputs=INPUTS, parameters={"K": K}, progress=False, **options)


def _without_lanes(count: int) -> tt.Ensemble:
    fewest, ensembles.FEWEST_IN_LANES = ensembles.FEWEST_IN_LANES, count + 1
    try:
        return members(count)
    finally:
        ensembles.FEWEST_IN_LANES = fewest


def _ensembles(quick: bool) -> TextTable:
    simulator, count = tt.Simulator(MODEL), 10_000

    def loop() -> None:
        for K in np.random.default_rng(0).uniform(150, 250, count).tolist():
            simulator.run(TIMES, inputs=INPUTS, parameters={"K": K})

    runs = {
        "10,000 single runs in a loop": loop,
        "10,000 members": partial(members, count),
        "10,000 members, without lanes": partial(_without_lanes, count),
        "10,000 members, one thread": partial(members, count, threads=1),
        "10,000 members, summaries only": partial(members, count, keep=[]),
        "100,000 members, summaries only": partial(members, 10 * count, keep=[]),
    }
    times = in_turns(*runs.values(), rounds=2 if quick else 10)
    rows = [
        [
            label,
            seconds_text(duration),
            f"{times[0] / duration * (10 if '100,' in label else 1):.2f}",
            f"{duration / times[1]:.2f}",
        ]
        for label, duration in zip(runs, times, strict=True)
    ]
    _, memory = in_new_process("members(100_000, keep=[])", "from benchmarks.scale import members")
    title = f"Ensembles of the tanning reactor (100,000 with summaries peak at {memory:.0f} MB)"
    return TextTable(
        title, ["", "time", "throughput over the loop's", "time over 10,000 members'"], rows
    )


def run_tube(equations: int) -> None:
    with cold_cache():
        tt.simulate(tube(equations), np.linspace(0, 3, 61))


def run(quick: bool, out: Path) -> list[TextTable]:
    first_run = "import titrant as tt; tt.simulate(tt.models.tanning(), [0, 1])"
    with cold_cache():
        cold, cached = in_new_process(first_run), in_new_process(first_run)
    found = {
        "import titrant": min(in_new_process("import titrant") for _ in range(5)),
        "import and a first tanning run, nothing cached": cold,
        "the same, with the build cached": cached,
    }
    for size in (1000,) if quick else (1000, 10_000):
        label = f"a tube of {size:,} equations: build, compile and run"
        found[label] = in_new_process(f"run_tube({size})", "from benchmarks.scale import run_tube")
    with tempfile.TemporaryDirectory() as scratch:
        path, count = str(Path(scratch, "long.csv")), 100_000 if quick else 1_000_000
        numbers = np.random.default_rng(0).random((count, 4))
        np.savetxt(path, numbers, "%.6f", ",", header="t,a,b,c", comments="")
        found[f"read_table, {count:,} rows of 4"] = in_new_process(
            f"tt.read_table({path!r})", "import titrant as tt"
        )
    rows = [
        [label, seconds_text(seconds), f"{memory:.0f} MB"]
        for label, (seconds, memory) in found.items()
    ]
    return [_ensembles(quick), TextTable("In a new process", ["", "time", "peak memory"], rows)]
