"""Controllers whose exported headers are pinned, and a model whose FMU is."""

import casadi as ca

import titrant as tt


def dosing():
    """Uses every kind of field that a header can hold."""
    c = tt.Controller("dosing", dt=0.5)
    error = c.parameter("set.point", 7.0, min=0, max=14) - c.measurement("pH", min=0, max=14)
    gains, integral = c.parameter("gains", [2.0, 0.5], size=2), c.state("integral")
    bias = c.lookup(c.table("recipe", [[0.25], [0.5]]), c.sample)
    demand = gains[0] * error + integral + bias
    c.output("q", demand, min=0, max=3, safe=0.125, integral=integral, manual=True)
    c.output("double", c.delay(c.measurement("τ"), 1.0, 0))
    c.update(integral, integral + gains[1] * c.dt * error)
    return c


def controllers():
    shipped = tt.controllers
    return [
        dosing(),
        shipped.pid("y", "u", dt=0.1, setpoint=1, kp=2, ti=5, td=0.5, min=0, max=1),
        shipped.alumina_controller(),
        shipped.precipitation_controller(),
        shipped.recycle_controller(),
        shipped.tanning_pi(),
        shipped.tanning_nmpc(),
    ]


def tank():
    m = tt.Model("tank")
    h, out = m.variable("h", start=1.0), m.variable("out")
    m.equation(m.der(h), m.input("q", 1.0) - out)
    m.equation(out, m.parameter("k", 0.5) * ca.sqrt(h))
    return m
