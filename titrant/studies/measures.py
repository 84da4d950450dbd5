"""Figures of merit that several studies share."""

from __future__ import annotations

import math

import numpy as np


def settling_time(t: np.ndarray, error: np.ndarray, band: float) -> float:
    """The first time from which the error stays within the band; infinity if it ends outside."""
    outside = np.flatnonzero(~(np.abs(error) <= band))
    if not outside.size:
        return float(t[0])
    return float(t[outside[-1] + 1]) if outside[-1] + 1 < t.size else math.inf


def settling_text(time: float) -> str:
    return f"from {time:g} s" if math.isfinite(time) else "never"


def time_text(time: float) -> str:
    return f"{time:g}" if math.isfinite(time) else "never"


def sample_grid(end: float, dt: float, most: int = 200_000) -> np.ndarray:
    """Output times from 0 to `end`, one for each sample where that is not too many."""
    return np.linspace(0, end, min(max(round(end / dt), 1), most) + 1)
