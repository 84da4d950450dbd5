"""`titrant verify`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from titrant.analysis.proofs.certificate import Certificate
from titrant.analysis.proofs.recheck import check_certificate
from titrant.cli.common import JsonOption, SetOption, numbers, print_json
from titrant.cli.targets import load, short_name, split_target
from titrant.core.errors import ModelError
from titrant.studies import verify_study

EXIT_CODES = {"proved": 0, "refuted": 3, "unknown": 4}


def verify(
    target: Annotated[
        str | None, typer.Argument(help="alumina, precipitation, plant.py or plant.py:name.")
    ] = None,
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
    as_json: JsonOption = False,
) -> None:
    """Prove stability bounds. Exits with 0 if proved, 3 if refuted and 4 if unknown."""
    if (target is None) == (check is None) or (check and (out or settings)):
        raise ModelError("Give either something to verify, or --check FILE on its own.")
    if check is not None:
        verdict = check_certificate(check)
        reason = verdict.reason or f"Every claim holds, by mpmath.iv on {verdict.boxes:,} boxes."
        if as_json:
            print_json({"status": verdict.status, "reason": reason})
        else:
            print(f"{check}: {verdict.status.upper()}\n{reason}")
        raise typer.Exit(EXIT_CODES[verdict.status])
    assert target is not None
    certificate, remarks = _certificate(target, numbers(settings))
    place = out or Path("out", short_name(target))
    try:
        path = certificate.save(place if place.suffix == ".json" else place / "certificate.json")
    finally:
        if not as_json:
            print(certificate, *remarks, sep="\n\n")
    if as_json:
        keys = (
            "title",
            "status",
            "reason",
            "witness",
            "phi",
            "paper_rate",
            "rate",
            "settling_time",
        )
        proofs = [{key: getattr(proof, key) for key in keys} for proof in certificate.proofs]
        print_json({"status": certificate.status, "proofs": proofs, "file": str(path)})
    else:
        print(f"\nWrote {path}")
    raise typer.Exit(EXIT_CODES[certificate.status])


def _certificate(target: str, settings: dict[str, float]) -> tuple[Certificate, list[str]]:
    path, name = split_target(target)
    if path is None:
        return verify_study(name, settings)
    setup = load(target, settings)
    if setup.certify is None:
        raise ModelError(
            f"'{path}' does not say what to prove. Add a function certificate(model) that returns "
            "titrant.certify(model, amount=..., region=..., set_point=..., tau=...)."
        )
    return setup.certify(), []
