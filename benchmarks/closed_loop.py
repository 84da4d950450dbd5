"""The five reactors under their controllers, against a SciPy loop around the same controller."""

from __future__ import annotations

from pathlib import Path

from benchmarks.open_loop import table_of
from benchmarks.problems import closed_loops
from titrant.comparison.work_precision import WorkPrecision, work_precision_figure
from titrant.reporting.tables import TextTable
from titrant.simulation.plotting import save_figure


def run(quick: bool, out: Path) -> list[TextTable]:
    # Between two samples a plant is seldom stiff, so an explicit method takes part too.
    methods = ("RK45", "odeint") if quick else ("RK45", "LSODA", "Radau", "odeint")
    comparisons = []
    for name, setup in list(closed_loops().items())[: 1 if quick else None]:
        comparison = WorkPrecision(name, setup, shares=(1e-2,))
        for peer, variants in [
            ("titrant", [comparison.titrant]),
            *comparison.scipy_entrants(methods),
        ]:
            comparison.enter(peer, variants, every=2)
        comparison.retime()
        comparisons.append(comparison)
    save_figure(work_precision_figure(comparisons), out / "closed_loop.png")
    return [table_of("Closed loop", comparisons, methods)]
