"""Declares the parameters of a shipped law from a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from titrant.equations.model import Model
from titrant.sampled.controller import Controller

TINY = 1e-9


class Setting(NamedTuple):
    default: float
    least: float
    unit: str
    description: str
    standing: str = "illustrative"


def declare(
    owner: Controller | Model, settings: Mapping[str, Setting], names: Iterable[str] | None = None
) -> None:
    for name in settings if names is None else names:
        default, least, unit, description, standing = settings[name]
        owner.parameter(
            name, default, min=least, unit=unit, description=description, standing=standing
        )
