"""Fits a reagent's h(pH) to titrations, and stores the result."""

from __future__ import annotations

import itertools
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from titrant.analysis.estimation.titration import Titration
from titrant.core.errors import DataError, TitrantWarning
from titrant.core.files import PathLike, read_json, write_text
from titrant.core.quantities import whole
from titrant.models.chemistry import AcidBase
from titrant.models.measured import MeasuredReagent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "titrant reagent", 1

AGREEMENT = 0.03
"""Barraud et al. (2009) found their concentrations to agree within this."""
STEP_SPACING, STEEPNESSES = 0.1, (1.0, 1.5, 2.0, 3.0)


@dataclass(eq=False, repr=False)
class Identification:
    """The fitted `reagent`, and how well it fits. Both measures are shares of the span of h."""

    reagent: MeasuredReagent
    titrations: list[Titration]
    span: float
    residuals: list[float]
    """For each titration, the RMS distance of its points from the curve."""
    disagreements: list[float]
    """For each, the largest gap between its own curve and another's. NaN if none overlaps it."""

    @property
    def disagreement(self) -> float:
        """The largest. If h depends on concentration, this shows it."""
        return float(np.fmax.reduce(self.disagreements))

    @property
    def fits(self) -> bool:
        """Whether every titration lies within 3% of the span from one curve."""
        return bool(
            np.nanmax(self.residuals) <= AGREEMENT and not self.disagreement > 2 * AGREEMENT
        )

    def as_json(self) -> str:
        """The text that `save` writes."""
        fields = {
            key: getattr(self.reagent, key) for key in ("name", "top", "measured", "steps", "pka")
        }
        return json.dumps({"format": FORMAT, "version": VERSION, **fields}, indent=1) + "\n"

    def save(self, path: PathLike) -> Path:
        """Write the reagent to `path`, for `load_reagent`."""
        return write_text(path, self.as_json())

    def plot(self, path: PathLike | None = None) -> Figure:
        """The points, the curve and the residuals, saved to `path` if given."""
        from titrant.simulation.plotting import panels, plain, save_figure, shade_band

        figure, (curve, residual) = panels(2, title=f"h(pH) of {self.reagent.name}")
        for run in self.titrations:
            clear = _informative(run, self.span)
            curve.plot(run.pH[clear], run.h[clear], ".", label=plain(run.name).lstrip("_"))
            residual.plot(
                run.pH[clear], 100 * (run.h - self.reagent.curve(run.pH))[clear] / self.span, "."
            )
        pH = np.linspace(*self.reagent.measured, 400)
        curve.plot(pH, self.reagent.curve(pH), color="black", linewidth=1, label="fitted")
        curve.set_ylabel("h [charge per mole]")
        curve.legend()
        shade_band(residual, 0, 100 * AGREEMENT)
        residual.set(xlabel="pH", ylabel="residual [% of span]")
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        fitted = (
            f"pKa {', '.join(f'{x:.3f}' for x in self.reagent.pka)}"
            if self.reagent.pka
            else f"{len(self.reagent.steps)} smooth steps"
        )
        return f"{self.reagent!r}: {fitted}"


def identify(
    titrations: Titration | Sequence[Titration], *, pka: int | None = None, name: str = "reagent"
) -> Identification:
    """Fit h(pH) of the reagent called `name` to one or more `titrations`.

    By default it is a smooth curve that falls by construction; with `pka`, that many pKa values.
    """
    runs = [titrations] if isinstance(titrations, Titration) else list(titrations)
    if not runs or not all(isinstance(run, Titration) for run in runs):
        raise DataError("identify takes a Titration, or a list of them.")
    rough = _fit_steps(runs, name)
    clearest = np.concatenate(
        [run.pH[run.uncertainty() <= max(4 * run.uncertainty().min(), 0.01)] for run in runs]
    )
    span = float(np.ptp(rough.curve(clearest)))
    covered = np.concatenate([run.pH[_informative(run, span)] for run in runs])
    if not span or covered.size < 3 or not np.ptp(covered):
        raise DataError(
            "These titrations show no change of h with pH that stands out from the water's own."
        )
    reagent = rough if pka is None else _fit_pka(runs, rough, whole(pka, "pka", 1, 12), covered)
    reagent.measured = float(covered.min()), float(covered.max())

    alone = [_fit_steps([run], name) for run in runs] if len(runs) > 1 else []
    gaps = np.full((len(runs), len(runs)), np.nan)
    for i, j in itertools.combinations(range(len(alone)), 2):
        # Compared only near points of both, where each says more than its noise.
        first, second = (
            run.pH[run.uncertainty() <= AGREEMENT / 3 * span] for run in (runs[i], runs[j])
        )
        shared = first[np.abs(first[:, None] - second[:2000]).min(axis=1, initial=np.inf) < 0.25]
        if shared.size:
            gaps[i, j] = gaps[j, i] = (
                np.abs(alone[i].curve(shared) - alone[j].curve(shared)).max() / span
            )
    errors = [(run.h - reagent.curve(run.pH))[_informative(run, span)] / span for run in runs]
    residuals = [float(np.sqrt(np.mean(error**2))) if error.size else np.nan for error in errors]
    found = Identification(reagent, runs, span, residuals, np.fmax.reduce(gaps).tolist())
    if not found.fits:
        warnings.warn(
            f"One h(pH) does not fit these titrations within {AGREEMENT:.0%} of its span. Check "
            "the "
            "concentrations and the number of pKa values; or the charge is not proportional to "
            "the amount.",
            TitrantWarning,
            stacklevel=2,
        )
    return found


def load_reagent(path: PathLike) -> MeasuredReagent:
    """The reagent that `Identification.save` wrote to `path`."""
    data = read_json(path, FORMAT, VERSION)
    try:
        return MeasuredReagent(*(data[key] for key in ("name", "top", "measured", "steps", "pka")))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise DataError(f"'{path}' is damaged: {error}") from None


def _informative(titration: Titration, span: float) -> np.ndarray:
    return titration.uncertainty() <= AGREEMENT / 2 * span


def _weights(runs: list[Titration], reagent: MeasuredReagent | None) -> np.ndarray:
    if reagent is None:
        return 1 / np.concatenate([run.uncertainty(1.0) for run in runs])
    pH = ca.SX.sym("pH")
    slope = ca.Function("slope", [pH], [ca.jacobian(ca.SX(reagent.curve(pH)), pH)])
    return 1 / np.concatenate([run.uncertainty(slope(run.pH[None]).full().ravel()) for run in runs])


def _fit_steps(runs: list[Titration], name: str) -> MeasuredReagent:
    """Non-negative least squares over many steps, of which only those that the data demand stay.

    A step fitted to noise would give a controller a slope where the reagent has none.
    """
    pH, h = (np.concatenate([getattr(run, part) for run in runs]) for part in ("pH", "h"))
    middles = np.arange(np.floor(pH.min()) - 1, pH.max() + 1, STEP_SPACING).round(6)
    shapes = np.array([(middle, steepness) for steepness in STEEPNESSES for middle in middles])
    falls = -1 / (1 + 10 ** (shapes[:, 1] * (shapes[:, 0] - pH[:, None])))
    reagent = None
    for _ in range(2):
        weights = _weights(runs, reagent)
        mean_falls, mean_h = (
            np.average(values, axis=0, weights=weights**2) for values in (falls, h)
        )
        matrix, right = (falls - mean_falls) * weights[:, None], (h - mean_h) * weights
        # Offered every steepness at once, the fit would build a gentle slope from stairs.
        offers = (np.flatnonzero(shapes[:, 1] <= steepest) for steepest in STEEPNESSES)
        _, chosen, heights = min(
            (_fewest(matrix, right, offer) for offer in offers), key=lambda offer: offer[0]
        )
        steps = np.column_stack([heights, shapes[chosen]]).tolist()
        reagent = MeasuredReagent(
            name, mean_h - mean_falls[chosen] @ heights, (pH.min(), pH.max()), steps
        )
    assert reagent is not None
    return reagent


def _fewest(
    matrix: np.ndarray, right: np.ndarray, offered: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Drops columns while the Bayesian information criterion falls. Returns it, them and their
    weights.
    """
    from scipy.optimize import nnls

    def solved(chosen: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        heights, misfit = nnls(matrix[:, chosen], right, maxiter=50_000)
        used, count = heights > 0, len(right)
        return (
            count * np.log(misfit**2 / count + 1e-6) + 2 * used.sum() * np.log(count),
            chosen[used],
            heights[used],
        )

    best = solved(offered)
    while best[1].size > 1:
        fewer = min(
            (solved(np.delete(best[1], i)) for i in range(best[1].size)), key=lambda offer: offer[0]
        )
        if fewer[0] > best[0]:
            break
        best = fewer
    return best


def _fit_pka(
    runs: list[Titration], rough: MeasuredReagent, count: int, covered: np.ndarray
) -> MeasuredReagent:
    from scipy.optimize import least_squares

    pH, h = (np.concatenate([getattr(run, part) for run in runs]) for part in ("pH", "h"))
    weights, grid = _weights(runs, rough), np.linspace(covered.min(), covered.max(), 200)
    curve = rough.curve(grid)

    def residuals(x: np.ndarray) -> np.ndarray:
        return (AcidBase(list(x[1:]), x[0]).mean_charge(pH) - h) * weights

    # Some of the protons may have been lost before the titration's range begins.
    tops = curve[0] + np.arange(0, count, 0.5)
    guesses = [[top, *np.interp(np.arange(count) + 0.5 - top, -curve, grid)] for top in tops]
    bounds = [-np.inf, *[-5] * count], [np.inf, *[20] * count]
    best = min(
        (least_squares(residuals, guess, bounds=bounds) for guess in guesses),
        key=lambda found: found.cost,
    )
    if unseen := [f"{x:.2f}" for x in best.x[1:] if not grid[0] - 1 <= x <= grid[-1] + 1]:
        warnings.warn(
            f"The pKa {', '.join(unseen)} lies outside the measured range, so it is only a guess.",
            TitrantWarning,
            stacklevel=3,
        )
    return MeasuredReagent(rough.name, best.x[0], rough.measured, pka=best.x[1:].tolist())
