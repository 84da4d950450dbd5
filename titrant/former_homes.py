"""Keeps each public name importable from the module that defined it in an earlier release."""

from __future__ import annotations

import importlib
import importlib.machinery
import importlib.util
import sys
from types import ModuleType

FORMER_HOMES = {
    "analysis.bounds": "Bound Verdict bound prove",
    "analysis.certificate": "Certificate Proof",
    "analysis.closed_form": "ClosedForm closed_form",
    "analysis.fit_result": "Comparison Fit",
    "analysis.fitting": "fit",
    "analysis.identify": "Identification identify load_reagent",
    "analysis.linear": "Linearization LinearizationSeries",
    "analysis.linearize": "linearize linearize_along",
    "analysis.lyapunov": "certify",
    "analysis.margins": "Margins frozen_margins",
    "analysis.point": "steady_state",
    "analysis.recheck": "check_certificate",
    "analysis.titration": "Titration",
    "codegen.export": "Export export_c",
    "codegen.step": "CompiledStep",
    "controllers.alumina": "alumina_controller alumina_ideal_loop",
    "controllers.batch_filters": "PAPER_FILTERS BatchFilters",
    "controllers.ilc": "Ilc",
    "controllers.inmpc": "Bmpc Inmpc",
    "controllers.learning": "Learner run_batches",
    "controllers.precipitation": "precipitation_controller precipitation_pi",
    "controllers.recycle": "recycle_controller recycle_ideal_loop",
    "controllers.tanning": "tanning_nmpc tanning_pi",
    "equations.controller": "Controller Status",
    "equations.errors": "CompileError DataError ModelError "
    "SimulationError TitrantError TitrantWarning",
    "simulation.ensemble": "ensemble",
    "simulation.runs": "Ensemble",
    "studies.own_run": "report",
    "studies.report": "Report Report",
    "studies.robustness": "Robustness robustness",
    "studies.setup": "Setup Setup",
}


def restore_former_homes(*packages: ModuleType) -> None:
    """Give each former home its names, which are looked up in the public `packages`."""
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    for home, names in FORMER_HOMES.items():
        vars(_module(f"titrant.{home}")).update({name: public[name] for name in names.split()})


def _module(name: str) -> ModuleType:
    """The module of this name, which is made empty if there is no longer one."""
    if importlib.util.find_spec(name) is None:
        parent, _, child = name.rpartition(".")
        sys.modules[name] = importlib.util.module_from_spec(
            importlib.machinery.ModuleSpec(name, None)
        )
        vars(sys.modules[parent]).setdefault(child, sys.modules[name])
    return importlib.import_module(name)
