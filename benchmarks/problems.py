"""The test problems, as titrant models."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import titrant as tt

_PUBLISHED = json.loads((Path(__file__).parent / "stiff_problems.json").read_text(encoding="utf-8"))
STIFF: dict[str, dict[str, Any]] = {name: _PUBLISHED[name] for name in ("hires", "orego", "pollu")}


def stiff_model(name: str) -> tt.Model:
    model = tt.Model(name)
    starts = enumerate(STIFF[name]["start"], 1)
    symbols = {f"y{i}": model.variable(f"y{i}", start=value) for i, value in starts}
    for symbol, rate in zip(symbols.values(), STIFF[name]["rhs"], strict=True):
        model.equation(model.der(symbol), eval(rate, {}, symbols))
    return model
