"""Options and behaviour that the commands share."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from titrant.core.errors import DataError, ModelError, SimulationError, listing
from titrant.reporting.report import Report

SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. May be repeated."),
]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Folder for the results. [default: out/NAME]")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def print_json(data: Any) -> None:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""

    def plain(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, Mapping):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [plain(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(plain(data), allow_nan=False))


def pairs(entries: Sequence[str] | None, option: str) -> dict[str, str]:
    found = {}
    for entry in entries or ():
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals and value):
            raise ModelError(f"{option} takes NAME=VALUE, not '{entry}'.")
        found[name] = value
    return found


def to_number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        hint = " Write decimals with a point." if "," in text else ""
        raise ModelError(f"{what} must be a number, not '{text}'.{hint}") from None


def number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def span(text: str, name: str) -> tuple[float | None, float | None]:
    low, dots, high = text.partition("..")
    if not dots:
        raise ModelError(f"The range of '{name}' is written LOW..HIGH, not '{text}'.")
    ends = [to_number(end, f"A limit of '{name}'") if end.strip() else None for end in (low, high)]
    return ends[0], ends[1]


def numbers(entries: Sequence[str] | None, option: str = "--set") -> dict[str, float]:
    return {name: to_number(text, f"'{name}'") for name, text in pairs(entries, option).items()}


def announce(paths: Sequence[Path], folder: Path) -> None:
    print(f"\nWrote to {folder}: {listing((str(p.relative_to(folder)) for p in paths), most=40)}")


def conclude(report: Report, folder: Path, as_json: bool, facts: Mapping[str, Any]) -> None:
    """Write the files, and print the report or its facts. Each survives a failure of the other."""
    try:
        paths = report.write(folder)
    finally:
        if not as_json:
            print(report)
    if as_json:
        print_json(
            {
                "passed": report.passed,
                "verdict": report.verdict,
                **facts,
                "files": list(map(str, paths)),
            }
        )
    else:
        announce(paths, folder)


@contextlib.contextmanager
def keeping_partial_run(path: Path) -> Iterator[None]:
    try:
        yield
    except SimulationError as error:
        if error.result is None or not error.result.t.size:
            raise
        try:
            kept = f"The run so far is in {error.result.to_csv(path)}."
        except DataError as unwritten:
            kept = f"The run so far was not saved. {unwritten}"
        raise SimulationError(f"{error}\n{kept}", error.time, error.result) from None
