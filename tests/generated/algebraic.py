"""Problems whose difficulty is in their algebra: structure, index, scaling and branches."""

import itertools

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import titrant as tt
from tests.generated.builder import T, at

RISING = (lambda x: x, lambda x: x**3, ca.sinh, ca.log, ca.sqrt, lambda x: x / (1 + x), ca.exp)
# On both sides of each size at which the engine changes its way.
SIZES = (1, 2, 2, 3, 3, 4, 4, 5, 6, 10, 11, 16, 17)
LARGE_SIZES = (80, 81, 300, 301)


def _size(b):
    return b.pick(*LARGE_SIZES) if b.rng.random() < 0.03 else b.pick(*SIZES)


def network(b):
    """Stiff states, and algebraic variables in loops, each pulled to a chosen wave."""
    waves = [b.wave() for _ in range(_size(b))]
    is_state = b.rng.random(len(waves)) < 0.6
    x = [
        b.state(wave) if flag else b.variable(wave, guess=at(wave, 0.0) * b.between(0.8, 1.2))
        for wave, flag in zip(waves, is_state, strict=True)
    ]
    for i, flag in enumerate(is_state):
        others = b.rng.integers(len(x), size=2)
        pull = sum(
            b.number(b.between(-0.02, 0.02)) * b.pick(lambda v: v, ca.sin)(x[j]) for j in others
        )
        pull += b.pick(lambda v: v, lambda v: ca.fmax(v, 2) + v, *RISING)(x[i])
        if not flag:
            b.forced(pull, 0)
            continue
        capacity = b.pick(1, 1, x[b.pick(*np.flatnonzero(is_state)[: np.sum(is_state[:i]) + 1])])
        b.forced(b.der(capacity * x[i]), -b.number(b.decades(0, 6)) * pull)


def slab(b):
    """Diffusion with reaction, whose profile falls by many decades."""
    count, k, order = max(_size(b), 2), b.decades(-3, 9), b.pick(1, 1, 2)
    k = min(k, 10 ** (40 / count) - 1)

    def profile(_):
        z = np.full(count, 0.5)
        for _ in range(200):
            ratios = [1.0]
            for value in z[::-1]:
                ratios.append(1 / (2 + k * value ** (order - 1) - ratios[-1]))
            z = np.sqrt(z * np.cumprod(ratios[:0:-1]))
        return z

    exact = profile(None)
    hints = {"guess": 0.5, "low": 0.0} if order == 2 else b.pick({}, {"guess": 0.5})
    z = [b.variable(lambda t, x=x: x + 0 * t, relative=True, **hints) for x in exact]
    rate, padded = b.number(k), [1, *z, z[-1]]
    for i in range(count):
        b.equation(padded[i] - 2 * padded[i + 1] + padded[i + 2], rate * z[i] ** order)


def prescribed_path(b):
    """A chain of integrators whose end is given, through a nonlinear law: index 2 to 4."""
    x = [b.wave()]
    for _ in range(b.pick(1, 2, 3)):
        x.append(ca.jacobian(x[-1], T) + 0.5 * x[-1])
    v = [b.variable(exact, guess=at(exact, 0.0) * 1.05) for exact in x]
    for lower, higher in itertools.pairwise(v):
        b.equation(b.der(lower), higher - b.number(0.5) * lower)
    b.forced(b.pick(*RISING)(v[0]), 0)


def shared_drop(b):
    """Two flows follow one pressure drop by different laws, which ties them together."""
    drop, low = b.wave(), b.wave()
    laws = b.pick(*RISING), b.pick(*RISING)
    first, second = b.state(laws[0](drop)), b.variable(laws[1](drop), guess=at(laws[1](drop), 0.0))
    p, q = (b.variable(x, guess=at(x, 0.0) * 1.02) for x in (low + drop, low))
    b.forced(b.der(first), -p)
    b.forced(b.der(second), q)
    b.equation(first, laws[0](p - q))
    b.equation(second, laws[1](p - q))


def _driver(b, first, last):
    """A quantity that goes from one value to another, and its exact course."""
    kind, when = b.pick("state", "state", "ramp", "step"), b.between(2, 8)
    if kind == "state":
        exact = b.pick(first + (last - first) * T / 10, last + (first - last) * ca.exp(-T / 3))
        amount = b.state(exact)
        b.forced(b.der(amount), 0)
        return amount, lambda t: at(exact, t)
    if kind == "ramp":
        signal = b.input(tt.Ramps, [0, when], [first, last])
        return signal, lambda t: np.interp(t, [0, when], [first, last])
    return b.input(tt.Steps, [when], [last], first), lambda t: np.where(t < when, first, last)


def binding(b):
    """One unit of metal binds a ligand. The wrong root continues the right one smoothly."""
    K = b.decades(-12, -1)
    total, course = _driver(b, *b.pick((0.2, 3.0), (3.0, 0.2), (0.01, 50.0)))

    def bound(t):
        A = course(t)
        return 2 * A / (A + 1 + K + np.sqrt((A - 1) ** 2 + 2 * K * (A + 1) + K * K))

    C = b.variable(bound, guess=0.0, low=b.pick(None, 0.0))
    ligand, metal = total - C, 1 - C
    if b.rng.random() < 0.5:
        ligand, metal = (
            b.variable(None, guess=at(x, 0.0), low=0.0) for x in (course, np.ones_like)
        )
        b.equation(ligand + C, total)
        b.equation(metal + C, 1)
    b.equation(ligand * metal, b.number(K) * C)


def titration(b):
    """[H+] is the unknown, and is far below its absolute tolerance in alkali."""
    acid, Ka = b.pick(0, b.decades(-3, -1)), b.decades(-10, -3)
    excess = b.decades(-3, 0)
    base, course = _driver(b, *b.pick((-0.07, acid + excess), (acid + excess, -0.07)))

    def hydrogen(t):
        def balance(pH, n):
            return 10**-pH + n - 10 ** (pH - 14) - acid * Ka / (Ka + 10**-pH)

        return [10 ** -brentq(balance, -1, 15, (n,), xtol=1e-14) for n in course(t)]

    hints = {"guess": b.pick(1e-7, 0.1), "low": b.pick(None, 0.0)}
    H = b.variable(None, **hints)
    b.equation(b.variable(lambda t: -np.log10(hydrogen(t))), -ca.log10(H))
    if not acid or b.rng.random() < 0.5:
        b.equation(H + base, 1e-14 / H + b.number(acid) * Ka / (Ka + H))
        return
    hydroxide, ion, whole = (b.variable(None, guess=x, low=0.0) for x in (1e-7, acid / 2, acid / 2))
    b.equation(H * hydroxide, 1e-14)
    b.equation(H * ion, b.number(Ka) * whole)
    b.equation(ion + whole, acid)
    b.equation(H + base, hydroxide + ion)


def valves(b):
    """Flow through valves in series or in parallel, which stops or reverses."""
    law = b.pick(
        lambda q: q * ca.fabs(q),
        lambda q: ca.sign(q) * q**2,
        lambda q: ca.if_else(q > 0, q**2, -(q**2)),
    )
    layout, speed = b.pick("single", "series", "parallel"), b.between(0.4, 1.5)
    if b.rng.random() < 0.5:
        flow = ca.fmax(3 - speed * T, 0)
        drop = b.state(flow**2)
    else:
        wave = ca.sin(speed * T + 0.3)
        flow, drop = ca.sign(wave) * ca.sqrt(ca.fabs(wave)), ca.sin(speed * b.t + 0.3)
    q = b.variable(flow, guess=1.0)
    if layout == "series":
        middle = b.variable(flow * ca.fabs(flow) / 4, guess=0.5)
        b.equation(b.number(0.75) * law(q), drop - middle)
        b.equation(law(q) / 4, middle)
    else:
        b.equation(law(q), drop)
    if layout == "parallel":
        other = b.variable(flow / 2, guess=1.0)
        b.equation(4 * law(other), drop)
        q = (q + other) / 1.5
    if not drop.is_op(ca.OP_SIN):
        b.equation(b.der(drop), -2 * speed * q)
