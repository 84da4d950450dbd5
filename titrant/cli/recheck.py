"""`titrant verify --check`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from titrant.analysis.proofs.bounds import ProofStatus, Verdict
from titrant.analysis.proofs.loops.claim import Claim
from titrant.analysis.proofs.loops.stored import claim_data
from titrant.cli.common import print_json
from titrant.core.errors import ModelError
from titrant.simulation.setup import Setup


def recheck(path: Path, setup: Setup | None, as_json: bool) -> tuple[ProofStatus, bool]:
    """Prints the review. Returns its status, and whether it showed the controller to be proved."""
    from titrant.analysis.proofs.recheck.review import Review

    review = Review(path, setup.plant, setup.controller) if setup else Review(path, None, None)
    stored = review.data.get("loop") or {}
    if review.loop and setup and (changed := _changes(stored["claim"], setup)):
        reason = f"It holds as stored, but no longer applies: the file has other {changed}."
        review.loop = Verdict("unknown", None, reason)
    parts: dict[str, Any] = {"controller": None, "ideal_law": None}
    if (loop := review.loop) is not None:
        claim = stored["text"].partition("\n")[2]
        parts["controller"] = {"status": loop.status, "reason": loop.reason, "claim": claim}
    if (ideal := review.ideal) is not None:
        reason = ideal.reason or (
            f"Every claim holds, by mpmath.iv on {ideal.boxes:,} boxes, independently of the "
            "prover. The starts that the limits of the inputs allow were not checked."
        )
        claim = review.data.get("text", "") if ideal else ""
        parts["ideal_law"] = {"status": ideal.status, "reason": reason, "claim": claim}
    verdict = review.verdict
    if as_json:
        reason = verdict.reason or parts["ideal_law"]["reason"]
        subject = "the controller" if loop or ideal is None else "the ideal law alone"
        print_json({"status": verdict.status, "reason": reason, "subject": subject, **parts})
    else:
        _print_parts(path, parts)
    return verdict.status, bool(loop)


def _print_parts(path: Path, parts: dict[str, Any]) -> None:
    blocks = [] if parts["controller"] else [f"{path} holds no proof of a controller."]
    for subject, part in zip(("the controller", "the ideal law"), parts.values(), strict=True):
        if part:
            verdict = "NOT CONFIRMED" if part["status"] == "unknown" else part["status"].upper()
            blocks.append(
                f"{path}, {subject}: {verdict}\n{part['reason']}\n{part['claim']}".strip()
            )
    print(*blocks, sep="\n\n")


def _changes(stored: dict[str, Any], setup: Setup) -> str:
    """What the file now asks otherwise than the certificate does."""
    if not setup.specification or setup.t is None:
        return ""
    try:
        asked = claim_data(Claim(setup, stored["parameters"], stored["forever"]))
    except ModelError as error:
        return f"settings ({error})"
    return ", ".join(f"'{key}'" for key in asked if asked[key] != stored[key])
