"""How long the proofs of loops take, and how much reading error those of alumina bear."""

from __future__ import annotations

import runpy
import time
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np

import titrant as tt
from titrant.models import AcidBase, Ion, charge_balance
from titrant.reporting.tables import TextTable
from titrant.studies import Setup, setup_to_prove

BOUNDS = 0.001, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03


def tutorial_tank(gain: float = 1 / 15, pump: float = 0.005) -> Setup:
    """With the citric acid that the tutorial's titrations were made from."""
    acid, m = AcidBase([3.13, 4.76, 6.40]), tt.Model("tank")
    feed, soda = m.input("feed", 0.002, min=0), m.input("soda", 0.0, min=0)
    V, N, base = (m.variable(name, start=x) for name, x in (("V", 1), ("N", 0.1), ("base", 0.1)))
    m.equation(m.der(V), feed + soda)
    m.equation(m.der(N), m.parameter("strength", 0.1) * feed)
    m.equation(m.der(base), soda)
    pH = m.variable("pH", guess=5, min=0, max=14)
    m.equation(charge_balance(pH, [(acid, N), (Ion(1), base)], V), 0)
    c = tt.Controller("dosing", dt=1.0)
    reading, flow = c.measurement("pH", min=0, max=14), 0.1 * c.measurement("feed", min=0)
    counted, wanted = c.state("counted", 0.1), -acid.mean_charge(c.parameter("pH_ref", 5.0))
    c.update(counted, counted + c.dt * flow)
    error = (-acid.mean_charge(reading) - wanted) * counted
    c.output("soda", wanted * flow - c.parameter("gain", gain) * error, min=0, max=pump)
    return Setup(
        m,
        c,
        np.linspace(0, 600, 301),
        {"pH": tt.Sensor(lag=2)},
        specification=[tt.Within("pH", 4.8, 5.2, since=60)],
        uncertain={"strength": (0.09, 0.11)},
        noise_bounds={"pH": 0.03},
    )


def starter() -> Setup:
    names = runpy.run_path(str(Path(tt.__file__).parent / "cli" / "templates" / "plant.py"))
    keys = "model", "controller", "t", "sensors", "inputs", "specification", "uncertain"
    return Setup(**{key: names[key] for key in keys}, noise_bounds=names["noise_bounds"])


def tanning(highest: float) -> Setup:
    return Setup(
        tt.models.tanning(),
        tt.controllers.tanning_pi(),
        np.linspace(0, 2400, 241),
        specification=[tt.Within("T", high=highest)],
        uncertain={"K": (180, 220)},
        noise_bounds={"T": 0.15},
    )


def level() -> Setup:
    m, c = tt.Model("tank"), tt.Controller("level", dt=0.5)
    h, q = m.variable("h", start=1.0, min=0), m.input("q", min=0, max=3)
    m.equation(m.der(2 * h), q - m.parameter("k", 0.5) * ca.sqrt(h))
    error, i = 2 - c.measurement("h"), c.state("i", 0.0)
    c.output("q", 2 * error + i, min=0, max=3, integral=i)
    c.update(i, i + 0.5 * c.dt * error)
    band = tt.Within("h", 1.9, 2.1, since=20)
    return Setup(m, c, np.linspace(0, 60, 121), specification=[band], uncertain={"k": (0.4, 0.6)})


def alumina(set_point: float, bound: float) -> Setup:
    return setup_to_prove("alumina", {"pH_ref": set_point, "probe_bound": bound})


def timed(setup: Setup, **options: float) -> tuple[str, str]:
    began = time.perf_counter()
    status = tt.prove_loop(setup, **{"time_limit": 30, **options}).status  # type: ignore[arg-type]
    return status, f"{time.perf_counter() - began:.1f} s"


def widest(set_point: float) -> tuple[str, ...]:
    """By bisection in the list of bounds."""
    low, high, row = -1, len(BOUNDS), (f"{set_point:g}", "none", "")
    while high - low > 1:
        middle = (low + high) // 2
        status, seconds = timed(alumina(set_point, BOUNDS[middle]))
        if status == "proved":
            low, row = middle, (row[0], f"±{BOUNDS[middle]:g}", seconds)
        else:
            high = middle
    return row


def run(quick: bool, folder: Path) -> list[TextTable]:
    tt.prove_loop(level())  # The library of enclosures is built once for all loops.
    unfiltered = replace(alumina(7.5, 0.005), controller=tt.controllers.alumina_controller())
    # With the tutorial's small pump, even an oscillation stays inside the band.
    oscillating = tutorial_tank(4, pump=0.05)
    rows = [
        ("the tutorial's tank", *timed(tutorial_tank())),
        ("the same, with the sign flipped", *timed(tutorial_tank(-1 / 15))),
        ("the same, with a gain that oscillates", *timed(oscillating)),
        ("the starter", *timed(starter())),
        ("tanning_pi, T ≤ 373.6 K", *timed(tanning(373.6))),
        ("tanning_pi, T ≤ 373.15 K", *timed(tanning(373.15))),
        ("alumina_controller() at 7.5, ±0.005", *timed(unfiltered)),
        ("the level loop, for ever", *timed(level(), forever=True)),
    ]
    tables = [TextTable("Proofs of loops", ("loop", "status", "time"), rows)]
    if not quick:
        title, header = "The alumina study's loop", ("set point", "widest bound proved", "time")
        tables.append(TextTable(title, header, [widest(x) for x in (4.5, 6, 7.5, 9, 10.5)]))
    return tables
