"""The test problems, as titrant models."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import titrant as tt
from titrant.studies import Setup, setup_of

_PUBLISHED = json.loads((Path(__file__).parent / "stiff_problems.json").read_text(encoding="utf-8"))
STIFF: dict[str, dict[str, Any]] = {name: _PUBLISHED[name] for name in ("hires", "orego", "pollu")}


def stiff_model(name: str) -> tt.Model:
    model = tt.Model(name)
    starts = enumerate(STIFF[name]["start"], 1)
    symbols = {f"y{i}": model.variable(f"y{i}", start=value) for i, value in starts}
    for symbol, rate in zip(symbols.values(), STIFF[name]["rhs"], strict=True):
        model.equation(model.der(symbol), eval(rate, {}, symbols))
    return model


def open_loops() -> dict[str, Setup]:
    """Each with 201 outputs and constant inputs."""

    def setup(model: tt.Model, end: float, **inputs: float) -> Setup:
        return Setup(model, t=np.linspace(0, end, 201), inputs=inputs)

    return {
        "tanning": setup(tt.models.tanning(), 6400, feed=0.1),
        **{name.upper(): setup(stiff_model(name), STIFF[name]["t_end"]) for name in STIFF},
        "alumina": setup(tt.models.alumina(), 1800, q_A=7e-4, q_B=1e-3, F_w=1e-3),
        "precipitation": setup(
            tt.models.precipitation(), 1800, q_A=1e-4, q_B=5e-4, q_u=3.6e-4, F_w=6e-4
        ),
        "recycle": setup(tt.models.recycle_cstr(), 12_000, F_j=0.0121),
        "pH reactor": setup(tt.models.ph_reactor(), 600, q3=19),
    }


def closed_loops() -> dict[str, Setup]:
    """Each study's own loop, with its sensors; the tanning reactor under its PI."""
    recycle = replace(setup_of("recycle", {"duration": 10_000}), start={"T_R": 345})
    tanning = Setup(tt.models.tanning(), tt.controllers.tanning_pi(), np.linspace(0, 6000, 201))
    return {
        "alumina": setup_of("alumina"),
        "precipitation": setup_of("precipitation", {"duration": 600}),
        "tanning": tanning,
        "recycle": recycle,
        "pH reactor": setup_of("learning"),
    }


def tube(equations: int) -> tt.Model:
    """An exothermic reaction with flow and dispersion, in cells of two equations each."""
    model, cells = tt.Model("tube"), equations // 2
    c, T = model.variable("c", start=0, size=cells), model.variable("T", start=1, size=cells)
    reaction = model.parameter("Da", 2) * c * ca.exp(5 * (1 - 1 / T))

    def transport(x: ca.SX, inlet: Any) -> ca.SX:
        before, after = ca.vertcat(inlet, x[:-1]), ca.vertcat(x[1:], x[-1])
        return cells * (before - x) + 0.01 * cells**2 * (before - 2 * x + after)

    model.equation(model.der(c), transport(c, model.input("u", 1)) - reaction)
    model.equation(model.der(T), transport(T, 1) + 0.2 * reaction - (T - 1))
    return model
