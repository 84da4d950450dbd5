"""The five reactors under their controllers, against a SciPy loop around the same controller."""

from __future__ import annotations

from pathlib import Path

from benchmarks.open_loop import table_of
from benchmarks.problems import closed_loops
from titrant.simulation.plotting import save_figure
from titrant.studies.race import Race, work_precision
from titrant.studies.report import TextTable


def run(quick: bool, out: Path) -> list[TextTable]:
    # Between two samples a plant is seldom stiff, so an explicit method takes part too.
    methods = ("RK45", "odeint") if quick else ("RK45", "LSODA", "Radau", "odeint")
    races = []
    for name, setup in list(closed_loops().items())[: 1 if quick else None]:
        race = Race(name, setup, shares=(1e-2,))
        for peer, variants in [("titrant", [race.titrant]), *race.scipy_entrants(methods)]:
            race.enter(peer, variants, every=2)
        race.retime()
        races.append(race)
    save_figure(work_precision(races), out / "closed_loop.png")
    return [table_of("Closed loop", races, methods)]
