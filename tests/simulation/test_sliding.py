import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import titrant as tt
from tests.helpers import TIGHT, ode


def test_a_relief_valve_takes_the_excess_at_once_and_lets_go():
    m = tt.Model("relief")
    p, vented = m.variable("p", start=0), m.variable("vented")
    m.equation(m.der(p), m.input("feed") - 0.1 * p - vented)
    m.equation(vented, ca.if_else(p > 2, 4 * ca.sqrt(p), 0))
    m.when(p > 2, name="opens")
    feed = tt.Steps([0, 10, 20], [1, 3, 0])
    r = tt.simulate(m, [0, 5, 10, 15, 20, 30], inputs={"feed": feed}, **TIGHT)
    assert_allclose(r["p"], [0, 2, 2, 2, 2, 2 / np.e], rtol=1e-8)
    assert_allclose(r["vented"], [0, 0.8, 2.8, 2.8, 0, 0], atol=1e-9)
    assert r.events == [(pytest.approx(-10 * np.log(0.8)), "opens")]
    assert r.stats["steps"] < 200


def test_sliding_on_a_curved_surface_keeps_the_order_of_the_method():
    m = tt.Model("circle")
    x, y = m.variable("x", start=1), m.variable("y", start=0)
    pull = ca.if_else(x**2 + y**2 > 1, -2 - x, 1)
    m.equation(m.der(x), pull * x - y)
    m.equation(m.der(y), pull * y + x)
    r = tt.simulate(m, np.linspace(0, 20, 41), rtol=1e-8, atol=1e-10)
    assert_allclose([r["x"], r["y"]], [np.cos(r.t), np.sin(r.t)], atol=1e-6)
    assert r.stats["steps"] < 600


def test_a_boiling_point_waits_in_the_gap_between_two_ranges():
    def log_pressure(T):
        return 8.07131 - 1730.63 / (T - 39.724), 8.14019 - 1810.94 / (T - 28.665)

    m = tt.Model("pot")
    T = m.variable("T", guess=350)
    m.equation(m.time, 10 ** ca.if_else(T < 373.15, *log_pressure(T)))
    low, high = (
        brentq(lambda T, k=k, p=p: log_pressure(T)[k] - np.log10(p), 300, 400)
        for k, p in ((0, 400), (1, 1125))
    )
    assert_allclose(tt.simulate(m, [400, 762, 1125])["T"], [low, 373.15, high], rtol=1e-9)
    assert_allclose(tt.simulate(m, [762, 1125])["T"], [373.15, high], rtol=1e-9)


def test_a_melting_front_moves_as_in_stefans_solution():
    from scipy.special import erf

    n, m = 40, tt.Model("slab")
    T = m.variable("T", start=-1e-3, size=n)
    padded = ca.vertcat(2 - T[0], T, T[-1])
    m.equation(m.der(T + 2 * (T > 0)), n**2 * (padded[:-2] - 2 * T + padded[2:]))
    growth = brentq(lambda k: k * np.exp(k * k) * erf(k) - 0.5 / np.sqrt(np.pi), 0.1, 2)
    centres = (np.arange(n) + 0.5) / n
    exact = np.maximum(1 - erf(centres / (2 * np.sqrt(0.5))) / erf(growth), 0)
    assert_allclose(tt.simulate(m, [0, 0.5])["T"][-1], exact, atol=0.02)


def test_a_reset_across_a_latent_heat_sets_the_state_and_a_lower_boiling_point_flashes():
    m = tt.Model("flash")
    T = m.variable("T", start=50)
    m.equation(m.der(T + 100 * (m.input("boiling", 80) < T)), m.input("heat"))
    m.at(5, {T: 90})
    inputs = {"boiling": tt.Steps([1], [40]), "heat": tt.Steps([2], [40])}
    # The flash takes 10 of the 100, and the rest is in by t = 4.25.
    assert_allclose(tt.simulate(m, [0, 1, 4, 4.5, 6], inputs=inputs)["T"], [50, 40, 40, 50, 130])


def test_idas_warns_of_a_switch_inside_der():
    m = tt.Model("dilution")
    m.equation(m.der(ca.if_else(m.time > 1, 4, 1) * m.variable("c", start=1)), 0)
    assert tt.simulate(m, [0, 2])["c"][-1] == pytest.approx(0.25, rel=1e-6)
    with pytest.warns(tt.TitrantWarning, match="does not conserve"):
        tt.simulate(m, [0, 2], backend="idas")


def test_an_fmu_slides_too(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    m = ode(lambda m, x: ca.if_else(x > 0, -1, 2))
    rows = fmpy.simulate_fmu(tt.export_fmu(m, tmp_path), stop_time=3, output_interval=0.5)
    assert_allclose(rows["x"], np.maximum(1 - rows["time"], 0), atol=1e-9)


def test_a_relay_slides_through_a_square_and_through_a_flag():
    m = tt.Model("heater")
    T, current, heat = m.variable("T", start=0), m.variable("current"), m.variable("heat", start=0)
    m.equation(current, ca.if_else(T < 1, 3, 0))
    m.equation(m.der(T), current**2 - ca.if_else(current > 1, 1, 2))
    m.equation(m.der(heat), current**2)
    r = tt.simulate(m, [0, 1 / 8, 10 + 1 / 8])
    # The relay is on a fifth of the time: 8 / 5 - 2 * 4 / 5 = 0.
    assert_allclose([r["T"][-1], r["heat"][-1] - r["heat"][1]], [1, 18], rtol=1e-5)


def test_a_reset_of_a_discrete_variable_conserves_what_it_shares_a_der_with():
    m = tt.Model("gas")
    V, p, n = m.discrete("V", 1), m.variable("p", start=8), m.variable("n", start=1)
    m.equation(m.der(p * V**1.4), 0)
    m.equation(m.der(n * V), 0)
    m.at([1, 2], {V: 2 * V})
    m.at([2], {n: 7})
    r = tt.simulate(m, [0, 1.5, 3])
    assert_allclose([r["p"], r["n"]], [8 / np.array([1, 2, 4]) ** 1.4, [1, 0.5, 7]], rtol=1e-5)
