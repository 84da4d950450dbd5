"""Places at which the first slope of a step says nothing of the rest of it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import titrant as tt


@pytest.mark.parametrize("power", [0.3, 0.5])
def test_a_level_rises_past_a_side_outlet(power):
    m = tt.Model("weir")
    h, k, edge = m.variable("h", start=0), m.parameter("k", 1), m.parameter("edge", 1)
    m.equation(m.der(h), 0.7 - k * ca.fmax(h - edge, 0) ** power)
    for k, edge in np.random.default_rng(3).uniform(0.3, 3, (20, 2)):
        r = tt.simulate(m, [0, 1e4], parameters={"k": k, "edge": edge})
        assert_allclose(r["h"][-1], edge + (0.7 / k) ** (1 / power), rtol=1e-5)


def test_a_row_of_tanks_fills_from_empty():
    m = tt.Model("row")
    levels = [m.variable(f"h{i}", start=0) for i in range(4)]
    drops = [a - b for a, b in zip(levels, [*levels[1:], 0], strict=True)]
    flows = [2, *(ca.sign(d) * ca.sqrt(ca.fabs(d)) for d in drops)]
    for i, level in enumerate(levels):
        m.equation(m.der(level), flows[i] - flows[i + 1])
    assert_allclose([*tt.simulate(m, [0, 2000]).final.values()], [16, 12, 8, 4], rtol=1e-5)


def test_a_substrate_does_not_pass_the_pole_of_its_uptake():
    m = tt.Model("uptake")
    s = m.variable("s", start=3)
    m.equation(m.der(s), -2 * s / (m.parameter("K", 1) + s))
    halves = 10.0 ** np.arange(-8, -2)
    for half in halves:
        assert_allclose(tt.simulate(m, [0, 40], parameters={"K": half})["s"][-1], 0, atol=1e-8)
    assert_allclose(tt.ensemble(m, [0, 40], parameters={"K": halves})["s"][:, -1], 0, atol=1e-8)


def test_a_removable_singularity_is_passed():
    m = tt.Model("gate")
    v, x = m.variable("v", start=-1), m.variable("x", start=0)
    m.equation(m.der(v), 1)
    m.equation(m.der(x), ca.sin(v) / v)
    expected = quad(lambda v: np.sinc(v / np.pi), -1, 2)[0]
    assert_allclose(tt.simulate(m, [0, 3])["x"][-1], expected, rtol=1e-5)


def test_a_cone_fills_upwards():
    m = tt.Model("cone")
    h = m.variable("h", start=0)
    m.equation(m.der(h**3 + h**2), 3)
    assert_allclose(tt.simulate(m, [0, 4])["h"][-1], 2, rtol=1e-5)


def test_a_branch_that_grows_beyond_its_end_excuses_no_error_before_it():
    m = tt.Model("pulse")
    x, clock = m.variable("x", start=0), m.variable("clock", start=0)
    m.equation(m.der(clock), 1)
    grid = [0, 70, 70.002, 70.004, 300]
    m.equation(m.der(x), tt.lookup(clock, grid, [0, 0, 50, 0, 0], smooth=True))
    assert_allclose(tt.simulate(m, [0, 300])["x"][-1], 0.1, rtol=1e-5)


def test_a_ring_of_tanks_comes_to_rest():
    m = tt.Model("ring")
    h, q = m.variable("h", start=[1, 2, 4.5], size=3), m.variable("q", guess=1, size=3)
    m.equation(ca.DM([1, 0.4, 2]) * q * ca.fabs(q), h - h[[1, 2, 0]])
    m.equation(m.der(h), q[[2, 0, 1]] - q)
    r = tt.simulate(m, np.linspace(0, 50, 11), max_steps=5000)
    assert_allclose(r["h"][-1], 2.5, rtol=1e-10)
    assert_allclose(r["q"][-1], 0, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "rodas5p"])
def test_a_loading_stops_short_of_a_pole_that_is_not_at_zero(method):
    m = tt.Model("resin")
    q = m.variable("q", start=0.5)
    m.equation(m.der(q), 2 * (3 - q) / (m.parameter("K", 1) + 3 - q))
    for half, rtol in 10 ** np.random.default_rng(1).uniform([-8, -6], [-3, -3], (40, 2)):
        r = tt.simulate(m, [0, 9], parameters={"K": half}, rtol=rtol, method=method)
        assert_allclose(r["q"][-1], 3, rtol=10 * rtol)


def test_a_flow_through_an_orifice_reverses_under_a_small_draw():
    m = tt.Model("sump")
    p, q = m.variable("p", start=2), m.variable("q")
    m.equation(q, 0.7 * ca.sign(p) * ca.sqrt(ca.fabs(p)))
    m.equation(3 * m.der(p), -q - m.parameter("draw", 1))
    for draw in 10.0 ** np.arange(-6, 0):
        r = tt.simulate(m, [0, 500], parameters={"draw": draw}, max_steps=5000)
        assert_allclose(r["q"][-1], -draw, rtol=1e-2)
