"""`titrant fit` and `titrant identify`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from titrant.analysis.estimation.fitting import fit as fit_model
from titrant.analysis.estimation.identify import identify as identify_reagent
from titrant.analysis.estimation.titration import Titration
from titrant.cli.common import (
    JsonOption,
    OutOption,
    conclude,
    number_or_column,
    pairs,
    span,
    to_number,
)
from titrant.cli.tables import ReadOption, open_table
from titrant.cli.targets import Target, load, short_name
from titrant.codegen.c.text import identifier
from titrant.core.errors import DataError, quoted
from titrant.data.table import Table
from titrant.reporting.report import Report
from titrant.reporting.tables import TextTable

Files = Annotated[list[Path], typer.Argument(help="CSV, TSV or .xlsx; one for each run.")]


def _wiring(entries: list[str] | None, option: str) -> dict[str, Any]:
    """A bare name is the column of that name."""
    found = pairs(
        [entry if "=" in entry else f"{entry}={entry}" for entry in entries or ()], option
    )
    return {name: number_or_column(text) for name, text in found.items()}


def fit(
    target: Target,
    files: Files,
    outputs: Annotated[
        list[str], typer.Option("--output", metavar="NAME[=COLUMN]", help="A measured variable.")
    ],
    unknowns: Annotated[
        list[str],
        typer.Option(
            "--fit", metavar="NAME[=GUESS]", help="A parameter, or a variable's start value."
        ),
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", metavar="NAME[=COLUMN]", help="[default: columns named like inputs]"
        ),
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="[default: the first column]")
    ] = None,
    bounds: Annotated[list[str] | None, typer.Option("--bound", metavar="NAME=LOW..HIGH")] = None,
    start: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A number, or a column for its first reading."),
    ] = None,
    fixed: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="The same, for a parameter."),
    ] = None,
    predict: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Another run to test the fit on.")
    ] = None,
    read: ReadOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a model's parameters to measured runs."""
    model, tables = load(target).plant, [open_table(path, read) for path in files]
    guesses = {
        name.strip(): to_number(text, f"'{name}'") if text else None
        for name, _, text in (entry.partition("=") for entry in unknowns)
    }
    wired = {name: name for name in model.reduced().input_names if name in tables[0]} | _wiring(
        inputs, "--input"
    )
    found = fit_model(
        model,
        tables,
        time=time or tables[0].names[0],
        inputs=wired,
        outputs=_wiring(outputs, "--output"),
        parameters=guesses,
        start=_wiring(start, "--start"),
        fixed=_wiring(fixed, "--set"),
        bounds={name: span(text, name) for name, text in pairs(bounds, "--bound").items()},
    )
    predictions = {str(path): found.predict(open_table(path, read)) for path in predict or ()}
    errors = {"fitted": found.rms_by_output} | {
        name: prediction.rms_by_output for name, prediction in predictions.items()
    }
    unwired = [name for name in model.reduced().input_names if name not in wired]
    report = Report(
        f"A fit of {model.name} to {', '.join(path.name for path in files)}",
        " ".join([f"The RMS error is {found.rms:.4g}.", *found.warnings]),
        False if found.warnings else None,
        lines=[
            f"Sensitivities: {found.sensitivities}.",
            *[f"No column was given for {quoted(unwired)}, so the default was used."]
            * bool(unwired),
        ],
        tables=[
            TextTable(
                "Fitted",
                ("", "value", "standard error"),
                [(n, f"{x:.6g}", f"{found.stderr[n]:.2g}") for n, x in found.values.items()],
            ),
            TextTable(
                "RMS error",
                ("", *found.rms_by_output),
                [(n, *(f"{x:.4g}" for x in by_output.values())) for n, by_output in errors.items()],
            ),
        ],
        figures={
            "fit": found.plot(title="Fitted"),
            **{
                f"prediction_{i + 1}": prediction.plot(title=f"Predicted: {Path(name).name}")
                for i, (name, prediction) in enumerate(predictions.items())
            },
        },
        series={f"fitted_{i + 1}": run for i, run in enumerate(found.results)},
        models=[found.model],
    )
    facts = {key: getattr(found, key) for key in ("values", "stderr", "rms", "warnings")}
    conclude(
        report,
        out or Path("out", f"{short_name(target)}_fit"),
        as_json,
        {**facts, "rms_by_run": errors},
    )


def _column(table: Table, given: str | None, word: str, option: str) -> Any:
    if given or word in table:
        return table[given or word]
    likely = [name for name in table if word in name.lower().replace("_", " ").split()]
    if len(likely) != 1:
        raise DataError(
            f"Say which column of '{table.source}' is the {word}, with {option}: {quoted(table)}."
        )
    return table[likely[0]]


def identify(
    files: Files,
    reagent: Annotated[
        list[float], typer.Option(metavar="MOL/L", help="The reagent's concentration.")
    ],
    sample_volume: Annotated[
        list[float],
        typer.Option(metavar="VOLUME", help="In the flask at first, in the files' unit."),
    ],
    base: Annotated[
        list[float] | None, typer.Option(metavar="EQ/L", help="The strong base.")
    ] = None,
    acid: Annotated[
        list[float] | None, typer.Option(metavar="EQ/L", help="The strong acid.")
    ] = None,
    in_burette: Annotated[
        bool, typer.Option("--in-burette", help="The reagent is what is added.")
    ] = False,
    pka: Annotated[
        int | None,
        typer.Option(metavar="COUNT", help="Fit this many pKa values, not a free curve."),
    ] = None,
    name: Annotated[str, typer.Option(help="Of the reagent, and of its file.")] = "reagent",
    volume_column: str | None = None,
    ph_column: str | None = None,
    read: ReadOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit h(pH) of a reagent to titrations. Give each number once, or once for each file."""
    numbers: dict[str, Any] = {
        "reagent": reagent,
        "sample_volume": sample_volume,
        "base": base or [None],
        "acid": acid or [None],
    }
    for key, values in numbers.items():
        if len(values) not in (1, len(files)):
            raise DataError(
                f"There are {len(files)} files, but --{key.replace('_', '-')} is given "
                f"{len(values)} times."
            )
    titrations = []
    for number, path in enumerate(files):
        table, amounts = (
            open_table(path, read),
            {key: values[number % len(values)] for key, values in numbers.items()},
        )
        columns = (
            _column(table, volume_column, "volume", "--volume-column"),
            _column(table, ph_column, "ph", "--ph-column"),
        )
        titrations.append(
            Titration(*columns, **amounts, reagent_in_burette=in_burette, name=path.name)
        )
    found = identify_reagent(titrations, pka=pka, name=name)
    passed = found.fits
    agreement = (
        "With no second concentration over the same pH, nothing tests that h is independent of it."
        if math.isnan(found.disagreement)
        else f"The curves of the separate titrations differ by at most {found.disagreement:.1%} of "
        "the span of h."
    )
    rows = [
        (
            titration.name,
            f"{titration.reagent:g}",
            str(titration.pH.size),
            *("" if math.isnan(x) else f"{x:.2%}" for x in shares),
        )
        for titration, *shares in zip(titrations, found.residuals, found.disagreements, strict=True)
    ]
    report = Report(
        f"Identification of {name}",
        f"One h(pH) {'fits' if passed else 'does NOT fit'} the data. {agreement}",
        passed,
        lines=[f"{found!r}; h spans {found.span:.3g}."],
        tables=[
            TextTable(
                "As shares of the span",
                ("", "mol/L", "points", "RMS residual", "largest gap to another"),
                rows,
            )
        ],
        figures={"curve": found.plot()},
        files={f"{identifier(name)}.json": found.as_json()},
    )
    facts = {key: getattr(found, key) for key in ("span", "residuals", "disagreement")}
    facts |= {"pka": found.reagent.pka, "measured": found.reagent.measured}
    conclude(report, out or Path("out", identifier(name)), as_json, facts)
