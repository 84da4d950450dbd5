"""A reagent whose h(pH) was fitted to titrations."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from titrant.core.errors import ModelError, TitrantWarning
from titrant.core.quantities import Trusted, number, positive
from titrant.core.symbols import Expression
from titrant.models.chemistry import AcidBase, Species, is_symbolic, power_of_ten

MOST_TERMS = 200


class MeasuredReagent(Species):
    """h(pH) = `top` - the protons lost at each `pka` - a sum of smooth `steps`.

    Each step is (height, middle, steepness), and adds height / (1 + 10^(steepness (middle - pH))).
    None is negative, so h falls. `measured` is the range of pH that the data cover; wherever the
    reagent called `name` is used outside it, that is flagged.
    """

    def __init__(
        self,
        name: str,
        top: float,
        measured: tuple[float, float],
        steps: Sequence[Sequence[float]] = (),
        pka: Sequence[float] = (),
    ):
        self.name, self.top = str(name), number(top, "top")
        self.measured = number(measured[0], "The lowest pH"), number(measured[1], "The highest pH")
        self.steps = [
            (
                positive(height, "A step's height"),
                number(middle, "A step's middle"),
                positive(steepness, "A steepness"),
            )
            for height, middle, steepness in steps
        ]
        self.pka = [number(value, "A pKa") for value in pka]
        if len(self.steps) + len(self.pka) > MOST_TERMS or self.measured[0] >= self.measured[1]:
            raise ModelError(
                f"A reagent has at most {MOST_TERMS} terms, and a range from low to high."
            )

    def curve(self, pH: Expression) -> Expression:
        """h at this `pH`, without the check of the range."""
        pH = pH if is_symbolic(pH) else np.asarray(pH, dtype=float)
        lost = (
            height / (1 + power_of_ten(steepness * (middle - pH)))
            for height, middle, steepness in self.steps
        )
        return AcidBase(self.pka, self.top).mean_charge(pH) - sum(lost)

    def mean_charge(self, pH: Expression) -> Expression:
        """h at this `pH`. If that is a declared symbol, its runs and proofs check the range."""
        trusted = Trusted(*self.measured, f"the reagent '{self.name}' was measured")
        if is_symbolic(pH):
            if trusted not in (ranges := getattr(pH, "trusted", [])):
                ranges.append(trusted)
        elif warning := trusted.warning("pH", float(np.min(pH)), float(np.max(pH))):
            warnings.warn(warning, TitrantWarning, stacklevel=2)
        return self.curve(pH)

    def __repr__(self) -> str:
        return f"MeasuredReagent({self.name!r}, pH {self.measured[0]:g} to {self.measured[1]:g})"
