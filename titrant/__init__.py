"""Write a process once, as equations. Simulate, linearise, prove and deploy from that model."""

from titrant import controllers, models
from titrant.codegen.export import export_c
from titrant.codegen.step import CompiledStep
from titrant.equations.controller import Controller, Status
from titrant.equations.errors import (
    CompileError,
    DataError,
    ModelError,
    SimulationError,
    TitrantError,
    TitrantWarning,
)
from titrant.equations.model import Model
from titrant.equations.ports import Port
from titrant.simulation.result import Result, Samples
from titrant.simulation.sensors import Sensor
from titrant.simulation.signals import Ramps, Steps
from titrant.simulation.simulator import Simulator, simulate
from titrant.version import VERSION as __version__

__all__ = [
    "CompileError",
    "CompiledStep",
    "Controller",
    "DataError",
    "Model",
    "ModelError",
    "Port",
    "Ramps",
    "Result",
    "Samples",
    "Sensor",
    "SimulationError",
    "Simulator",
    "Status",
    "Steps",
    "TitrantError",
    "TitrantWarning",
    "__version__",
    "controllers",
    "export_c",
    "models",
    "simulate",
]
