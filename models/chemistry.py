"""Acid-base equilibria in an ideal solution, as a charge balance in pH.

Every function here takes a number, an array or a CasADi expression for the pH.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from titrant.core.errors import ModelError, TitrantError, TitrantWarning
from titrant.core.quantities import number, positive
from titrant.core.symbols import Expression

KW = 1e-14
LN10 = math.log(10)


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ca.SX | ca.MX)


def power_of_ten(exponent: Expression) -> Expression:
    if is_symbolic(exponent):
        return ca.exp(LN10 * exponent)
    # Far beyond any real pH, and short of overflow.
    return 10.0 ** np.clip(np.asarray(exponent, dtype=float), -200, 200)


def water_charge(pH: Expression, kw: Expression = KW) -> Expression:
    """h0: [H+] - [OH-] in mol/L at this `pH`, for the ionic product `kw`."""
    hydrogen = power_of_ten(-pH)
    return hydrogen - kw / hydrogen


class Species:
    """Something dissolved, known by its mean charge per mole as a function of pH."""

    def mean_charge(self, pH: Expression) -> Expression:
        """h(pH): the mean charge per mole at this `pH`."""
        raise NotImplementedError


class Ion(Species):
    """An ion whose `charge` does not depend on pH, such as Na+ or Cl-."""

    def __init__(self, charge: float):
        self.charge = number(charge, "An ion's charge")

    def mean_charge(self, pH: Expression) -> Expression:
        """The charge, whatever the `pH`."""
        return self.charge if is_symbolic(pH) else np.full(np.shape(pH), self.charge)[()]

    def __repr__(self) -> str:
        return f"Ion(charge={self.charge:g})"


class AcidBase(Species):
    """A species that loses one proton at each `pka` in turn, from the form with this `charge`.

    A pKa may be a model's parameter.
    """

    def __init__(self, pka: Sequence[Expression] | float, charge: float = 0):
        self.pka: list[Expression] = [
            value if is_symbolic(value) else number(value, "A pKa")
            for value in (pka if isinstance(pka, list | tuple | np.ndarray) else [pka])
        ]
        self.charge = number(charge, "The charge of the fully protonated form")
        if any(not is_symbolic(value) and abs(value) > 100 for value in self.pka):
            raise ModelError(f"A pKa must lie between -100 and 100, unlike in {self.pka}.")

    def mean_charge(self, pH: Expression) -> Expression:
        """The mean charge over all protonation states at this `pH`."""
        # Of what has lost at least i - 1 protons, the share `goes_on` has lost at least i. Only
        # shares are carried from step to step, so no power of [H+] is formed that could overflow.
        hydrogen = power_of_ten(-pH)
        stays: Expression = 1.0
        lost: Expression = 0.0 if self.pka or is_symbolic(pH) else 0 * hydrogen
        for pka in reversed(self.pka):
            odds = hydrogen * power_of_ten(pka) * stays
            goes_on = 1 / (1 + odds)
            stays, lost = odds * goes_on, goes_on * (1 + lost)
        return self.charge - lost

    def total_per_form(self, pH: Expression, lost: int) -> Expression:
        """All forms together at this `pH`, for each mole of the form that has `lost` that many
        protons.
        """
        exponents = [
            (count - lost) * pH - sum(self.pka[lost:count]) + sum(self.pka[count:lost])
            for count in range(len(self.pka) + 1)
            if count != lost
        ]
        return 1 + sum(map(power_of_ten, exponents))

    def __repr__(self) -> str:
        return f"AcidBase(pka={self.pka}, charge={self.charge:g})"


Mixture = Iterable[tuple[Species, Expression]]


class Reagent(Species):
    """A feed, per mole, with its counter-ions.

    Give its `parts` as (species, moles) pairs, or your own function `h` of pH, written in
    operations that CasADi knows. `name` is a label.
    """

    def __init__(
        self,
        parts: Mixture = (),
        *,
        h: Callable[[Expression], Expression] | None = None,
        name: str = "reagent",
    ):
        self.parts, self.h, self.name = _checked(parts), h, name
        if bool(self.parts) == (h is not None) or not (h is None or callable(h)):
            raise ModelError("A Reagent takes either (species, moles) pairs or a function h=.")

    def mean_charge(self, pH: Expression) -> Expression:
        """h(pH): the net charge that one mole brings at this `pH`."""
        if self.h is None:
            return sum(moles * species.mean_charge(pH) for species, moles in self.parts)
        if is_symbolic(pH):
            return self.h(pH)
        symbol = ca.SX.sym("pH")
        curve = ca.Function("h", [symbol], [ca.SX(self.h(symbol))])
        return curve(np.ravel(pH)[None, :]).full().reshape(np.shape(pH))[()]

    def __repr__(self) -> str:
        return f"Reagent({self.name!r})"


def _checked(mixture: Mixture) -> list[tuple[Species, Expression]]:
    try:
        pairs = [(species, amount) for species, amount in mixture]
    except TitrantError:
        raise
    except (TypeError, ValueError):
        pairs = None
    if pairs is None or not all(isinstance(species, Species) for species, _ in pairs):
        raise ModelError("A mixture is a list of (species, amount) pairs, such as (Ion(1), 0.1).")
    return pairs


def charge_balance(
    pH: Expression, mixture: Mixture, volume: Expression = 1.0, kw: Expression = KW
) -> Expression:
    """The net charge at this `pH`, which is zero at equilibrium.

    `mixture` pairs each species with its moles in `volume` litres; by default, with mol/L.
    `kw` is the ionic product of water.
    """
    charges = (amount * species.mean_charge(pH) for species, amount in _checked(mixture))
    return sum(charges, water_charge(pH, kw) * volume)


def solve_ph(mixture: Mixture, kw: float = KW) -> float:
    """The pH of a `mixture` of (species, mol/L) pairs, for the ionic product `kw`."""
    from scipy.optimize import brentq

    kw = positive(kw, "kw")
    pairs = [
        (species, positive(amount, f"The amount of {species}", or_zero=True))
        for species, amount in _checked(mixture)
    ]

    def net_charge(pH: float) -> float:
        return float(charge_balance(pH, pairs, kw=kw))

    # The narrowest range first, because a user's own curve may hold only there.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TitrantWarning)
        ranges = ((3, 11), (0, 14), (-3, 17), (-30, 50))
        bracket = next(
            (span for span in ranges if net_charge(span[0]) >= 0 >= net_charge(span[1])), None
        )
        if bracket is None:
            raise ModelError(
                "No pH balances this mixture. Check that each h(pH) is finite and falls."
            )
        root = float(brentq(net_charge, *bracket, xtol=1e-14))
    # Only at the answer may a fitted reagent warn that it is outside its data.
    net_charge(root)
    return root
