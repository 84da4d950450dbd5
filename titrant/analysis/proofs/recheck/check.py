"""Derives from a certificate's equilibrium all that the theorem needs, and checks each part."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from mpmath import iv

from titrant.analysis.proofs.bounds import Verdict
from titrant.analysis.proofs.certificate import FORMAT, LARGEST_SEAM, VERSION
from titrant.analysis.proofs.recheck.boxes import Box, LowerBound, covers
from titrant.analysis.proofs.recheck.formulas import Formulas
from titrant.core.errors import DataError
from titrant.core.files import PathLike, read_json


class _Invalid(Exception):
    pass


def check(path: PathLike) -> Verdict:
    data = read_json(path, FORMAT, VERSION)
    examined, undecided = 0, ""
    try:
        if not data["proofs"]:
            raise _Invalid("the file holds no proof")
        for proof in data["proofs"]:
            title = proof["title"]
            if proof["status"] != "proved":
                status: Any = "refuted" if proof["status"] == "refuted" else "unknown"
                return Verdict(
                    status, None, f"'{title}' is not claimed to be proved: {proof['reason']}"
                )
            region = _box([*proof["region"], *proof["rates"]])
            formulas = Formulas()
            claims = dict(_required(proof, formulas, region))
            _check_results(proof)
            stated = {key: [_box(box) for box in proof["claims"][key]["boxes"]] for key in claims}
            for key, boxes in stated.items():
                if not covers(boxes, region):
                    raise _Invalid(f"in '{title}', the boxes of {key} do not cover the region")
            for key, root in claims.items():
                lower, least = (
                    LowerBound(formulas, root, len(region)),
                    proof["claims"][key]["least"],
                )
                for box in stated[key]:
                    examined += 1
                    if (holds := lower.holds(box, least)) is False:
                        raise _Invalid(f"in '{title}', the bound {key} does not hold on {box}")
                    if holds is None:
                        undecided = undecided or f"in '{title}', {key} is undecided on {box}"
                        break
    except _Invalid as fault:
        return Verdict("refuted", None, str(fault), examined)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise DataError(f"'{path}' is not a whole certificate: {error!r}.") from None
    return Verdict("unknown" if undecided else "proved", None, undecided, examined)


def _box(sides: list[list[float | None]]) -> Box:
    box = tuple(
        (-math.inf if low is None else float(low), math.inf if high is None else float(high))
        for low, high in sides
    )
    if not all(low <= high for low, high in box):
        raise _Invalid("a range runs backwards")
    return box


def _required(proof: dict[str, Any], f: Formulas, region: Box) -> Iterator[tuple[str, int]]:
    """Each claim's name, and the expression that must be at least its stated number."""
    count, stored, claims = len(proof["variables"]), proof["expressions"], proof["claims"]
    if len(proof["region"]) != count or len(region) != 2 * count - 1:
        raise _Invalid("the region does not match the variables")
    z, *others = (f("input", number) for number in range(len(region)))
    w, rates = others[: count - 1], others[count - 1 :]

    def H(at: int) -> int:
        return f("neg", f("div", *(f.load(stored[part], [at, *w]) for part in ("rest", "divisor"))))

    def claim(key: str, sign: int, expression: int, above: float = -math.inf) -> tuple[str, int]:
        if key not in claims or claims[key]["sign"] != sign or sign not in (1, -1):
            raise _Invalid(f"the claim {key} is missing, or has the wrong sign")
        if not above < claims[key]["least"] < math.inf:
            raise _Invalid(f"the bound {key} is too weak for the theorem")
        return key, expression if sign > 0 else f("neg", expression)

    def sign_of(key: str) -> int:
        return int(claims.get(key, {}).get("sign", 0))

    for key in ("divisor", "law_divisor"):
        yield claim(key, sign_of(key), f.load(stored[key], [z, *w]), 0)
    phi, sign = f.slope(H(z), 0), sign_of("phi_min")
    yield claim("phi_min", sign, phi, 0)
    yield claim("phi_max", -sign, phi)
    drift = f.zero
    for number, rate in enumerate(rates, 1):
        drift = f("add", drift, f("mul", f.slope(phi, number), rate))
    yield claim("psi", sign, drift, -math.ulp(0))
    for number, knot in enumerate(_knots(stored, region[0])):
        left, right = (H(f("const", math.nextafter(knot, side))) for side in (-math.inf, math.inf))
        for direction, key in ((1, "up"), (-1, "down")):
            yield claim(
                f"seam_{number}_{key}", direction, f("sub", right, left), -1.001 * LARGEST_SEAM
            )
    centre, band = (f("const", float(proof[key])) for key in ("set_point", "band"))
    if (
        not region[0][0]
        < proof["set_point"] - proof["band"]
        < proof["set_point"] + proof["band"]
        < region[0][1]
    ):
        raise _Invalid("the band is not inside the region")
    for side, key, step, end in (
        (1, "above", "add", region[0][1]),
        (-1, "below", "sub", region[0][0]),
    ):
        yield claim(f"gap_{key}", sign * side, f("sub", H(f(step, centre, band)), H(centre)), 0)
        yield claim(f"reach_{key}", -sign * side, f("sub", H(f("const", end)), H(centre)))


def _knots(stored: dict[str, Any], span: tuple[float, float]) -> list[float]:
    found = set()
    for nodes in (stored[part]["nodes"] for part in ("rest", "divisor")):
        reads: list[set[int]] = []
        for operation, *operands in nodes:
            inner = () if operation in ("const", "near", "input") else operands
            reads.append(
                set(operands) if operation == "input" else {k for i in inner for k in reads[i]}
            )
            if operation in ("fmin", "fmax", "fabs") and reads[-1] > {0}:
                raise _Invalid("ψ is not shown to be continuous")
            if operation in ("lt", "le", "eq", "ne", "sign", "floor", "ceil") and reads[-1]:
                number, *variable = sorted(nodes[i] for i in operands)
                if (
                    operation not in ("lt", "le")
                    or number[0] != "const"
                    or variable != [["input", 0]]
                ):
                    raise _Invalid("H is not shown to be continuous")
                found.add(float(number[1]))
    return sorted(knot for knot in found if span[0] <= knot <= span[1])


def _check_results(proof: dict[str, Any]) -> None:
    """The stated figures must follow from the bounds: on the safe side, and no looser than
    rounding.
    """
    least = {key: iv.mpf(claim["least"]) for key, claim in proof["claims"].items()}
    taus = [iv.mpf(tau) for tau in (proof["tau"], *proof["other_loops"].values())]
    reaches = [-least[f"reach_{side}"] / least[f"gap_{side}"] for side in ("above", "below")]
    if not all(value.a > 0 for value in [*taus, *reaches, -least["phi_max"]]):
        raise _Invalid("a time constant or a bound has the wrong sign")
    paper_rate = (2 * least["phi_min"] / (taus[0] * -least["phi_max"])).a
    derived = {
        "paper_rate": paper_rate,
        "rate": min([paper_rate, *((2 / tau).a for tau in taus[1:])]),
        "settling_time": max([iv.mpf(0), *((taus[0] * iv.log(ratio)).b for ratio in reaches)]),
    }
    for name, value in derived.items():
        stated = iv.mpf(proof["results"][name])
        slack = stated - value if name == "settling_time" else value - stated
        if not (
            slack.a >= 0
            and slack.b <= (1e-9 * (value + (taus[0] if name == "settling_time" else 0))).a
        ):
            raise _Invalid(f"the stated {name} does not follow from the bounds")
