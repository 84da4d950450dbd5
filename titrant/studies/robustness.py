"""Monte Carlo over stated uncertainties: how many batches meet the specification, and why not."""

from __future__ import annotations

import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from titrant.data.files import csv_text
from titrant.equations.errors import ModelError, SimulationError
from titrant.equations.law import Law
from titrant.equations.quantities import number, whole
from titrant.simulation.ensemble import MOST_MEMBERS, ensemble
from titrant.simulation.result import Result
from titrant.simulation.runs import Ensemble
from titrant.studies.report import Report, TextTable
from titrant.studies.setup import Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIDENCE = 0.95
MOST_POINTS_DRAWN, MOST_PANELS = 3000, 8


def draw(uncertain: Mapping[str, Any], count: int, seed: int) -> dict[str, np.ndarray]:
    """Independent draws, which the confidence interval relies on."""
    shares = np.random.default_rng(seed).random((count, len(uncertain))).T
    drawn = {}
    for (name, spread), own in zip(uncertain.items(), shares, strict=True):
        if hasattr(spread, "ppf"):
            drawn[name] = np.asarray(spread.ppf(own), dtype=float)
            continue
        is_pair = isinstance(spread, tuple | list) and len(spread) == 2
        low, high = (number(end, f"A limit of '{name}'") for end in spread) if is_pair else (0, 0)
        if not low < high:
            raise ModelError(
                f"The uncertainty of '{name}' is a pair (low, high) with low below high, or a "
                "distribution from scipy.stats."
            )
        drawn[name] = low + (high - low) * own
    return drawn


def explained_share(values: np.ndarray, outcome: np.ndarray) -> float:
    """The share of the variance of the outcome's rank that `values` alone explain.

    It compares bins, so that a parameter which does harm at both ends of its range is seen.
    """
    from scipy.stats import rankdata

    ranks, count = rankdata(outcome), min(math.isqrt(values.size), 20)
    if count < 2 or np.ptp(ranks) == 0:
        return 0.0
    bins = np.array_split(ranks[np.argsort(values)], count)
    within = sum(own.var() * own.size for own in bins) / (ranks.size - count)
    return max(float(1 - within / ranks.var(ddof=1)), 0.0)


@dataclass
class Robustness:
    """The `runs` of a `setup`, in which the uncertain values were as in `drawn`."""

    setup: Setup
    drawn: dict[str, np.ndarray]
    runs: Ensemble

    @property
    def margins(self) -> np.ndarray:
        """Each member's least margin; minus infinity where the run failed."""
        least = self.runs.margins.min(axis=1)
        return np.where(np.isnan(least), -np.inf, least)

    @property
    def share(self) -> float:
        """The share of members that meet the whole specification."""
        return float(np.mean(self.margins >= 0))

    @property
    def interval(self) -> tuple[float, float]:
        """The exact (Clopper-Pearson) 95% confidence interval of `share`."""
        from scipy.stats import binomtest

        test = binomtest(int(np.count_nonzero(self.margins >= 0)), len(self.runs))
        low, high = test.proportion_ci(CONFIDENCE)
        return float(low), float(high)

    @property
    def worst(self) -> int:
        """The member with the least margin."""
        return int(np.argmin(self.margins))

    @property
    def influence(self) -> dict[str, float]:
        """How much of the variation in the margin each value explains alone, greatest first."""
        shares = {name: explained_share(own, self.margins) for name, own in self.drawn.items()}
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def options(self, member: int) -> list[str]:
        """The options with which `titrant simulate` repeats this `member`."""
        keywords, options = self.runs.keywords(member), []
        for name, values in self.drawn.items():
            option = {"parameters": "--set", "start": "--start", "inputs": "--input"}
            keyword = _keyword(self.setup, name)
            # --set would reach a controller's parameter of the same name too.
            side = "plant." * (name in self.setup.plant.reduced().parameter_names)
            options += [option[keyword], f"{side}{name}={float(values[member])!r}"]
        return [*options, "--seed", str(keywords.get("seed", 0))]

    def report(self, command: Sequence[str] = ("titrant", "simulate", "plant.py")) -> Report:
        """The findings. The worst case is given as `command` with further options."""
        runs, (low, high), influence = self.runs, self.interval, self.influence
        try:
            worst: Result | None = runs.run(self.worst)
        except (SimulationError, ModelError) as error:
            worst = getattr(error, "result", None)
        rerun = shlex.join([*command, *self.options(self.worst)])
        items = [
            (str(own), f"{np.mean(margins >= 0):.1%}", f"{np.fmin.reduce(margins):.3g}")
            for own, margins in zip(self.setup.specification, runs.margins.T, strict=True)
        ]
        ranges = [
            (name, f"{share:.0%}", *(f"{x:.5g}" for x in (own.min(), own.max(), own[self.worst])))
            for name, share in influence.items()
            for own in [self.drawn[name]]
        ]
        lines = [
            f"{name} matters most." if share >= 0.05 else "No single uncertain value stands out."
            for name, share in list(influence.items())[:1]
        ]
        if failed := np.count_nonzero(~runs.ok):
            lines.append(f"{failed:,} runs failed, and count as outside the specification.")
        if early := np.count_nonzero(runs.ok & np.isnan(runs.margins).any(axis=1)):
            lines.append(
                f"{early:,} runs stopped before a requirement began, and count as outside."
            )
        columns = {"member": np.arange(len(runs)), "least margin": self.margins, **self.drawn}
        return Report(
            f"Robustness of {self.setup.plant.name}",
            f"{self.share:.1%} of {len(runs):,} runs meet the specification "
            f"({CONFIDENCE:.0%} confidence: {low:.1%} to {high:.1%}).",
            self.share == 1,
            lines=[*lines, f"The worst case is member {self.worst}. To run it again: {rerun}"],
            tables=[
                TextTable("Specification", ("", "met", "least margin"), items),
                *[
                    TextTable(
                        "Uncertain values",
                        ("", "explains", "least", "greatest", "worst case"),
                        ranges,
                    )
                ]
                * bool(ranges),
            ],
            figures={"envelope": self._envelopes(worst)}
            | ({"influence": self._scatter()} if self.drawn else {}),
            series={} if worst is None else {"worst_case": worst},
            models=[self.setup.plant],
            files={"members.csv": csv_text(columns), "worst_case.txt": f"{rerun}\n"},
            figures_of_merit={"share": self.share, "low": low, "high": high},
        )

    def _envelopes(self, worst: Result | None) -> Figure:
        from titrant.simulation.plotting import REFERENCE, panels, plain

        t, specification = self.runs.t, self.setup.specification
        signals = list(dict.fromkeys(own.signal for own in specification))[:MOST_PANELS]
        figure, axes = panels(len(signals), 1, "All runs, and the worst")
        for panel, name in zip(axes, signals, strict=True):
            low, high = (own.reshape(t.size, -1) for own in self.runs.envelope(name))
            panel.fill_between(t, low.min(axis=1), high.max(axis=1), alpha=0.35, label="all runs")
            if worst is not None:
                panel.plot(worst.t, worst[name], "C3", linewidth=1)[0].set_label("worst case")
            for own in specification:
                first = t[0] + 0.95 * np.ptp(t) if own.at_end else own.since or t[0]
                for limit in (own.low, own.high) if own.signal == name else ():
                    if limit is not None:
                        panel.plot([first, t[-1]], [limit, limit], **REFERENCE)
            panel.set_ylabel(plain(name))
        axes[0].legend()
        axes[-1].set_xlabel("t")
        return figure

    def _scatter(self) -> Figure:
        from titrant.simulation.plotting import REFERENCE, panels, plain

        shown = list(self.influence.items())[:MOST_PANELS]
        figure, axes = panels(
            math.ceil(len(shown) / 2), min(len(shown), 2), "Least margin of each run", False
        )
        for panel, (name, share) in zip(axes, shown, strict=False):
            panel.plot(
                self.drawn[name][:MOST_POINTS_DRAWN],
                self.margins[:MOST_POINTS_DRAWN],
                ".",
                markersize=3,
            )
            panel.axhline(0, **REFERENCE)
            panel.set(xlabel=f"{plain(name)} (explains {share:.0%})", ylabel="margin")
        for panel in axes[len(shown) :]:
            panel.remove()
        return figure


def _keyword(setup: Setup, name: str) -> str:
    """The keyword of a run that takes this name. Without a prefix, the plant's names come first."""
    system, (side, _, rest) = setup.plant.reduced(), name.partition(".")
    states = setup.controller.derived(Law).state_names if setup.controller else ()
    if name in system.input_names or name in system.parameter_names:
        return "inputs" if name in system.input_names else "parameters"
    is_start = (
        name in system.variable_names
        or name in states
        or (side == "plant" and rest in system.variable_names)
        or (side == "controller" and rest in states)
    )
    return "start" if is_start else "parameters"


def robustness(
    setup: Setup, members: int = 1000, *, seed: int = 0, executor: Any = None
) -> Robustness:
    """Run `setup` for `members` draws of its uncertain values and of its sensors' noise.

    `seed` fixes both. `executor` is as in `ensemble`.
    """
    if not isinstance(setup, Setup):
        raise ModelError(f"robustness takes a titrant.Setup, not {type(setup).__name__}.")
    if not setup.specification:
        raise ModelError(
            "There is nothing to judge the runs by. Give a specification, or --within."
        )
    if not setup.uncertain and not any(own.noise for own in setup.sensors.values()):
        raise ModelError("All runs would be alike. Say what is uncertain, or use --vary.")
    count, seed = whole(members, "members", 1, MOST_MEMBERS), whole(seed, "seed", 0)
    drawn = draw(setup.uncertain, count, seed)
    keywords: dict[str, Any] = {
        "parameters": {},
        "start": dict(setup.start),
        "inputs": dict(setup.inputs),
    }
    for name, values in drawn.items():
        if (
            name in setup.plant.reduced().parameter_names.arrays
            or name in setup.plant.reduced().signal_names.arrays
        ):
            raise ModelError(
                f"'{name}' is an array. Name the elements that are uncertain, as in '{name}[0]'."
            )
        keywords[_keyword(setup, name)][name] = values
    runs = ensemble(
        setup.plant,
        setup.times,
        controller=setup.controller,
        sensors=setup.sensors,
        seed=seed,
        members=count,
        keep=[],
        specification=setup.specification,
        executor=executor,
        **keywords,
    )
    return Robustness(setup, drawn, runs)
