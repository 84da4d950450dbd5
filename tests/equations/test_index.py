import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipk

import titrant as tt
from tests.helpers import TIGHT

G = 9.81
REFERENCE = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


def pendulum(pivot=lambda t: 0, length=lambda t: 1):
    m = tt.Model("pendulum")
    x, y = m.variable("x", start=1), m.variable("y", start=0)
    u, v, pull = m.variable("u", start=0), m.variable("v", start=0), m.variable("pull")
    arm = x - pivot(m.time)
    m.equation(m.der(x), u)
    m.equation(m.der(y), v)
    m.equation(m.der(u), -pull * arm)
    m.equation(m.der(v), -pull * y - G)
    m.equation(arm**2 + y**2, length(m.time) ** 2)
    return m


def test_pendulum_keeps_its_length_and_period_for_100_swings():
    period = 4 * ellipk(0.5) / np.sqrt(G)
    m = pendulum()
    r = tt.simulate(m, np.linspace(0, 100 * period, 4001), **TIGHT)
    assert m.reduced().index == 3
    assert np.abs(np.hypot(r["x"], r["y"]) - 1).max() < 1e-13
    assert_allclose([r["x"][-1], r["y"][-1], r["x"][-11]], [1, 0, 0], atol=1e-4)


def test_pendulum_goes_over_the_top_where_every_fixed_choice_of_states_is_singular():
    t = np.linspace(0, 5, 51)
    r = tt.simulate(pendulum(), t, start={"v": 7.0}, **TIGHT)
    angle = solve_ivp(lambda t, s: [s[1], -G * np.cos(s[0])], (0, 5), [0, 7], t_eval=t, **REFERENCE)
    assert angle.y[0, -1] > 6 * np.pi
    assert_allclose([r["x"], r["y"]], [np.cos(angle.y[0]), np.sin(angle.y[0])], atol=1e-7)


def test_crane_with_a_moving_pivot_and_a_changing_rope_matches_its_angle_form():
    def swing(t, s):
        rope, reeling, shove = 1 + 0.2 * (1 - np.cos(t)), 0.2 * np.sin(t), 1.2 * np.cos(2 * t)
        return [s[1], (-G * np.sin(s[0]) - shove * np.cos(s[0]) - 2 * reeling * s[1]) / rope]

    t = np.linspace(0, 8, 33)
    m = pendulum(lambda t: 0.3 * (1 - ca.cos(2 * t)), lambda t: 1 + 0.2 * (1 - ca.cos(t)))
    r = tt.simulate(m, t, **TIGHT)
    angle = solve_ivp(swing, (0, 8), [np.pi / 2, 0], t_eval=t, **REFERENCE).y[0]
    rope = 1 + 0.2 * (1 - np.cos(t))
    assert_allclose(r["x"], 0.3 * (1 - np.cos(2 * t)) + rope * np.sin(angle), atol=1e-7)
    assert_allclose(r["y"], -rope * np.cos(angle), atol=1e-7)


def test_pendulum_start_values_are_completed_or_named():
    m = pendulum()
    r = tt.simulate(m, [0], start={"x": 0.6, "y": -0.8, "u": 0.8, "v": None})
    assert r["v"][0] == pytest.approx(0.6)
    with pytest.raises(tt.ModelError, match=r"'x' = 0.5, 'y' = 0 conflict"):
        tt.simulate(m, [0, 1], start={"x": 0.5})
    with pytest.raises(tt.ModelError, match="'v' needs a start value"):
        tt.simulate(m, [0, 1], start={"v": None})


def test_a_reset_is_carried_through_the_constraints_or_refused():
    m = pendulum()
    m.when(m["x"] < 0, {m["u"]: -m["u"], m["v"]: -m["v"]})
    half = 2 * ellipk(0.5) / np.sqrt(G)
    assert tt.simulate(m, [0, half], **TIGHT)["x"][-1] == pytest.approx(1, abs=1e-7)
    m = pendulum()
    m.when(m["x"] < 0.5, {m["x"]: 2, m["y"]: 2})
    with pytest.raises(tt.SimulationError, match="constraint"):
        tt.simulate(m, [0, 1])


def joined_tanks():
    m = tt.Model("joined")
    h1, h2, across = m.variable("h1", start=1), m.variable("h2", start=1), m.variable("across")
    m.equation(m.der(h1), m.input("q", 0.0) - across)
    m.equation(3 * m.der(h2), across - h2)
    m.equation(h1, h2)
    return m


@pytest.mark.parametrize("backend", ["c", "idas"])
def test_tanks_with_equal_levels_act_as_one(backend):
    t = np.linspace(0, 4, 9)
    r = tt.simulate(joined_tanks(), t, backend=backend, **TIGHT)
    assert_allclose([r["h1"], r["h2"], 4 * r["across"]], [np.exp(-t / 4)] * 3, rtol=1e-7)


def test_conflicting_levels_are_named():
    with pytest.raises(tt.ModelError, match=r"(?s)'h1' = 1, 'h2' = 2 conflict.*equation\(h1, h2\)"):
        tt.simulate(joined_tanks(), [0, 1], start={"h2": 2})


def test_reactor_with_a_fast_equilibrium_is_index_two():
    m = tt.Model("dimer")
    a, b, rate = m.variable("a", start=1), m.variable("b"), m.variable("rate")
    m.equation(m.der(a), 2 - a - 2 * rate)
    m.equation(m.der(b), -1.5 * b + rate)
    m.equation(ca.log(b), ca.log(3) + 2 * ca.log(a))
    t = np.linspace(0, 3, 13)
    r = tt.simulate(m, t, **TIGHT)
    total = solve_ivp(
        lambda t, a: (2 - a - 9 * a**2) / (1 + 12 * a), (0, 3), [1], t_eval=t, **REFERENCE
    )
    assert m.reduced().index == 2
    assert_allclose([r["a"], r["b"]], [total.y[0], 3 * total.y[0] ** 2], rtol=1e-7)


def diode(v, exp=np.exp):
    return 1e-3 * (exp(v / 0.2) - 1)


def circuit(source, charge=lambda v, m: 0.5 * v):
    m = tt.Model("coupling")
    v1, v2 = m.variable("v1", start=0), m.variable("v2", start=0)
    through = m.der(charge(v1 - v2, m))
    m.equation((source(m) - v1) / 2, through)
    m.equation(through, v2 / 5 + diode(v2, ca.exp))
    return m


def node_voltage(drive, across):
    return brentq(lambda v: (drive - across - v) / 2 - v / 5 - diode(v), -20, 5, xtol=1e-15)


def test_nonlinear_circuit_with_a_floating_nonlinear_capacitor():
    m = circuit(
        lambda m: 4 * ca.sin(3 * m.time), lambda v, m: m.parameter("C", 0.5) * (v + v**3 / 3)
    )

    def charging(t, w):
        v2 = node_voltage(4 * np.sin(3 * t), w[0])
        return [(v2 / 5 + diode(v2)) / (0.5 * (1 + w[0] ** 2))]

    t = np.linspace(0, 5, 21)
    across = solve_ivp(charging, (0, 5), [0], t_eval=t, **REFERENCE).y[0]
    r = tt.simulate(m, t, **TIGHT)
    v2 = [node_voltage(4 * np.sin(3 * time), w) for time, w in zip(t, across, strict=True)]
    assert_allclose([r["v1"] - r["v2"], r["v2"]], [across, v2], atol=1e-7)


def test_a_step_leaves_the_charge_of_a_floating_capacitor_as_it_was():
    m = circuit(lambda m: m.input("u"))
    r = tt.simulate(m, [0, 1], inputs={"u": tt.Steps([1], [4])}, **TIGHT)
    assert_allclose([r["v1"][-1], r["v2"][-1]], [node_voltage(4, 0)] * 2, rtol=1e-7)


def test_a_loop_of_floating_capacitors_with_different_values():
    m = tt.Model("triangle")
    values = [m.parameter(f"C{i}", value) for i, value in enumerate([0.1, 0.2, 0.3])]
    v = [m.variable(f"v{i}", start=start) for i, start in enumerate([1, 0, None])]
    flows = [values[i] * m.der(v[i] - v[i - 1]) for i in range(3)]
    for i in range(3):
        m.equation(flows[i] - flows[(i + 1) % 3], -v[i])
    mass = np.array([[0.3, -0.2, -0.1], [-0.2, 0.5, -0.3], [-0.1, -0.3, 0.4]])
    rates, modes = np.linalg.eigh(mass)
    exact = modes[:, 1:] @ (np.exp(-1 / rates[1:]) * (modes[:, 1:].T @ [1, 0, -1]))
    r = tt.simulate(m, [0, 1], **TIGHT)
    assert_allclose([r[f"v{i}"][-1] for i in range(3)], exact, atol=1e-8)


def test_a_jump_in_an_input_under_der_conserves_the_product():
    m = tt.Model("dilution")
    c = m.variable("c", start=6)
    m.equation(m.der(m.input("V", 1.0) * c), 0)
    for signal in (tt.Steps([1, 2], [2, 3]), tt.Ramps([0, 2], [1, 3])):
        assert_allclose(
            tt.simulate(m, [0, 1, 3], inputs={"V": signal}, **TIGHT)["c"], [6, 3, 2], 1e-8
        )
    with pytest.raises(tt.ModelError, match="idas back end lacks jumps"):
        tt.simulate(m, [0, 3], inputs={"V": tt.Steps([1], [2])}, backend="idas")


def test_an_input_that_is_differentiated_twice_must_be_constant():
    m = tt.Model("forced")
    x, force = m.variable("x"), m.variable("force")
    m.equation(m.der(m.der(x)), force)
    m.equation(x, m.input("path") + ca.sin(m.time))
    assert tt.simulate(m, [0, 1])["force"][-1] == pytest.approx(-np.sin(1))
    with pytest.raises(tt.ModelError, match="second derivative of the input 'path'"):
        tt.simulate(m, [0, 1], inputs={"path": tt.Ramps([0, 1], [0, 1])})


def test_idas_refuses_nonlinear_constraints_by_name():
    with pytest.raises(tt.ModelError, match="idas back end lacks higher index"):
        tt.Simulator(pendulum(), backend="idas")
