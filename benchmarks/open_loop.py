"""The five reactors and three stiff problems in open loop, against every peer."""

from __future__ import annotations

import contextlib
import io
import math
import statistics
from pathlib import Path

from benchmarks import compiled_peers
from benchmarks.problems import open_loops
from titrant.simulation.plotting import save_figure
from titrant.studies.race import (
    ATOL_SHARES,
    Curve,
    Race,
    first_build,
    runs_to_pay_back,
    seconds_text,
    work_precision,
)
from titrant.studies.report import TextTable

SOLVE_IVP = ("LSODA", "BDF", "Radau")
HEADLINE = ("tanning", "HIRES", "OREGO", "POLLU")


def table_of(title: str, races: list[Race], peers: tuple[str, ...]) -> TextTable:
    def cell(race: Race, peer: str) -> str:
        curve = race.curves.get(peer)
        return "n/a" if curve is None else curve.note or f"{race.ratio(peer):,.1f}"

    rows = [
        [
            race.name,
            seconds_text(race.curves["titrant"].seconds),
            *(cell(race, own) for own in peers),
        ]
        for race in races
    ]
    return TextTable(
        f"{title}, at an error of 1e-6: multiples of titrant's time", ["", "titrant", *peers], rows
    )


def run(quick: bool, out: Path) -> list[TextTable]:
    races, costs = [], []
    for name, setup in open_loops().items():
        if quick and name not in HEADLINE:
            continue
        build, race = (
            first_build(setup),
            Race(name, setup, shares=(1e-2,) if quick else ATOL_SHARES),
        )
        race.enter("titrant", [race.titrant])
        methods = ("LSODA", "odeint") if quick else (*SOLVE_IVP, "odeint")
        for peer, variants in [
            *race.scipy_entrants(methods),
            *(() if quick else compiled_peers.entrants(race)),
        ]:
            if isinstance(variants, str):
                race.curves[peer] = Curve(peer, note=variants)
            else:
                # At a loose tolerance, CasADi prints each failed evaluation.
                with contextlib.redirect_stderr(io.StringIO()):
                    curve = race.enter(peer, variants)
                if peer == "rosenbrock as C":
                    del curve.points[:-1]  # Only the last tolerance was compiled and timed.
        race.retime(3 if quick else 8)
        races.append(race)
        paid = (
            runs_to_pay_back(build, race, peer) if peer in race.curves else "n/a"
            for peer in ("LSODA", "odeint")
        )
        costs.append([name, f"{build:.2f} s", *paid])
    save_figure(work_precision(races), out / "open_loop.png")
    groups = {"best solve_ivp": SOLVE_IVP, "odeint": ("odeint",), "numbalsoda": ("numbalsoda",)}
    means = {
        label: statistics.geometric_mean(
            race.ratio(*peers) for race in races if race.name in HEADLINE
        )
        for label, peers in groups.items()
    }
    peers = ("LSODA", "odeint") if quick else (*SOLVE_IVP, "odeint", *compiled_peers.NAMES)
    return [
        table_of("Open loop", races, peers),
        TextTable(
            f"Geometric means over {', '.join(HEADLINE)}",
            list(means),
            [[f"{mean:.1f}" if math.isfinite(mean) else "not run" for mean in means.values()]],
        ),
        TextTable(
            "First build, and the runs that pay it back",
            ["", "build", "against LSODA", "against odeint"],
            costs,
        ),
    ]
