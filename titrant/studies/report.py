"""What a study found, and the files that it leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from titrant.analysis.certificate import Certificate
from titrant.codegen.export import export_c
from titrant.data.files import PathLike, write_text
from titrant.equations.controller import Controller
from titrant.equations.model import Model
from titrant.simulation.result import Result, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class TextTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)) for row in rows]
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])


@dataclass
class Report:
    """The outcome of a study. `passed` is None where there is no specification to meet."""

    title: str
    verdict: str
    passed: bool | None = None
    lines: list[str] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    models: list[Model] = field(default_factory=list)
    controllers: list[Controller] = field(default_factory=list)
    certificate: Certificate | None = None
    files: dict[str, str] = field(default_factory=dict)
    """Further text files, by name."""
    figures_of_merit: dict[str, float] = field(default_factory=dict)
    """The numbers behind the verdict, for programs."""

    def __str__(self) -> str:
        proved = "" if self.certificate is None else str(self.certificate)
        blocks = [
            f"{self.title}\n{self.verdict}",
            *map(str, self.tables),
            proved,
            "\n".join(self.lines),
        ]
        return "\n\n".join(block for block in blocks if block)

    def write(self, folder: PathLike) -> list[Path]:
        """Write report.html, and the summary, runs, plots and controllers, to `folder`."""
        from titrant.simulation.plotting import save_figure
        from titrant.studies.page import render_page

        out = Path(folder)
        texts = {"summary.txt": f"{self}\n", **self.files}
        if self.certificate is not None:
            texts["certificate.json"] = self.certificate.to_json()
        paths = [
            *(series.to_csv(out / f"{name}.csv") for name, series in self.series.items()),
            *(write_text(out / name, text) for name, text in texts.items()),
            *(
                path
                for own in self.controllers
                for path in export_c(own, out, recorded=self._run_of(own))
            ),
        ]
        plots = {
            name: save_figure(figure, out / f"{name}.png") for name, figure in self.figures.items()
        }
        page = render_page(self, {name: path.read_bytes() for name, path in plots.items()})
        return [write_text(out / "report.html", page), *paths, *plots.values()]

    def _run_of(self, controller: Controller) -> Series | None:
        runs = (run for run in self.series.values() if isinstance(run, Result))
        return next((run for run in runs if run.controller == controller.name), None)


def mark(passed: bool) -> str:
    return "met" if passed else "MISSED"
