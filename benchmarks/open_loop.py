"""The five reactors and three stiff problems in open loop, against every peer."""

from __future__ import annotations

import contextlib
import io
import math
import statistics
from pathlib import Path

from benchmarks import compiled_peers
from benchmarks.problems import open_loops
from titrant.comparison.sweeps import ATOL_SHARES, Curve
from titrant.comparison.work_precision import (
    EXPLICIT,
    WorkPrecision,
    first_build,
    runs_to_pay_back,
    seconds_text,
    work_precision_figure,
)
from titrant.reporting.tables import TextTable
from titrant.simulation.plotting import save_figure

SOLVE_IVP = ("LSODA", "BDF", "Radau", *EXPLICIT)
HEADLINE = ("tanning", "HIRES", "OREGO", "POLLU")


def table_of(title: str, comparisons: list[WorkPrecision], peers: tuple[str, ...]) -> TextTable:
    def cell(comparison: WorkPrecision, peer: str) -> str:
        curve = comparison.curves.get(peer)
        return "n/a" if curve is None else curve.note or f"{comparison.ratio(peer):,.1f}"

    rows = [
        [
            comparison.name,
            seconds_text(comparison.curves["titrant"].seconds),
            *(cell(comparison, peer) for peer in peers),
        ]
        for comparison in comparisons
    ]
    return TextTable(
        f"{title}, at an error of 1e-6: multiples of titrant's time", ["", "titrant", *peers], rows
    )


def run(quick: bool, out: Path) -> list[TextTable]:
    comparisons, costs = [], []
    for name, setup in open_loops().items():
        if quick and name not in HEADLINE:
            continue
        build, comparison = (
            first_build(setup),
            WorkPrecision(name, setup, shares=(1e-2,) if quick else ATOL_SHARES),
        )
        comparison.enter("titrant", [comparison.titrant])
        methods = ("LSODA", "odeint") if quick else (*SOLVE_IVP, "odeint")
        for peer, variants in [
            *comparison.scipy_entrants(methods),
            *(() if quick else compiled_peers.entrants(comparison)),
        ]:
            if isinstance(variants, str):
                comparison.curves[peer] = Curve(peer, note=variants)
            else:
                # At a loose tolerance, CasADi prints each failed evaluation.
                with contextlib.redirect_stderr(io.StringIO()):
                    comparison.enter(peer, variants)
        comparison.retime(3 if quick else 8)
        if curve := comparison.curves.get("rosenbrock as C"):
            # Only a tolerance that met the target was compiled and timed.
            curve.points = curve.points[-1:] if curve.matched else []
        comparisons.append(comparison)
        paid = (
            runs_to_pay_back(build, comparison, peer) if peer in comparison.curves else "n/a"
            for peer in ("LSODA", "odeint")
        )
        costs.append([name, f"{build:.2f} s", *paid])
    save_figure(work_precision_figure(comparisons), out / "open_loop.png")
    groups = {"best solve_ivp": SOLVE_IVP, "odeint": ("odeint",), "numbalsoda": ("numbalsoda",)}
    means = {
        label: statistics.geometric_mean(
            comparison.ratio(*peers) for comparison in comparisons if comparison.name in HEADLINE
        )
        for label, peers in groups.items()
    }
    peers = ("LSODA", "odeint") if quick else (*SOLVE_IVP, "odeint", *compiled_peers.NAMES)
    return [
        table_of("Open loop", comparisons, peers),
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
