"""What a fit returns, and how sure it is."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from titrant.analysis.estimation.experiment import Experiment
from titrant.core.errors import quoted
from titrant.core.files import PathLike
from titrant.equations.model import Model
from titrant.simulation.result import Result
from titrant.simulation.simulator import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOST_IN_ROUNDING = 1e-6
ALL_BUT_THE_SAME = 0.9995


def uncertainty(
    labels: list[str], jacobian: np.ndarray, residuals: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Standard errors, correlations, and a remark on each thing that the data leave open."""
    norms = np.linalg.norm(jacobian, axis=0)
    idle = norms * np.where(x == 0, 1, np.abs(x)) <= 1e-12 * np.sqrt(residuals.size)
    norms[idle] = 1
    _, singular, directions = np.linalg.svd(jacobian * ~idle / norms, full_matrices=False)
    seen = singular > LOST_IN_ROUNDING
    spread = directions[seen].T / singular[seen]
    covariance = spread @ spread.T
    sizes = np.sqrt(np.diag(covariance))
    freedom = residuals.size - seen.sum()
    errors = sizes / norms * (np.sqrt(residuals @ residuals / freedom) if freedom else np.nan)
    hidden = (np.abs(directions[~seen]) > 1e-3).any(axis=0)
    errors[hidden] = np.inf
    correlation = covariance / np.outer(sizes, sizes).clip(1e-300)
    remarks = [f"The data do not depend on '{labels[i]}'." for i in np.flatnonzero(idle)]
    if (tangled := np.flatnonzero(hidden & ~idle)).size:
        remarks.append(
            f"The data cannot tell {quoted(labels[i] for i in tangled)} apart. Fix one of them."
        )
    for i, j in itertools.combinations(np.flatnonzero(~hidden), 2):
        if abs(correlation[i, j]) > ALL_BUT_THE_SAME:
            remarks.append(
                f"The data can hardly tell '{labels[i]}' from '{labels[j]}': their correlation is "
                f"{correlation[i, j]:.5f}."
            )
    return errors, correlation, remarks


@dataclass(eq=False, repr=False)
class Comparison:
    """Simulated `results` beside what was measured, one for each run."""

    experiments: list[Experiment]
    results: list[Result]

    def _errors(self, name: str) -> np.ndarray:
        pairs = zip(self.experiments, self.results, strict=True)
        return np.concatenate([run.errors(name, result[name]) for run, result in pairs])

    @property
    def rms_by_output(self) -> dict[str, float]:
        """The root mean square error of each output, in its own unit."""
        return {
            name: float(np.sqrt(np.mean(self._errors(name) ** 2)))
            for name in self.experiments[0].readings
        }

    @property
    def rms(self) -> float:
        """The same over all outputs together."""
        return float(
            np.sqrt(
                np.mean(np.concatenate([self._errors(name) for name in self.rms_by_output]) ** 2)
            )
        )

    def plot(self, path: PathLike | None = None, title: str = "") -> Figure:
        """Each output and its residuals under this `title`, saved to `path` if given."""
        from titrant.simulation.plotting import panels, plain, save_figure

        names = list(self.rms_by_output)
        figure, axes = panels(len(names), 2, title)
        for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
            for number, (run, result) in enumerate(
                zip(self.experiments, self.results, strict=True)
            ):
                left.plot(
                    run.clock,
                    run.readings[name],
                    ".",
                    color=f"C{number}",
                    markersize=3,
                    label="measured",
                )
                left.plot(result.t, result[name], color="black", linewidth=1, label="model")
                right.plot(
                    run.at_readings(name, run.t), run.errors(name, result[name]), ".", markersize=3
                )
            left.set_ylabel(plain(name))
            right.set_ylabel("model - measured")
        axes[0].legend(handles=axes[0].lines[:2])
        for panel in axes[-2:]:
            panel.set_xlabel("time")
        if path is not None:
            save_figure(figure, path)
        return figure


@dataclass(eq=False, repr=False)
class Fit(Comparison):
    """Fitted `values` and their `stderr`, which assumes that the errors of readings are
    independent.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    sensitivities: str
    """How the derivatives were taken: "exact", or why not."""
    model: Model
    """A copy with the fitted parameters as its defaults."""
    _wiring: dict[str, Any]

    def predict(self, data: Any, *, start: Mapping[str, Any] | None = None) -> Comparison:
        """Run the fitted model on other `data` with the same columns, and compare.

        Start values are as in the first fitted run's settings, and those in `start`.
        """
        wiring = self._wiring
        run = Experiment(data, wiring["time"], wiring["inputs"], wiring["outputs"])
        given = {"parameters": wiring["fixed"], "start": {**wiring["start"], **(start or {})}}
        settings: dict[str, Any] = {key: run.resolved(values) for key, values in given.items()}
        return Comparison(
            [run], [simulate(self.model, run.t, inputs=run.inputs, rtol=1e-8, **settings)]
        )

    def __repr__(self) -> str:
        rows = [
            f"{name} = {value:.6g} ± {self.stderr[name]:.2g}" for name, value in self.values.items()
        ]
        return "\n".join(
            [
                *rows,
                *(f"RMS error of {name}: {rms:.4g}" for name, rms in self.rms_by_output.items()),
            ]
        )
