"""Acid-base chemistry, and one model for each reactor."""

from titrant.models import components
from titrant.models.alumina import alumina, tank_concentration
from titrant.models.chemistry import (
    AcidBase,
    Ion,
    Reagent,
    Species,
    charge_balance,
    solve_ph,
    water_charge,
)
from titrant.models.tanning import tanning

__all__ = [
    "AcidBase",
    "Ion",
    "Reagent",
    "Species",
    "alumina",
    "charge_balance",
    "components",
    "solve_ph",
    "tank_concentration",
    "tanning",
    "water_charge",
]
