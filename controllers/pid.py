"""A PI or PID law with anti-windup and bumpless transfer."""

from __future__ import annotations

import casadi as ca
from casadi import SX

from titrant.core.quantities import number, positive
from titrant.core.symbols import Expression
from titrant.sampled.controller import Controller

_SHORTEST_TIME = 1e-12


def add_pid(
    controller: Controller,
    measurement: str,
    output: str,
    *,
    setpoint: Expression,
    kp: float,
    ti: float | None = None,
    td: float = 0.0,
    bias: float = 0.0,
    feedforward: Expression = 0.0,
    min: float | None = None,
    max: float | None = None,
    safe: float | None = None,
    prefix: str = "",
) -> SX:
    """Add a loop from `measurement` to `output` to a `controller`, and return the output.

    With e = `setpoint` - measurement, the law is `kp` (e + ∫e / `ti` - `td` dy/dt) + `bias` +
    `feedforward`, limited to `min`..`max`; after a fault the output is `safe`. The derivative acts
    on the measurement, through a filter of td / 10. The integral has anti-windup, and the output a
    manual mode, as in `Controller.output`.

    Each number becomes a tunable parameter, whose name starts with `prefix`.
    """
    c = controller

    def setting(name: str, value: float, text: str, low: float | None = None) -> SX:
        return c.parameter(prefix + name, value, min=low, description=text)

    y = c.measurement(measurement)
    if not isinstance(setpoint, SX):
        setpoint = setting("setpoint", setpoint, f"set point for {measurement}")
    gain = setting("kp", kp, "proportional gain")
    error = c.let(prefix + "error", setpoint - y)
    direct = gain * error + feedforward
    if positive(td, "td", or_zero=True):
        rate_time = setting("td", td, "derivative time", 0)
        primed = c.state(prefix + "primed", description="1 once there is an earlier measurement")
        last = c.state(prefix + "last", description="the earlier measurement")
        slope = c.state(prefix + "slope", description="filtered slope of the measurement")
        filtered = (rate_time / 10 * slope + primed * (y - last)) / (rate_time / 10 + c.dt)
        direct -= gain * rate_time * filtered
        c.update(ca.vertcat(primed, last, slope), [1, y, filtered])

    # In the output's unit, so that a change of kp or ti does not rescale what has built up.
    integral = c.state(prefix + "integral", number(bias, "bias"), description="bias and integral")
    rate = 0 if ti is None else gain / setting("ti", ti, "integral time", _SHORTEST_TIME)
    c.update(integral, integral + c.dt * rate * error)
    return c.output(
        output, direct + integral, min=min, max=max, safe=safe, integral=integral, manual=True
    )


def pid(
    measurement: str,
    output: str,
    *,
    dt: float,
    setpoint: float,
    kp: float,
    ti: float | None = None,
    td: float = 0.0,
    bias: float = 0.0,
    min: float | None = None,
    max: float | None = None,
    safe: float | None = None,
    name: str = "pid",
) -> Controller:
    """A controller called `name`, sampled every `dt`, that holds a single loop.

    `measurement`, `output`, `setpoint`, `kp`, `ti`, `td`, `bias`, `min`, `max` and `safe` are as
    in `add_pid`.
    """
    c = Controller(name, dt, f"Holds {measurement} at its set point by moving {output}.")
    add_pid(
        c,
        measurement,
        output,
        setpoint=setpoint,
        kp=kp,
        ti=ti,
        td=td,
        bias=bias,
        min=min,
        max=max,
        safe=safe,
    )
    return c
