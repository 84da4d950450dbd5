"""`titrant verify`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from titrant.analysis.recheck import check_certificate
from titrant.cli.common import SetOption, numbers
from titrant.equations.errors import ModelError
from titrant.studies import verify_study

EXIT_CODES = {"proved": 0, "refuted": 3, "unknown": 4}


def verify(
    target: Annotated[str | None, typer.Argument(help="A study with a proof.")] = None,
    check: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Check a saved certificate instead.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="A .json file or a folder. [default: out/NAME/certificate.json]"
        ),
    ] = None,
    settings: SetOption = None,
) -> None:
    """Prove stability bounds. Exits with 0 if proved, 3 if refuted and 4 if unknown."""
    if (target is None) == (check is None) or (check and (out or settings)):
        raise ModelError("Give either something to verify, or --check FILE on its own.")
    if check is not None:
        verdict = check_certificate(check)
        print(f"{check}: {verdict.status.upper()}")
        print(verdict.reason or f"Every claim holds, by mpmath.iv on {verdict.boxes:,} boxes.")
        raise typer.Exit(EXIT_CODES[verdict.status])
    assert target is not None
    certificate, remarks = verify_study(target, numbers(settings))
    print(certificate, *remarks, sep="\n\n")
    path = out or Path("out", target)
    print(
        f"\nWrote {certificate.save(path if path.suffix == '.json' else path / 'certificate.json')}"
    )
    raise typer.Exit(EXIT_CODES[certificate.status])
