import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import titrant as tt
from tests.helpers import TIGHT, ode


def decay(history=None):
    return ode(lambda m, x: -m.delay(x, m.parameter("tau", 1.0), history))


def by_steps(t, tau):
    """The exact solution of der(x) = -x(t - tau), with x = 1 in the past."""
    terms = range(math.floor(t / tau) + 2)
    return sum((-1) ** k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize("tau", [1.0, 0.37])
def test_a_linear_delay_equation_matches_the_method_of_steps(tau):
    t = np.linspace(0, 8, 33)
    r = tt.simulate(decay(), t, parameters={"tau": tau}, rtol=1e-11, atol=1e-13)
    assert_allclose(r["x"], [by_steps(time, tau) for time in t], atol=1e-9)


def test_steps_land_on_the_breakpoints_so_low_order_pieces_are_exact_at_any_tolerance():
    r = tt.simulate(decay(), [0, 1.5, 4], rtol=1e-2)
    assert_allclose(r["x"], [by_steps(time, 1.0) for time in r.t], atol=1e-12)


@pytest.mark.parametrize("source", ["history", "step"])
def test_a_lag_behind_a_dead_time(source):
    history = 0 if source == "history" else None
    m = ode(lambda m, x: m.delay(m.input("u"), 0.37, history) - x, start=0)
    t = np.linspace(0, 3, 301)
    shift = 0 if source == "history" else 1
    r = tt.simulate(m, t, inputs={"u": tt.Steps([shift], [1])}, **TIGHT)
    assert (r["x"][t <= shift + 0.37] == 0).all()
    assert_allclose(r["x"], 1 - np.exp(-np.maximum(t - shift - 0.37, 0)), atol=1e-9)


def test_a_given_history_is_followed():
    m = ode(lambda m, x: -m.delay(x, np.pi / 2, ca.cos(m.time)))
    m.equation(m.variable("before"), m.delay(m["x"], 1, ca.cos(m.time)))
    t = np.linspace(0, 20, 41)
    r = tt.simulate(m, t, **TIGHT)
    assert_allclose([r["x"], r["before"]], [np.cos(t), np.cos(t - 1)], atol=1e-8)


@pytest.mark.parametrize("tau", [1e-2, 1e-7])
def test_a_delay_far_shorter_than_a_step_does_not_limit_the_step(tau):
    root = lambertw(-tau).real / tau
    m = ode(
        lambda m, x: -m.delay(x, m.parameter("tau", tau), ca.exp(m.parameter("s", root) * m.time))
    )
    r = tt.simulate(m, np.linspace(0, 10, 11), rtol=1e-8, atol=1e-14)
    assert_allclose(r["x"], np.exp(root * r.t), rtol=1e-6)
    assert r.stats["steps"] < 300


def test_history_is_kept_only_as_far_back_as_the_delay():
    m = ode(lambda m, x: -m.delay(x, np.pi / 2, ca.cos(m.time)))
    r = tt.simulate(m, [0, 5000])
    assert r.stats["steps"] > 10_000
    assert r.stats["history"] < 100


def test_a_recycle_through_a_mixer_echoes_a_jump_again_and_again():
    m = tt.Model("echo")
    z = m.variable("z")
    m.equation(z, m.input("u", 1.0) + 0.5 * m.delay(z, 1))
    r = tt.simulate(m, np.arange(0, 30.0), inputs={"u": tt.Steps([0.5], [0])})
    assert_allclose(r["z"], 2 * 0.5**r.t, rtol=1e-9, atol=1e-13)


def test_a_reset_is_seen_one_delay_later():
    m = tt.Model("late")
    flag, x = m.discrete("flag", 0), m.variable("x", start=0)
    m.equation(m.der(x), m.delay(flag, 0.7))
    m.when(m.time > 1.1, {flag: 1})
    assert tt.simulate(m, [0, 3])["x"][-1] == pytest.approx(1.2, rel=1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_mackey_glass_matches_jitcdde():
    jitcdde = pytest.importorskip("jitcdde")
    past = jitcdde.y(0, jitcdde.t - 17)
    peer = jitcdde.jitcdde([0.2 * past / (1 + past**10) - 0.1 * jitcdde.y(0)], verbose=False)
    peer.constant_past([1.2])
    peer.generate_lambdas()
    peer.set_integration_parameters(rtol=1e-10, atol=1e-12, first_step=1e-3, max_step=0.1)
    peer.adjust_diff(1e-8)
    t = np.linspace(0, 150, 16)
    expected = [peer.integrate(time)[0] for time in t[1:]]
    m = ode(lambda m, x: 0.2 * (old := m.delay(x, 17)) / (1 + old**10) - 0.1 * x, start=1.2)
    assert_allclose(tt.simulate(m, t, **TIGHT)["x"][1:], expected, rtol=1e-6)


def test_bad_delays_are_refused():
    with pytest.raises(tt.SimulationError, match=r"(?s)a delay must be.*test_delays.py"):
        tt.simulate(decay(), [0, 1], parameters={"tau": -1})
    with pytest.raises(tt.ModelError, match="depends directly on its own result"):
        m = ode(lambda m, x: m.variable("tau"))
        m.equation(m["tau"], m.delay(m["x"], m["tau"]))
        m.reduced()
    with pytest.raises(tt.SimulationError, match="zero or positive"):
        tt.simulate(ode(lambda m, x: m.delay(x, 1 - m.time)), [0, 2])
    with pytest.raises(tt.ModelError, match="derivative of a delayed value"):
        ode(lambda m, x: m.der(m.delay(x, 1))).reduced()
    with pytest.raises(tt.ModelError, match="idas back end lacks delay"):
        tt.Simulator(decay(), backend="idas")


def test_a_delay_of_volume_over_flow_follows_the_flow_and_may_be_infinite():
    m = ode(lambda m, x: m.delay(m.time, 2 / m.input("q")), start=0)
    r = tt.simulate(m, [0, 1, 3, 5], inputs={"q": tt.Steps([1, 3], [1, 4])})
    assert_allclose(r["x"], [0, 0, 0.5, 7.5], atol=1e-9)


def test_a_jump_comes_out_of_a_delay_that_depends_on_a_state():
    # t - x(t) passes 0 where x = 1 + t / 2 meets t, and 1 where x = 2 meets t - 1.
    m = ode(lambda m, x: 0.5 - 0.5 * m.delay(m.time < 1, x, 0))
    assert_allclose(tt.simulate(m, [0, 2, 3, 5])["x"], [1, 2, 2, 3], atol=1e-9)


def test_a_delay_of_zero_may_close_a_loop_also_in_an_ensemble():
    m = tt.Model("recycle")
    z = m.variable("z")
    m.equation(z, m.input("u") + 0.9 * m.delay(z, m.parameter("tau", 0.0), 0))
    step = {"u": tt.Steps([1], [1])}
    assert_allclose(tt.simulate(m, [0, 1], inputs=step)["z"], [0, 10])
    runs = tt.ensemble(m, [0, 1.5], inputs=step, parameters={"tau": [1, 0, 0.3]})
    assert_allclose(runs.final("z"), [1, 10, 1.9])
