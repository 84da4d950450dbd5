"""What stands between a variable and the controller's reading of it."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from titrant.core.quantities import number, positive
from titrant.equations.model import Model


@dataclass(frozen=True)
class Sensor:
    """A first-order `lag`, then a `dead_time`, then Gaussian `noise` with that standard deviation.

    The sensor starts at rest, showing the true value. `errors` are added to the first readings, one
    each; with them a counterexample can be run again.
    """

    lag: float = 0.0
    dead_time: float = 0.0
    noise: float = 0.0
    errors: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name in ("lag", "dead_time", "noise"):
            checked = positive(getattr(self, name), f"A sensor's {name}", or_zero=True)
            object.__setattr__(self, name, checked)
        errors = tuple(
            number(error, "A reading's error") for error in np.ravel(self.errors).tolist()
        )
        object.__setattr__(self, "errors", errors)


def lagged_name(name: str) -> str:
    return f"{name}.lagged"


def lag_name(name: str) -> str:
    return f"{name}.lag"


def with_lags(model: Model, names: Sequence[str]) -> Model:
    """A copy of the model, with one more state for the lagged value of each name."""
    sensed = copy.copy(model)
    for name in names:
        # The engine replaces this start value with the true one.
        lagged = sensed.variable(lagged_name(name), start=0.0)
        lag = sensed.parameter(lag_name(name), 1.0)
        sensed.equation(sensed.der(lagged), (sensed[name] - lagged) / lag)
    return sensed


def draw_noise(name: str, seed: int, count: int) -> np.ndarray:
    """Each measurement has a stream of its own, so adding a sensor leaves the others' unchanged."""
    stream = int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:8], "little")
    return np.random.default_rng([seed, stream]).standard_normal(count)
