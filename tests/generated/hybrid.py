"""Problems with switches, sliding, resets, delays, narrow features and empty vessels."""

import itertools

import casadi as ca
import numpy as np
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import erf

import titrant as tt
from tests.generated.builder import T, at


def _above(b, x, level):
    return b.pick(
        x > level, x >= level, 1 - (x < level), (1 + ca.sign(x - level)) / 2, 3 * x > 3 * level
    )


def _integral(rate, breaks=()):
    def total(times):
        ends = np.unique([0, *times, *(x for x in breaks if 0 < x < times[-1])])
        parts = [quad(rate, *pair, epsabs=1e-13)[0] for pair in itertools.pairwise(ends)]
        return np.interp(times, ends, np.cumsum([0, *parts]))

    return total


def overflow(b):
    """A tank fills, spills while its net inflow is positive, falls, and fills again."""
    rim, rate, phase = b.between(0.3, 1.5), b.between(0.7, 1.5), b.between(0, 1)
    free = (ca.sin(rate * T + phase) - np.sin(phase)) / rate + 0.2 * T
    crests = (np.arccos(-0.2) + 2 * np.pi * np.arange(4) - phase) / rate

    def spilt(t):
        return np.array([max(0, *at(free, np.append(crests[crests < x], x)) - rim) for x in t])

    shape = b.pick(lambda h: h, lambda h: h + h**3 / 3, ca.sinh)
    volume = b.state(lambda t: at(free, t) - spilt(t))
    lost, gauge = b.state(spilt), volume
    limit = rim
    if b.rng.random() < 0.4:
        gauge, limit = (
            b.variable(None, guess=0.1),
            brentq(lambda h: float(shape(h)) - rim, 0, 2, xtol=1e-15),
        )
        b.equation(shape(gauge), volume)
    strength = b.number(b.decades(0.2, 3)) * b.pick(1, 1 + volume**2)
    flows = [strength * _above(b, gauge, limit) for _ in range(2)]
    b.equation(b.der(volume), ca.cos(rate * b.t + phase) + 0.2 - flows[0])
    b.equation(b.der(lost), flows[b.pick(0, 1)])


def relay(b):
    """Relays hold states on moving targets, once they have reached them."""
    for _ in range(b.pick(1, 1, 2, 5)):
        target, gap, speed = b.wave(), b.between(-3, 3), b.between(0.5, 2)
        x = b.state(target + np.sign(gap) * ca.fmax(abs(gap) - speed * T, 0))
        moving, slope = (ca.substitute(e, T, b.t) for e in (target, ca.jacobian(target, T)))
        push = 0.3 * speed * ca.sin(b.t)
        gain = b.number(speed) + np.sign(gap) * push
        b.equation(b.der(x), slope + push - gain * (2 * _above(b, x, moving) - 1))


def melting(b):
    """Heat goes in, and perhaps out again, across a latent heat or a gap in a property."""
    point, latent = b.between(1, 4), b.decades(-2, 1)
    heat = b.pick(T, 9 * ca.sin(0.3 * T), 8 - T, 4 + 4 * ca.cos(T))
    exact = ca.fmin(heat, point) + ca.fmax(heat - point - latent, 0)
    is_inside = point <= at(heat, 0.0) <= point + latent
    if is_inside or b.rng.random() < 0.4:
        x = b.variable(exact, guess=b.between(0, 8))
        b.equation(x + b.number(latent) * _above(b, x, point), ca.substitute(heat, T, b.t))
        return
    x = b.state(exact)
    content = b.pick(
        x + latent * _above(b, x, point), (x <= point) * x + (x > point) * (x + latent)
    )
    b.equation(b.der(content), ca.substitute(ca.jacobian(heat, T), T, b.t))


def dilution(b):
    """An amount is conserved while its volume, or its partition, jumps."""
    when, ratio = b.between(1, 9), b.decades(-2, 2)
    signal = b.pick("time", "time", "input", "floor")
    if signal == "floor":
        volume, exact = 1 + ca.floor(b.t / when + 0.3), 1 + ca.floor(T / when + 0.3)
    else:
        is_late = _above(b, b.t, when) if signal == "time" else b.input(tt.Steps, [when], [1]) > 0.5
        volume, exact = 1 + (b.number(ratio) - 1) * is_late, ca.if_else(when < T, ratio, 1)
    if b.rng.random() < 0.5:
        c = b.state(ca.exp(-0.1 * T) / exact)
        b.equation(b.model.der(volume * c) * b.form.time_unit, -0.1 * volume * c)
        return
    total = 2 + T
    first, second = b.state(total / (1 + exact)), b.variable(total * exact / (1 + exact))
    flux = b.variable(None)
    b.equation(b.der(first), 1 - flux)
    b.equation(b.der(second), flux)
    b.equation(second, volume * first)


def doses(b):
    """Several schedules add to one decaying amount, and often coincide."""
    decay, base = b.decades(-2, 1), b.between(0.3, 1.1)
    plans = [(base * b.pick(1, 2, 3), b.between(0.5, 5)) for _ in range(b.pick(1, 2, 3))]

    def amount(t):
        ages = [(t[:, None] - period * np.arange(1, 40), size) for period, size in plans]
        return sum(
            size * ((age >= 0) * np.exp(-decay * np.abs(age))).sum(axis=1) for age, size in ages
        )

    x = b.state(amount)
    b.equation(b.der(x), -b.number(decay) * x)
    for period, size in plans:
        dose, first = b.reset(x, x + size), b.clock_time(period)
        match b.pick("every", "at", "when"):
            case "every":
                b.model.every(b.number(period * b.form.time_unit), dose, first=first)
            case "at":
                b.model.at(b.clock_time(period * np.arange(1, 40)), dose)
            case "when":
                b.model.when(ca.fmod(b.t, period) < 0.1, dose, at_start=False)


def delays(b):
    """A chosen solution, with delays that are fixed, zero, tiny, or follow time or a state."""
    x = [b.state(b.wave()) for _ in range(b.pick(1, 2, 3))]
    for state in x:
        tau = b.pick(
            lambda: b.number(b.decades(-7, 0.5)),
            lambda: b.model.parameter(f"zero{len(b.model.parameters)}", 0.0),
            lambda: 1 + 0.6 * ca.sin(b.between(0.5, 3) * b.t),
            lambda: b.between(0.05, 0.6) * x[0],
            lambda: b.t / 2,
            lambda: 2 / b.pick(*x),
        )()
        past = b.delay(b.pick(*x), tau)
        b.forced(b.der(state), b.number(b.decades(0, 3)) * (0.2 * ca.sin(past) - state))


PULSES = (
    (lambda u: ca.exp(-(u**2)), lambda u: np.sqrt(np.pi) / 2 * erf(u)),
    (lambda u: 1 / (1 + u**2), np.arctan),
    (lambda u: 1 - ca.tanh(u) ** 2, np.tanh),
    (lambda u: ca.if_else(ca.fabs(u) < 1, 1, 0), lambda u: np.clip(u, -1, 1)),
    (lambda u: (1 + u * u) ** -1.5, lambda u: u / np.sqrt(1 + u * u)),
)


def pulse(b):
    """A narrow pulse comes directly, through a delay, or out of a delay's history."""
    (shape, area), width = b.pick(*PULSES), b.decades(-5, -1)
    route, centre = b.pick("direct", "direct", "delay", "flow", "history"), b.between(1, 4)
    lag = b.between(4.2, 5.5) if route != "direct" else 0.0
    centre -= lag * (route == "history")
    course = shape((T - centre) / width) / width
    rate = ca.substitute(course, T, b.t)
    if route != "direct":
        tau = b.number(lag) if route != "flow" else lag / b.input(tt.Steps, [0], [1.0], 1.0)
        rate = b.delay(rate, tau, course)
    x = b.state(lambda t: area((t - lag - centre) / width) - area((-lag - centre) / width))
    b.equation(b.der(x), rate)


def smooth_melting(b):
    point, width, latent = b.between(1, 5), b.decades(-4, -0.5), b.between(0.5, 2)
    step = b.pick(ca.tanh, ca.atan, ca.erf, lambda u: u / ca.sqrt(1 + u**2))

    def content(x):
        return x + latent * step((x - point) / width)

    def exact(t):
        return [brentq(lambda x, h: content(x) - content(0.0) - h, -1, 20, (h,), 1e-14) for h in t]

    x = b.state(exact)
    b.equation(b.model.der(content(x)) * b.form.time_unit, 1)


def filling(b):
    """An empty vessel, whose first contents are arbitrary, gets a feed that reacts."""
    begins, flow, k = b.pick(0.0, b.between(0.5, 4)), b.decades(-1, 1), b.decades(-2, 0.5)
    feed = b.input(tt.Steps, [begins], [flow]) if begins or b.pick(0, 1) else b.number(flow)

    def amount(t):
        return 2 * flow / k * -np.expm1(-k * np.maximum(t - begins, 0))

    V = b.state(lambda t: flow * np.maximum(t - begins, 0), low=b.pick(None, 0.0))
    b.equation(b.der(V), feed)
    if b.rng.random() < 0.6:
        c = b.variable(None, start=b.pick(0.0, 2.0, 7.0))
        b.equation(b.model.der(V * c) * b.form.time_unit, 2 * feed - b.number(k) * V * c)
        b.equation(b.variable(amount), V * c)
    else:
        n, c = b.state(amount), b.variable(None)
        b.equation(n, V * c)
        b.equation(b.der(n), 2 * feed - b.number(k) * V * c)


def dip(b):
    """A value comes near its limit inside a long step, and may pass it."""
    when, depth = b.between(2, 8), b.pick(-1, 1) * b.decades(-1.5, -0.5)
    b.must_fail, is_state = depth < 0, b.pick(True, False)
    exact = 0.1 * (T - when) ** 2 + depth
    x, v = b.state(exact, low=0.0 if is_state else None), b.state(ca.jacobian(exact, T))
    b.equation(b.der(x), v)
    b.equation(b.der(v), b.number(0.2))
    if not is_state:
        b.equation(b.variable(exact + ca.sin(exact), low=0.0), x + ca.sin(x))


def table(b):
    grid = np.sort(b.rng.uniform(0.5, 9.5, b.pick(2, 5, 40)))
    values, smooth = b.rng.uniform(0, 1, grid.size) ** 4, b.pick(True, False)
    curve = PchipInterpolator(grid, values) if smooth else lambda x: np.interp(x, grid, values)
    x = b.state(_integral(lambda t: curve(np.clip(t, grid[0], grid[-1])), grid))
    b.equation(b.der(x), tt.lookup(b.t, grid, values, smooth=smooth))
