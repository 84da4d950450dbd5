"""Write a process once, as equations. Simulate, linearise, prove and deploy from that model."""

from titrant import controllers, models
from titrant.analysis.bounds import Bound, Verdict, bound, prove
from titrant.analysis.certificate import Certificate, Proof
from titrant.analysis.closed_form import ClosedForm, closed_form
from titrant.analysis.fit_result import Comparison, Fit
from titrant.analysis.fitting import fit
from titrant.analysis.identify import Identification, identify, load_reagent
from titrant.analysis.linear import Linearization, LinearizationSeries
from titrant.analysis.linearize import linearize, linearize_along
from titrant.analysis.lyapunov import certify
from titrant.analysis.margins import Margins, frozen_margins
from titrant.analysis.point import steady_state
from titrant.analysis.recheck import check_certificate
from titrant.analysis.titration import Titration
from titrant.codegen.export import Export, export_c
from titrant.codegen.step import CompiledStep
from titrant.data.reader import read_table
from titrant.data.table import Table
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
from titrant.simulation.ensemble import ensemble
from titrant.simulation.fmu import export_fmu
from titrant.simulation.result import Result, Samples
from titrant.simulation.runs import Ensemble
from titrant.simulation.sensors import Sensor
from titrant.simulation.signals import Ramps, Steps
from titrant.simulation.simulator import Simulator, simulate
from titrant.simulation.specification import Within
from titrant.studies.own_run import report
from titrant.studies.report import Report
from titrant.studies.robustness import Robustness, robustness
from titrant.studies.setup import Setup
from titrant.version import VERSION as __version__

__all__ = [
    "Bound",
    "Certificate",
    "ClosedForm",
    "Comparison",
    "CompileError",
    "CompiledStep",
    "Controller",
    "DataError",
    "Ensemble",
    "Export",
    "Fit",
    "Identification",
    "Linearization",
    "LinearizationSeries",
    "Margins",
    "Model",
    "ModelError",
    "Port",
    "Proof",
    "Ramps",
    "Report",
    "Result",
    "Robustness",
    "Samples",
    "Sensor",
    "Setup",
    "SimulationError",
    "Simulator",
    "Status",
    "Steps",
    "Table",
    "TitrantError",
    "TitrantWarning",
    "Titration",
    "Verdict",
    "Within",
    "__version__",
    "bound",
    "certify",
    "check_certificate",
    "closed_form",
    "controllers",
    "ensemble",
    "export_c",
    "export_fmu",
    "fit",
    "frozen_margins",
    "identify",
    "linearize",
    "linearize_along",
    "load_reagent",
    "models",
    "prove",
    "read_table",
    "report",
    "robustness",
    "simulate",
    "steady_state",
]
