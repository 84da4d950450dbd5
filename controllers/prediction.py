"""Integrates a model inside a control step, with sensitivities, for filters and predictive laws."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
from casadi import SX

from titrant.controllers.internal_model import InternalModel
from titrant.core.errors import ModelError
from titrant.core.quantities import whole
from titrant.core.symbols import Expression, jacobian, stack, take
from titrant.equations.switches import as_branches
from titrant.sampled.operations import Operation

MOST_VARIABLES = 40

Functions = dict[str, tuple[dict[str, SX], dict[str, SX]]]


class Predictor:
    """The model as the C templates see it. `known` is the time, the inputs, then the parameters.

    The `moved` inputs come first, and sensitivities are taken with respect to them.
    """

    def __init__(self, plant: InternalModel, moved: Sequence[str], substeps: int):
        system, flat = plant.system, plant.system.flat
        if system.delays:
            raise ModelError(
                f"Prediction does not cover delays, which '{flat.name}' has. Use lags in their "
                "place."
            )
        if not system.states or system.y.numel() > MOST_VARIABLES:
            raise ModelError(
                f"Prediction needs a model with a state, and at most {MOST_VARIABLES} solved "
                "variables."
            )
        self.input_order = [*moved, *(name for name in plant.inputs if name not in moved)]
        self.y, self.parameters = system.y, plant.parameters
        inputs = take(
            flat.u, [system.input_names.find(name, "input")[0] for name in self.input_order]
        )
        self.u, self.known = take(inputs, range(len(moved))), stack([flat.time, inputs, flat.p])
        self.rates = stack([system.ode, system.algebraic])
        self.nx, self.ny, self.nu, self.nk = (
            len(system.states),
            self.y.numel(),
            len(moved),
            self.known.numel(),
        )
        self.substeps = whole(substeps, "substeps", 1, 1000)
        self.limits = [(-math.inf, math.inf)] * self.nx + [
            unknown.limits for unknown in system.implicit
        ]

    def knowns(self, time: Expression, inputs: Mapping[str, Expression]) -> SX:
        return stack([time, *(inputs[name] for name in self.input_order), self.parameters])

    def with_slopes(self, values: SX) -> tuple[dict[str, SX], dict[str, SX]]:
        """A function for the values, and their Jacobian in y and the moved inputs by rows."""
        values = as_branches(values)
        slopes = ca.vec(jacobian(values, stack([self.y, self.u])).T)
        return {"y": self.y, "known": self.known}, {"values": values, "slopes": slopes}


@dataclass(frozen=True, eq=False)
class Advance(Operation):
    """From (span, y, known): the later y, then d(later x)/dx by columns."""

    model: Predictor

    def functions(self) -> Functions:
        return {"rates": self.model.with_slopes(self.model.rates)}
