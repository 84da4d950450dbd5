"""An extended Kalman filter for any index-1 model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import casadi as ca
from casadi import SX

from titrant.controllers.internal_model import InternalModel
from titrant.controllers.prediction import Advance, Predictor
from titrant.core.errors import ModelError
from titrant.core.quantities import Names
from titrant.core.symbols import Expression, elements, jacobian, stack, substitute
from titrant.equations.model import Model
from titrant.sampled.controller import Controller

MOST_STATES = 20


@dataclass(frozen=True)
class Ekf:
    """The settings of a filter, as standard deviations by name.

    `noise` names what is measured. `drift` is how far a state strays from the model in one unit
    of time, and `uncertainty` how far from its start value it may begin; both default to 0.
    """

    noise: Mapping[str, float]
    drift: Mapping[str, float] = field(default_factory=dict)
    uncertainty: Mapping[str, float] = field(default_factory=dict)


def kalman_update(
    x: SX, covariance: SX, slope: SX, innovation: SX, variance: Expression
) -> tuple[SX, SX]:
    """The estimate and covariance after one reading, whose row of the Jacobian is `slope`."""
    gain = covariance @ slope.T / (slope @ covariance @ slope.T + variance)
    # Joseph's form keeps the covariance positive under rounding.
    kept = SX.eye(x.numel()) - gain @ slope
    return x + gain * innovation, kept @ covariance @ kept.T + variance * gain @ gain.T


def covariance_state(c: Controller, size: int) -> SX:
    """A symmetric matrix that is remembered as its lower triangle."""
    stored = c.state(
        "covariance", size=size * (size + 1) // 2, description="lower triangle, by columns"
    )
    return ca.tril2symm(SX(ca.Sparsity.lower(size), stored))


def update_covariance(c: Controller, value: SX) -> None:
    c.update(c["covariance"], ca.tril(ca.densify(value)).nonzeros())


def add_ekf(
    controller: Controller,
    plant: InternalModel,
    settings: Ekf,
    inputs: Mapping[str, Expression],
    substeps: int = 4,
) -> dict[str, SX]:
    """Add a filter with these `settings` for `plant` to a `controller`, and return its estimates.

    `inputs` gives the value that each input had since the last sample. Each sample is integrated
    in `substeps`. The estimates are kept in states named "NAME.estimate".
    """
    c, predictor, n = controller, Predictor(plant, [], substeps), len(plant.states)
    if n > MOST_STATES or not settings.noise:
        raise ModelError(f"A filter needs something measured, and at most {MOST_STATES} states.")

    def spread(kind: str) -> SX:
        sizes, names = SX.zeros(n), Names(plant.states)
        for name, value in getattr(settings, kind).items():
            sizes[names.find(name, "state")] = c.parameter(f"{name}.{kind}", value, min=0)
        return ca.diag(sizes**2)

    names = [*plant.states, *plant.implicit]
    kept = stack(
        c.state(f"{name}.estimate", value) for name, value in zip(names, plant.start(), strict=True)
    )
    covariance, started = covariance_state(c, n), c.sample > 0
    span = ca.if_else(started, c.dt, 0)
    arguments = stack([span, kept, predictor.knowns(c.time - span, inputs)])
    moved = c.add(Advance(arguments, SX.sym("predicted", len(names) + n * n), predictor))
    prior, A = moved[: len(names)], ca.reshape(moved[len(names) :], n, n)
    covariance = ca.if_else(
        started, A @ covariance @ A.T + c.dt * spread("drift"), spread("uncertainty")
    )

    y = SX.sym("y", len(names))
    values = dict(zip(names, elements(y), strict=True)) | dict(inputs)
    readings = plant.signals(list(settings.noise), values, c.time)
    along = SX.eye(n)
    if plant.implicit:
        slopes = jacobian(plant.residuals(values, c.time), y)
        along = ca.vertcat(along, -ca.solve(slopes[:, n:], slopes[:, :n]))
    expected, H = (substitute(term, y, prior) for term in (readings, jacobian(readings, y) @ along))
    x = prior[:n]
    for row, (name, noise) in enumerate(settings.noise.items()):
        innovation = c.measurement(name) - expected[row] - H[row, :] @ (x - prior[:n])
        variance = c.parameter(f"{name}.noise", noise, min=1e-18) ** 2
        x, covariance = kalman_update(x, covariance, H[row, :], innovation, variance)
    posterior = stack([x, *elements(prior)[n:]])
    if plant.implicit:
        arguments = stack([0, posterior, predictor.knowns(c.time, inputs)])
        posterior = c.add(
            Advance(arguments, SX.sym("solved", moved.numel()), Predictor(plant, [], 1))
        )[: len(names)]
    c.update(kept, posterior)
    update_covariance(c, covariance)
    return dict(zip(names, elements(posterior), strict=True))


def ekf(
    model: Model, dt: float, settings: Ekf, *, substeps: int = 4, name: str = "ekf"
) -> Controller:
    """A filter called `name` for `model`, sampled every `dt`, to compile or export on its own.

    It reads what its `settings` name, and each input as it was since the last sample. It has an
    output "estimate.NAME" for each variable. `substeps` is as in `add_ekf`.
    """
    c = Controller(name, dt, f"Extended Kalman filter for the model {model.name}.")
    plant = InternalModel(c, model)
    inputs = {signal: c.measurement(signal) for signal in plant.inputs}
    values = add_ekf(c, plant, settings, inputs, substeps) | inputs
    variables = plant.system.flat.variables
    estimates = plant.signals([variable.name for variable in variables], values, c.time)
    for variable, value in zip(variables, elements(estimates), strict=True):
        c.output(
            f"estimate.{variable.name}", value, unit=variable.unit, description=variable.description
        )
    return c
