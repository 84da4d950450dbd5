"""Times solvers at a matched, measured error: titrant against SciPy, on any setup."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from titrant.codegen.build.cache import cold_cache
from titrant.comparison.peer_loop import PeerLoop
from titrant.core.errors import ModelError
from titrant.core.progress import tracked
from titrant.core.symbols import depends_on, stack
from titrant.reporting.report import Report
from titrant.reporting.tables import TextTable
from titrant.simulation.plotting import REFERENCE, panels, plain
from titrant.simulation.setup import Setup
from titrant.simulation.simulator import Simulator

TARGET = 1e-6
LONGEST_RUN_SECONDS = 10.0
TOLERANCES = 10 ** -np.arange(3, 12.1, 0.25)
ATOL_SHARES = (1.0, 1e-1, 1e-2, 1e-3, 1e2)
"""Each solver's atol is rtol times a variable's peak times one of these, whichever is fastest."""

NOISE = 2.0
"""On a busy machine one timing can be off by this factor, so such variants are timed again."""

Run = Callable[[], Any]
Solver = Callable[[float, float], Run]
"""From rtol and the share for atol, a run that gives every variable, or our Result."""


@dataclass
class Curve:
    """One solver's work against its precision."""

    name: str
    points: list[tuple[float, float]] = field(default_factory=list)
    """(error, seconds)"""
    matched: Run | None = None
    seconds: float = math.inf
    note: str = ""


def best_time(run: Run, budget: float = 0.2) -> float:
    """The least time of a warm call, over as many repeats as fit in about `budget` seconds."""
    once = timeit.timeit(run, number=1)
    number = max(int(0.002 / once), 1)
    repeats = min(int(budget / (once * number)), 100)
    return min(
        [once, *(total / number for total in timeit.repeat(run, number=number, repeat=repeats))]
    )


class WorkPrecision:
    def __init__(
        self,
        name: str,
        setup: Setup,
        target: float = TARGET,
        shares: tuple[float, ...] = ATOL_SHARES,
    ):
        self.name, self.setup, self.target = name, setup, target
        self.shares = shares
        self.simulator = Simulator(setup.plant, controller=setup.controller, sensors=setup.sensors)
        self.keywords = {
            key: given for key in ("inputs", "start") if (given := getattr(setup, key))
        }
        like = self.simulator.run(setup.times, **self.keywords)
        self.loop = PeerLoop(setup, like)
        system = self.loop.system
        # What follows a controller's output at once jumps at the very times that are compared.
        driven = stack(
            q.symbol for q in system.flat.inputs if setup.controller and q.name in like.samples
        )
        self.rows = [
            i
            for i in range(len(system.variable_names))
            if not depends_on(system.variables[i], driven)
        ]
        self.names = [system.variable_names.names[row] for row in self.rows]
        solved = system.states + system.implicit
        self.peaks = {
            u.name: float(np.abs(like[u.name] if u.is_declared else like.internal(u.name)).max())
            or 1.0
            for u in solved
        }
        self.state_peaks = np.array([self.peaks[state.name] for state in system.states])
        self.reference = self.loop("LSODA", 1e-13, 1e-16 * self.state_peaks, True)[self.rows]
        self.curves: dict[str, Curve] = {}
        self._close: dict[str, list[Curve]] = {}
        if (gap := self.error(self.titrant(1e-12, 1e-3)())) > target / 2:
            raise ModelError(
                f"At their tightest tolerances, titrant and LSODA differ by {gap:.2g}, so there "
                "is no "
                f"reference for an error of {target:g}. The model may be chaotic, or have a "
                "switch that "
                "LSODA steps over. Give a larger error or a shorter run."
            )

    def error(self, values: Any) -> float:
        """The worst over times and variables, as a share of that variable's largest value."""
        ours = (
            values[self.rows]
            if isinstance(values, np.ndarray)
            else np.array([values[name] for name in self.names])
        )
        gaps = np.abs(ours - self.reference).max(axis=1) / np.abs(self.reference).max(axis=1).clip(
            1e-300
        )
        return float(np.nan_to_num(gaps, nan=np.inf).max())

    def titrant(self, rtol: float, share: float) -> Run:
        atol = {name: rtol * share * peak for name, peak in self.peaks.items()}
        return functools.partial(
            self.simulator.run, self.setup.times, rtol=rtol, atol=atol, **self.keywords
        )

    def scipy(self, method: str, use_jacobian: bool) -> Solver:
        return lambda rtol, share: functools.partial(
            self.loop, method, rtol, rtol * share * self.state_peaks, use_jacobian
        )

    def scipy_entrants(self, methods: tuple[str, ...]) -> Iterator[tuple[str, list[Solver]]]:
        for method in methods:
            choices = (
                (False,)
                if method in ("RK45", "DOP853")
                else (True,)
                if method in ("BDF", "Radau")
                else (True, False)
            )
            # odeint has no dense output, so it cannot serve a delay.
            if not (method == "odeint" and self.loop.plant.tau):
                yield method, [self.scipy(method, choice) for choice in choices]

    def enter(self, name: str, variants: list[Solver], every: int = 1) -> Curve:
        """Tighten each variant's tolerance until it meets the target, and keep the fastest."""
        curves = [Curve(name, note="not reached")]
        for solver, share in itertools.product(variants, self.shares):
            curves.append(
                self._sweep(
                    name, solver, share, every, min(candidate.seconds for candidate in curves)
                )
            )
        self.curves[name] = best = min(curves, key=lambda candidate: candidate.seconds)
        self._close[name] = [
            candidate
            for candidate in curves
            if candidate.matched and candidate.seconds <= NOISE * best.seconds
        ] or [best]
        return best

    def _sweep(self, name: str, solver: Solver, share: float, every: int, to_beat: float) -> Curve:
        curve, index = Curve(name), 0
        while index < len(TOLERANCES):
            run = solver(float(TOLERANCES[index]), share)
            began = time.perf_counter()
            try:
                error = self.error(run())
            except Exception:  # A loose tolerance can make any solver fail, each in its own way.
                index += 4
                continue
            seconds = time.perf_counter() - began
            seconds = best_time(run, 0.01) if seconds < 0.05 else seconds
            curve.points.append((error, seconds))
            if error <= self.target:
                curve.matched, curve.seconds = run, seconds
                break
            if seconds > min(LONGEST_RUN_SECONDS, NOISE * to_beat):
                break
            # Far from the target, tolerances can be skipped without passing it.
            index += every * (
                4 if error > 100 * self.target else 2 if error > 10 * self.target else 1
            )
        return curve

    def retime(self, rounds: int = 3) -> None:
        """Time the matched runs again in turns, so that a drift of the machine hits all alike."""
        for _, (name, close) in itertools.product(range(rounds), self._close.items()):
            for curve in close:
                if curve.matched and curve.seconds < 1:
                    curve.seconds = min(curve.seconds, best_time(curve.matched, 0.02))
            self.curves[name] = min(close, key=lambda candidate: candidate.seconds)

    def ratio(self, *names: str) -> float:
        """How many times as long the fastest of these takes as titrant."""
        times = [self.curves[name].seconds for name in names if name in self.curves]
        return min(times, default=math.nan) / self.curves["titrant"].seconds


def seconds_text(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}" if math.isfinite(seconds) else "-"


def work_precision_figure(comparisons: list[WorkPrecision]) -> Figure:
    columns = min(len(comparisons), 2)
    figure, axes = panels(
        math.ceil(len(comparisons) / columns),
        columns,
        "Warm time against measured error",
        sharex=False,
    )
    figure.set_figheight(figure.get_figheight() * 1.4)
    colours = {
        name: f"C{i}"
        for i, name in enumerate(
            dict.fromkeys(n for comparison in comparisons for n in comparison.curves)
        )
    }
    for panel, comparison in zip(axes, comparisons, strict=False):
        for name, curve in comparison.curves.items():
            if curve.points:
                panel.loglog(
                    *np.transpose(curve.points).clip(1e-14),
                    "o-",
                    markersize=3,
                    color=colours[name],
                    label=name,
                )
        panel.axvline(comparison.target, **REFERENCE)
        panel.set(title=plain(comparison.name), xlabel="error", ylabel="seconds")
    for panel in axes[len(comparisons) :]:
        panel.remove()
    lines = {
        line.get_label(): line
        for panel in axes[: len(comparisons)]
        for line in panel.lines
        if line.get_label() in colours
    }
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5)
    return figure


def first_build(setup: Setup) -> float:
    """Seconds from the written equations to a loaded library, with nothing cached."""
    with cold_cache():
        began = time.perf_counter()
        Simulator(
            copy.copy(setup.plant), controller=copy.copy(setup.controller), sensors=setup.sensors
        )
        return time.perf_counter() - began


def runs_to_pay_back(build: float, comparison: WorkPrecision, peer: str) -> str:
    saved = comparison.curves[peer].seconds - comparison.curves["titrant"].seconds
    return f"{math.ceil(build / saved):,}" if 0 < saved < math.inf else "-"


def bench(setup: Setup, target: float = TARGET) -> Report:
    """The comparison with SciPy for one setup."""
    build = first_build(setup)
    comparison = WorkPrecision(setup.plant.name, setup, target, shares=(1.0, 1e-2))
    ours: tuple[str, list[Solver]] = "titrant", [comparison.titrant]
    for name, variants in tracked(
        [ours, *comparison.scipy_entrants(("LSODA", "BDF", "Radau", "odeint"))],
        "Timing",
    ):
        comparison.enter(name, variants)
    comparison.retime()
    _, *peers = comparison.curves.values()
    fastest = min(peers, key=lambda curve: curve.seconds)
    ratio = comparison.ratio(fastest.name)
    verdict = (
        f"At an error of {target:g}, SciPy's fastest ({fastest.name}) takes {ratio:.3g} times as "
        "long as titrant."
    )
    rows = [
        (
            curve.name,
            seconds_text(curve.seconds),
            curve.note or f"{comparison.ratio(curve.name):.3g}",
        )
        for curve in comparison.curves.values()
    ]
    return Report(
        f"Speed on {comparison.name}",
        verdict
        if 0 < ratio < math.inf
        else f"An error of {target:g} was not reached by both. Give a larger one.",
        lines=[
            f"The first build takes {build:.2g} s. Runs that pay it back: "
            f"{runs_to_pay_back(build, comparison, fastest.name)}."
        ],
        tables=[TextTable("Warm, at matched error", ("", "a run", "times titrant's"), rows)],
        figures={"work_precision": work_precision_figure([comparison])},
        figures_of_merit={
            "build": build,
            **{name: curve.seconds for name, curve in comparison.curves.items()},
        },
    )
