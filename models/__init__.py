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
from titrant.models.measured import MeasuredReagent
from titrant.models.ph_reactor import ph_reactor
from titrant.models.precipitation import Salt, precipitation
from titrant.models.recycle import recycle_cstr
from titrant.models.tanning import tanning

__all__ = [
    "AcidBase",
    "Ion",
    "MeasuredReagent",
    "Reagent",
    "Salt",
    "Species",
    "alumina",
    "charge_balance",
    "components",
    "ph_reactor",
    "precipitation",
    "recycle_cstr",
    "solve_ph",
    "tank_concentration",
    "tanning",
    "water_charge",
]
