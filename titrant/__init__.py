"""Write a process once, as equations. Simulate, linearise, prove and deploy from that model."""

from titrant import controllers, models
from titrant.analysis.bounds import Bound, Verdict, bound, prove
from titrant.analysis.certificate import Certificate, Proof
from titrant.analysis.closed_form import ClosedForm, closed_form
from titrant.analysis.linear import Linearization, LinearizationSeries
from titrant.analysis.linearize import linearize, linearize_along
from titrant.analysis.lyapunov import certify
from titrant.analysis.margins import Margins, frozen_margins
from titrant.analysis.point import steady_state
from titrant.analysis.recheck import check_certificate
from titrant.codegen.export import Export, export_c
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
from titrant.simulation.fmu import export_fmu
from titrant.simulation.result import Result, Samples
from titrant.simulation.sensors import Sensor
from titrant.simulation.signals import Ramps, Steps
from titrant.simulation.simulator import Simulator, simulate
from titrant.version import VERSION as __version__

__all__ = [
    "Bound",
    "Certificate",
    "ClosedForm",
    "CompileError",
    "CompiledStep",
    "Controller",
    "DataError",
    "Export",
    "Linearization",
    "LinearizationSeries",
    "Margins",
    "Model",
    "ModelError",
    "Port",
    "Proof",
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
    "Verdict",
    "__version__",
    "bound",
    "certify",
    "check_certificate",
    "closed_form",
    "controllers",
    "export_c",
    "export_fmu",
    "frozen_margins",
    "linearize",
    "linearize_along",
    "models",
    "prove",
    "simulate",
    "steady_state",
]
