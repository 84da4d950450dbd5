"""Runs of random loops, computed in NumPy alone, never leave the proved envelope."""

import itertools
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import titrant as tt

SAMPLES, SUBSTEPS, RUNS = 40, 16, 400
OUTFLOWS = [
    lambda f, x: x,
    lambda f, x: f.sqrt(x * x + 0.1),
    lambda f, x: 2 * x / (1 + x * x / 9),
    lambda f, x: f.exp(0.5 * x) - 0.6,
    lambda f, x: f.fmax(x, 2 * x - 1),
    lambda f, x: x + 0.3 * f.sin(2 * x) + 0.2 * f.tanh(x),
]


def random_loop(seed):
    """A PI on two stages, whose reading follows z + z^3 = 2 y. Noise can reach both limits."""
    rng = np.random.default_rng(seed)
    loop = SimpleNamespace(
        outflow=OUTFLOWS[seed % len(OUTFLOWS)],
        dt=rng.choice([0.125, 0.25]),
        kp=rng.uniform(0.3, 1.5),
        ki=rng.choice([0, rng.uniform(0.1, 0.5)]),
        lag=rng.choice([0, 0.3]),
        late=int(rng.integers(3)),
        bound=rng.choice([0.003, 0.02, 0.05]),
        k=(0.97, 1.03),
        first=(0.9, 1.0),
        way=rng.choice([-1, 1]),
    )
    loop.bias = loop.outflow(np, 1.0)
    loop.low, loop.high = loop.bias + np.array([-1, 1]) * rng.uniform(0.02, 0.3, 2)
    if seed % 4 == 3:
        loop.low, loop.ki = loop.bias + 0.01, 0  # It rests at this limit, and noise lifts it off.
    return loop


def proof_of(loop):
    m = tt.Model("stages")
    x, y, z = m.variable("x", start=1), m.variable("y", start=1), m.variable("z", guess=1)
    m.equation(m.der(x), m.input("u", 0) - m.parameter("k", 1) * loop.outflow(ca, x))
    m.equation(m.der(y), 3 * (x - y))
    m.equation(z + z**3, 2 * y)
    c = tt.Controller("pi", dt=loop.dt)
    error, i = 1 - c.measurement("z"), c.state("i", 0.0)
    demand = loop.bias + loop.kp * error + loop.way * i
    c.output("u", demand, min=loop.low, max=loop.high, integral=i)
    c.update(i, i + loop.way * loop.ki * loop.dt * error)
    return tt.prove_loop(
        m,
        c,
        loop.dt * np.arange(2 * SAMPLES + 1) / 2,
        specification=[tt.Within("z", 0.5, 1.5)],
        uncertain={"k": loop.k, "x": loop.first},
        sensors={"z": tt.Sensor(lag=loop.lag, dead_time=loop.late * loop.dt)},
        noise_bounds={"z": loop.bound},
    )


def root(y):
    """Of z + z^3 = 2 y, by Cardano's formula."""
    radical = np.sqrt(y * y + 1 / 27)
    return np.cbrt(y + radical) + np.cbrt(y - radical)


def runs_of(loop, rng):
    """x and z at each half sample, at the corners, with errors at their bounds."""
    k, first = np.array(list(itertools.product(loop.k, loop.first)) * (RUNS // 4)).T
    state, integral = np.array([first, np.ones(RUNS), np.ones(RUNS)]), np.zeros(RUNS)
    # Each run flips its error's sign at a rate of its own, and the first eight never do.
    flips = rng.random((SAMPLES, RUNS)) < rng.random(RUNS) ** 3 * (np.arange(RUNS) >= 8)
    errors = loop.bound * (-1.0) ** (flips.cumsum(axis=0) + np.arange(RUNS) // 4)

    def rates(state, u):
        x, y, lagged = state
        sensor = (root(y) - lagged) / (loop.lag or 1)
        return np.array([u - k * loop.outflow(np, x), 3 * (x - y), sensor])

    found, readings, h = [state], [np.ones(RUNS)] * loop.late, loop.dt / SUBSTEPS
    for sample in range(SAMPLES):
        readings.append(state[2] if loop.lag else root(state[1]))
        error = 1 - readings[sample] - errors[sample]
        demand = loop.bias + loop.kp * error + integral
        room = np.minimum(loop.low - demand, 0), np.maximum(loop.high - demand, 0)
        integral = integral + np.clip(loop.ki * loop.dt * error, *room)
        u = np.clip(demand, loop.low, loop.high)
        for step in range(1, SUBSTEPS + 1):
            a = rates(state, u)
            b = rates(state + h / 2 * a, u)
            c = rates(state + h / 2 * b, u)
            state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c, u))
            found += [state] * (step % (SUBSTEPS // 2) == 0)
    x, y, _ = np.moveaxis(found, 1, 0)
    return {"x": x, "z": root(y)}


@pytest.mark.parametrize("seed", range(12))
def test_no_run_leaves_the_envelope(seed):
    loop = random_loop(seed)
    proof = proof_of(loop)
    assert proof.status == "proved", proof.reason
    for name, runs in runs_of(loop, np.random.default_rng(seed)).items():
        low, high = proof.envelope(name)
        assert (low - 1e-6 <= runs.min(axis=1)).all() and (runs.max(axis=1) <= high + 1e-6).all()
        assert np.mean(high - low) < 6 * np.ptp(runs, axis=1).mean()
