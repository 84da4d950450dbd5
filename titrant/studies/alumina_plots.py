"""Plots in the manner of figures 2 to 7 of Youssef, Creff and Petit (2011), from simulation."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from titrant.analysis.proofs.loops.proof import LoopProof
from titrant.models.alumina import ALUMINATE, ALUMINIUM_SALT
from titrant.models.chemistry import water_charge
from titrant.simulation.plotting import REFERENCE, panels, shade_band
from titrant.simulation.result import Result


def figures(
    runs: dict[float, Result], recipe: dict[str, float], ph_band: float, concentration_band: float
) -> dict[str, Figure]:
    run, pH = runs[recipe["pH_ref"]], np.linspace(3, 12, 451)
    h_A, h_B = ALUMINIUM_SALT.mean_charge(pH), ALUMINATE.mean_charge(pH)
    charges = {"$h_A$ [charge per Al]": h_A, "$h_B$ [charge per Al]": h_B}
    shares = {"$h_V$ [mol/L]": water_charge(pH) / (h_A - h_B), "$h_N$": h_A / (h_A - h_B)}
    return {
        "fig2_reagents": _curves("Charge of the acid and the base (illustrative)", pH, charges),
        "fig3_monotone": _curves("The base needed for each litre and each mole", pH, shares),
        "fig4_ph": _ph(runs, ph_band),
        "fig5_concentration": _concentration(runs, recipe["Cf"], concentration_band),
        "fig6_volume_and_moles": _tracking(run, recipe),
        "fig7_flows": _flows(run),
    }


def proved(
    proof: LoopProof, runs: dict[float, Result], set_point: float, band: float, since: float
) -> Figure:
    title = "The proved envelope of the loop" if proof else "Runs of the loop, which is NOT proved"
    figure, (panel,) = panels(1, title=title)
    if proof:
        label = "proved, for all such runs"
        panel.fill_between(proof.t, *proof.envelope("pH"), color="C2", alpha=0.3, lw=0, label=label)
    for strength, run in runs.items():
        panel.plot(run.t, run["pH"], linewidth=0.9, label=f"simulated, acid {strength:g}")
    limits = set_point - band, set_point + band
    panel.hlines(limits, since, proof.t[-1], "0.3", "--", linewidth=1, label="specification")
    panel.set(xlabel="time [s]", ylabel="pH", ylim=(set_point - 1.6 * band, set_point + 1.6 * band))
    panel.legend(loc="lower right", ncols=3, fontsize="small")
    return figure


def _curves(title: str, pH: np.ndarray, curves: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(curves), title=title)
    for panel, (label, values) in zip(axes, curves.items(), strict=True):
        panel.plot(pH, values)
        panel.set_ylabel(label)
    axes[-1].set_xlabel("pH")
    return figure


def _ph(runs: dict[float, Result], band: float) -> Figure:
    figure, axes = panels(len(runs), title=f"pH at {len(runs)} set points (simulated)")
    for panel, (set_point, run) in zip(axes, runs.items(), strict=True):
        shade_band(panel, set_point, band)
        panel.plot(run.samples.t, run.samples["pH"], color="0.6", linewidth=0.5, label="probe")
        panel.plot(run.t, run["pH"], linewidth=1, label="true")
        panel.axhline(set_point, **REFERENCE)
        panel.set_ylabel(f"pH, set to {set_point:g}")
    axes[0].legend(ncols=3, loc="lower right")
    axes[-1].set_xlabel("time [s]")
    return figure


def _concentration(runs: dict[float, Result], wanted: float, band: float) -> Figure:
    figure, (panel,) = panels(1, title="Alumina concentration (simulated)")
    label = f"wanted at the end, ±{band:.0%}"
    shade_band(panel, wanted, wanted * band, label)
    for (set_point, run), style in zip(runs.items(), ("-", "--", ":"), strict=False):
        panel.plot(run.t, run["C"], style, label=f"pH {set_point:g}")
    panel.set(xlabel="time [s]", ylabel="C [g/L]")
    panel.legend(loc="lower right")
    return figure


def _tracking(run: Result, recipe: dict[str, float]) -> Figure:
    figure, (volume, moles) = panels(2, title="Volume and total moles (simulated)")
    volume.plot(run.t, run["V"], linewidth=3, alpha=0.7, label="plant")
    volume.plot([0, recipe["T"]], [recipe["V0"], recipe["Vf"]], **REFERENCE, label="reference")
    volume.set_ylabel("V [L]")
    volume.legend()
    moles.plot(run.t, run["N_A"] + run["N_B"], linewidth=3, alpha=0.7)
    line = run.samples["N_C"][-1], 2 * recipe["Cf"] * recipe["Vf"] / recipe["M"]
    moles.plot([recipe["T_C"], recipe["T"]], line, **REFERENCE)
    moles.set(xlabel="time [s]", ylabel="$N_A + N_B$ [mol]")
    return figure


def _flows(run: Result) -> Figure:
    figure, axes = panels(3, title="The three controls (simulated)")
    labels = {"q_B": "base [mmol/s]", "F_w": "water [mL/s]", "q_A": "acid [mmol/s]"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        # The last sample only stops the pumps.
        t, flow = run.samples.t[:-1], 1e3 * run.samples[name][:-1]
        width = max(t.size // 60, 1)
        panel.step(t, flow, where="post", linewidth=0.5, color="0.6", label="each sample")
        means = [np.convolve(row, np.ones(width) / width, "valid") for row in (t, flow)]
        panel.plot(*means, label=f"mean of {width} samples")
        panel.set_ylabel(label)
        panel.set_ylim(bottom=0, top=1.15 * panel.get_ylim()[1])
    axes[0].legend(loc="upper left", ncols=2)
    axes[-1].set_xlabel("time [s]")
    return figure
