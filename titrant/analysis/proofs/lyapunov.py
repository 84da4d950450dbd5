"""The Lyapunov certificate of Barraud et al. (2009) and Youssef et al. (2011), proved on a box.

With amount = H(z, w), φ = ∂H/∂z and ψ = ∂H/∂w · dw/dt, the law is
d(amount)/dt = ψ(z_ref) - (H(z) - H(z_ref)) / τ.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from casadi import SX

from titrant.analysis.proofs import intervals
from titrant.analysis.proofs.bounds import (
    MAX_BOXES,
    enclose_least,
    named,
    prove_positive,
    why_unfinished,
)
from titrant.analysis.proofs.certificate import LARGEST_SEAM, Certificate, Claim, Proof
from titrant.analysis.proofs.equilibrium import derive_equilibrium
from titrant.analysis.proofs.graph import Constants, Graph
from titrant.analysis.proofs.search import Search, minimise
from titrant.core.errors import ModelError, TitrantWarning
from titrant.core.quantities import number, positive, untrusted, whole
from titrant.core.symbols import directional, elements, jacobian, stack
from titrant.equations.model import Model
from titrant.equations.switches import as_branches

_JUMPS = ("lt", "le", "eq", "ne", "sign", "floor", "ceil")
# A settling time takes the logarithm of these bounds, so they need not be sharp.
_LOOSE_RTOL = 0.02


def certify(
    model: Model,
    *,
    amount: str,
    region: Mapping[str, Any],
    set_point: float,
    tau: float,
    band: float = 0.2,
    coordinates: Mapping[str, SX] | None = None,
    other_loops: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    title: str = "",
    rtol: float = 1e-3,
    max_boxes: int = MAX_BOXES,
) -> Certificate:
    """Prove that the law drives the implicit variable of `model` to `set_point`.

    The law moves the state `amount` so that its error decays with time constant `tau`. `region`
    gives a range to the variable and to all else in the equilibrium; `coordinates` names
    combinations of states to use in place of states. Rates of change follow from the model's
    equations and limits, unless the region has an entry such as "der(V)".

    `other_loops` maps further errors to the time constants that their own laws impose. The
    settling time is into ±`band`. `parameters` replaces declared values, and `title` is a label.
    φ is enclosed to within `rtol`, with at most `max_boxes` boxes for each claim.
    """
    equilibrium = derive_equilibrium(model, amount, region, coordinates or {}, parameters or {})
    loops = {
        name: positive(value, f"The time constant of '{name}'")
        for name, value in (other_loops or {}).items()
    }
    proof = Proof(
        str(title) or model.name,
        equilibrium,
        number(set_point, "set_point"),
        positive(tau, "tau"),
        positive(band, "band"),
        loops,
    )
    low, high = equilibrium.ranges[0]
    if not low < proof.set_point - proof.band < proof.set_point + proof.band < high:
        raise ModelError(
            f"The band {set_point:g} ± {band:g} must lie inside the range of "
            f"'{equilibrium.names[0]}', {low:g} to {high:g}."
        )
    proof.cautions = untrusted(model.reduced().implicit[0].variable, low, high)
    for caution in proof.cautions:
        warnings.warn(f"The region goes beyond the data: {caution}", TitrantWarning, stacklevel=2)
    _Prover(proof, positive(rtol, "rtol"), whole(max_boxes, "max_boxes", 1)).run()
    return Certificate(model.name, [proof])


class _Failed(Exception):
    pass


class _Prover:
    def __init__(self, proof: Proof, rtol: float, budget: int):
        self.proof, self.rtol, self.budget = proof, rtol, budget
        self.equilibrium = equilibrium = proof.equilibrium
        self.constants = Constants()
        self.names = [*equilibrium.names, *(f"der({name})" for name in equilibrium.names[1:])]
        self.box = np.array([*equilibrium.ranges, *equilibrium.rates])
        self.symbols = SX.sym("x", len(self.names))
        self.z, *others = elements(self.symbols)
        self.w, self.rates = others[: len(others) // 2], others[len(others) // 2 :]

    def at(self, graph: Graph, z: SX) -> SX:
        return graph.symbolic([z, *self.w], self.constants)

    def H(self, z: SX) -> SX:
        return -self.at(self.equilibrium.rest, z) / self.at(self.equilibrium.divisor, z)

    def run(self) -> None:
        proof, number, name = self.proof, self.constants, self.names[0]
        try:
            knots = self.knots()
            for key in ("divisor", "law_divisor"):
                divisor = self.at(getattr(self.equilibrium, key), self.z)
                sign = self.sign_of(divisor, self.box)
                self.keep_positive(key, sign, divisor, f"the {key.replace('_', ' ')} vanishes", 0.5)
            amount = as_branches(self.H(self.z))
            phi = jacobian(amount, self.z)
            low, high = (self.H(number(end)) for end in self.equilibrium.ranges[0])
            sign = self.sign_of(high - low, self.box)
            self.keep_positive(
                "phi_min", sign, phi, f"H is not strictly monotone in {name}", self.rtol
            )
            self.bound("phi_max", -sign, phi, self.rtol)
            for index, knot in enumerate(knots):
                left, right = (
                    self.H(number(np.nextafter(knot, side))) for side in (-np.inf, np.inf)
                )
                for direction, key in ((1, "up"), (-1, "down")):
                    self.require(
                        f"seam_{index}_{key}",
                        direction,
                        right - left,
                        -LARGEST_SEAM,
                        f"H jumps at {name} = {knot:g}",
                    )
            drift = directional(phi, stack(self.w), stack(self.rates))
            self.require("psi", sign, drift, 0.0, f"∂ψ/∂{name} does not have the sign of φ")
            centre, band = number(proof.set_point), number(proof.band)
            for side, key, edge, end in (
                (1, "above", centre + band, high),
                (-1, "below", centre - band, low),
            ):
                gap = self.H(edge) - self.H(centre)
                self.keep_positive(
                    f"gap_{key}", sign * side, gap, "H is flat across the band", _LOOSE_RTOL
                )
                self.bound(f"reach_{key}", -sign * side, end - self.H(centre), _LOOSE_RTOL)
        except _Failed:
            return
        proof.status = "proved"

    def graph(self, sign: int, expression: SX) -> Graph:
        return Graph.of(expression if sign > 0 else -expression, self.symbols, self.constants)

    def sign_of(self, expression: SX, box: np.ndarray) -> int:
        finite = np.where(np.isfinite(box), box, 0).mean(axis=1)
        ((low, high),) = self.graph(1, expression).enclose(
            np.stack([finite, finite], 1)[:, :, None]
        )
        return -1 if low[0] + high[0] < 0 else 1

    def fail(self, search: Search, refuted: bool, key: str, meaning: str) -> _Failed:
        self.proof.status = "refuted" if refuted else "unknown"
        self.proof.reason = (
            meaning if refuted else f"for {key}, {why_unfinished(search, self.names)}"
        )
        self.proof.witness = named(self.names, search.least_at) if refuted else None
        return _Failed()

    def require(self, key: str, sign: int, expression: SX, least: float, meaning: str) -> None:
        graph = self.graph(sign, expression)
        search = minimise(
            graph, self.box, lambda lower, _: lower >= least, self.budget, lambda s: s.least < least
        )
        if not search.finished:
            raise self.fail(search, search.least < least, key, meaning)
        self.proof.claims[key] = Claim(sign, least, np.concatenate(search.cells, axis=2))

    def keep_positive(self, key: str, sign: int, expression: SX, meaning: str, rtol: float) -> None:
        status, search = prove_positive(self.graph(sign, expression), self.box, True, self.budget)
        if status != "proved":
            raise self.fail(search, status == "refuted", key, meaning)
        self.bound(key, sign, expression, rtol, search)

    def bound(
        self, key: str, sign: int, expression: SX, rtol: float, rough: Search | None = None
    ) -> None:
        graph = self.graph(sign, expression)
        search = enclose_least(graph, self.box, rtol / 2, 0.0, self.budget)
        if not search.finished and rough is None and np.isfinite(search.lower):
            reached = search.lower
            rough = minimise(graph, self.box, lambda lower, _: lower >= reached, self.budget)
        if not search.finished and rough and rough.finished:
            message = (
                f"The bound {key} holds, but is not within rtol: "
                f"{why_unfinished(search, self.names)}."
            )
            warnings.warn(message, TitrantWarning, stacklevel=2)
            search = rough
        if not search.finished:
            raise self.fail(search, False, key, "")
        # A little slack lets the recheck succeed with arithmetic of its own.
        stated = float(search.lower - abs(search.lower) * rtol / 4)
        self.proof.claims[key] = Claim(sign, stated, np.concatenate(search.cells, axis=2))

    def knots(self) -> list[float]:
        """Where H may jump. fmin, fmax and fabs are continuous, but if_else need not be."""
        low, high = self.equilibrium.ranges[0]
        found = set()
        for graph in (self.equilibrium.divisor, self.equilibrium.rest):
            for knot in _switch_points(graph):
                if knot is None:
                    self.proof.reason = (
                        f"H has a switch that is not at a fixed {self.names[0]}, so H and ψ cannot "
                        "be shown continuous; certify each side of it on its own"
                    )
                    raise _Failed
                found.add(knot)
        return sorted(knot for knot in found if low <= knot <= high)


def _switch_points(graph: Graph) -> Iterator[float | None]:
    """Each value of z at which the graph may jump; None for a switch that the proof cannot cover.

    H is continuous at a kink, but if the kink moves with the coordinates, ψ jumps there.
    """
    reads: list[set[int]] = []
    for node in graph.nodes:
        operands = node[1:] if node[0] in intervals.RULES else ()
        reads.append({node[1]} if node[0] == "input" else {k for i in operands for k in reads[i]})
        if node[0] in ("fmin", "fmax", "fabs") and reads[-1] > {0}:
            yield None
        if node[0] in _JUMPS and reads[-1]:
            sides = sorted(graph.nodes[operand] for operand in operands)
            plain = node[0] in ("lt", "le") and sides[0][0] == "const" and sides[1] == ("input", 0)
            yield sides[0][1] if plain else None
