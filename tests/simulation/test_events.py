import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT, ode

FIRST_BOUNCE = np.sqrt(10 / 9.81)


def ball(**limits):
    m = tt.Model("ball")
    h, v = m.variable("h", start=5, **limits), m.variable("v", start=0)
    m.equation(m.der(h), v)
    m.equation(m.der(v), -9.81)
    m.when(h < 0, {v: -m.parameter("e", 0.8) * v}, name="bounce")
    return m


@pytest.mark.parametrize("limits", [{}, {"min": 0}])
def test_bounces_are_located(limits):
    r = tt.simulate(ball(**limits), np.linspace(0, 5, 11))
    assert [name for _, name in r.events] == ["bounce"] * 4
    assert r.events[0][0] == pytest.approx(1.009638, abs=1e-6)
    assert_allclose(
        np.diff([t for t, _ in r.events]), 2 * FIRST_BOUNCE * 0.8 ** np.arange(1, 4), 1e-9
    )


@pytest.mark.parametrize("e", [0.1, 0.5, 0.8, 0.99])
def test_endless_bouncing_ends_in_an_error_where_the_bounces_accumulate(e):
    with pytest.raises(tt.SimulationError, match=r"(?s)again and again.*when\(h < 0") as caught:
        tt.simulate(ball(), np.linspace(0, 300, 3001), parameters={"e": e})
    assert caught.value.time == pytest.approx(FIRST_BOUNCE * (1 + e) / (1 - e), rel=1e-6)
    assert caught.value.result["h"].min() > -1e-9


def test_a_ball_does_not_fall_through_a_floor_at_which_rounding_hides_its_hops():
    m = tt.Model("ball")
    h, v = m.variable("h", start=1005), m.variable("v", start=0)
    m.equation(m.der(h), v)
    m.equation(m.der(v), -9.81)
    m.when(h < 1000, {v: -0.5 * v})
    with pytest.raises(tt.SimulationError, match="again and again") as caught:
        tt.simulate(m, [0, 10])
    assert caught.value.time == pytest.approx(3 * FIRST_BOUNCE, rel=1e-5)


def test_a_stop_ends_the_result_at_the_crossing():
    m = ode(lambda m, x: -x)
    m.stop_when(m["x"] < 0.5, name="half")
    r = tt.simulate(m, [0, 0.5, 1, 2], **TIGHT)
    assert r.stopped
    assert_allclose([r.t, r["x"]], [[0, 0.5, np.log(2)], [1, np.exp(-0.5), 0.5]], rtol=1e-9)
    assert tt.simulate(m, [0, 1], start={"x": 0.1}).t.tolist() == [0]
    assert not tt.simulate(m, [0, 0.1]).stopped


def test_a_thermostat_cycles_with_the_exact_period_and_logs_every_event():
    m = tt.Model("thermostat")
    T, on = m.variable("T", start=1), m.discrete("on", 1)
    m.equation(m.der(T), 3 * on - T)
    m.when(T > 2, {on: 0})
    m.when(T < 1, {on: 1})
    r = tt.simulate(m, [0, 300.5 * np.log(2)], **TIGHT)
    assert_allclose([t for t, _ in r.events], np.log(2) * np.arange(1, 301), rtol=1e-8)


def test_one_event_sets_off_another_and_resets_use_the_old_values():
    m = tt.Model("chain")
    a, b, c = m.discrete("a", 1), m.discrete("b", 2), m.discrete("c", 0)
    m.when(m.input("u") > 0.5, {a: b, b: a})
    m.when(a > b, {c: m.time})
    r = tt.simulate(m, [0, 5], inputs={"u": tt.Steps([3], [1])})
    assert [r[name][-1] for name in "abc"] == [2, 1, 3]


@pytest.mark.parametrize(
    ("rate", "end", "exact"),
    [
        (lambda t: ca.if_else(ca.fabs(t - 9000) < 0.005, 1, 0), 1e4, 0.01),
        (lambda t: ca.if_else(ca.sin(t) > 0.999, 1, 0), 2000 * np.pi, 2000 * np.arccos(0.999)),
        (lambda t: ca.fabs(ca.sin(t)), 10 * np.pi, 20),
        (lambda t: ca.fmin(t, 1) + ca.fmax(t - 2, 0), 3, 3),
        (lambda t: ca.floor(t) + ca.ceil(t), 10.5, 50 + 60.5),
        (lambda t: ca.fmod(t, 1) < 0.1, 99.5, 10),
        (lambda t: ca.sign(t - 1) + ca.copysign(2, 2 - t), 4, 2),
    ],
)
def test_switches_in_time_are_integrated_exactly(rate, end, exact):
    r = tt.simulate(ode(lambda m, x: rate(m.time), start=0), [0, end], rtol=1e-9)
    assert r["x"][-1] == pytest.approx(exact, rel=1e-8)


def test_a_jump_in_a_rate_costs_few_steps_and_no_accuracy():
    r = tt.simulate(ode(lambda m, x: ca.if_else(x > 0.5, -x, -10 * x)), [0, 1])
    assert r["x"][-1] == pytest.approx(0.5 * np.exp(-10 * (1 - np.log(2))), rel=1e-5)
    assert r.stats["switches"] == 1
    assert r.stats["steps"] + r.stats["rejected"] < 40


def test_a_switch_on_an_implicit_variable_is_located():
    m = ode(lambda m, x: ca.if_else(m.variable("z") > 1, 0, 1), start=0)
    m.equation(m["z"] ** 3 + m["z"], m.time)
    assert tt.simulate(m, [0, 5])["x"][-1] == pytest.approx(2, rel=1e-10)


def test_levels_that_meet_through_a_square_root_valve_come_to_rest():
    m = tt.Model("valve")
    a, b = m.variable("a", start=2), m.variable("b", start=1)
    flow = ca.sign(a - b) * ca.sqrt(ca.fabs(a - b))
    m.equation(m.der(a), -flow)
    m.equation(m.der(b), flow)
    r = tt.simulate(m, [0, 0.5, 1000])
    assert_allclose(r["a"] - r["b"], [1, 0.25, 0], atol=1e-5)
    assert r.stats["steps"] < 500


def test_many_values_resting_at_a_kink_do_not_slow_the_run():
    def tube(guard):
        n, m = 100, tt.Model("tube")
        c = m.variable("c", start=1, size=n)
        m.equation(m.der(c), n * (ca.vertcat(0, c[:-1]) - c) - guard(c))
        return tt.simulate(m, [0, 1, 50])

    kinked, smooth = tube(ca.fabs), tube(lambda c: c)
    assert_allclose(kinked["c"], smooth["c"], atol=1e-7)
    assert kinked.stats["steps"] < 1.5 * smooth.stats["steps"]


def test_chattering_that_no_blend_holds_is_reported_with_its_variable_and_line():
    m = tt.Model("twisting")
    x, v = m.variable("x", start=1), m.variable("v", start=0)
    m.equation(m.der(x), v)
    m.equation(m.der(v), -2 * ca.sign(x) - ca.sign(v))
    with pytest.raises(
        tt.SimulationError, match=r"(?s)'[xv]' switches back.*test_events"
    ) as caught:
        tt.simulate(m, [0, 10])
    # Each half turn is sqrt(3) times shorter than the last.
    assert caught.value.time == pytest.approx(np.sqrt(2) * 4 / 3 / (1 - 3**-0.5), rel=1e-3)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda m: m.when(m["x"] == 0), "exact equality"),
        (lambda m: m.when(m["x"]), "comparison"),
        (lambda m: m.when(m["x"] < 0, {m["k"]: 1}), "'k' is not a variable"),
        (lambda m: m.when(m["x"] < 0, {m["y"]: 1}), "'y' follows from the equations"),
        (lambda m: m.when(m["x"] < 0, {2 * m["x"]: 1}), "one variable"),
    ],
)
def test_bad_events_are_refused(event, words):
    m = ode(lambda m, x: -m.parameter("k", 1))
    m.equation(m.variable("y"), m["x"])
    with pytest.raises(tt.ModelError, match=words):
        event(m)
        m.reduced()


def test_idas_refuses_events_by_name():
    with pytest.raises(tt.ModelError, match="idas back end lacks events"):
        tt.Simulator(ball(), backend="idas")


def test_timed_events_fire_at_both_ends_follow_parameters_and_add_up():
    m = tt.Model("doses")
    x = m.variable("x", start=0, size=3)
    m.equation(m.der(x), 0)
    m.every(m.parameter("period", 0.1), {x: x + 1}, name="all")
    m.at([0.3, m.parameter("late", 7.0)], {x[1:]: x[1:] + np.array([10, 20])})
    assert tt.simulate(m, [0, 0.3, 1])["x"].tolist() == [[1] * 3, [4, 14, 24], [11, 21, 31]]
    r = tt.simulate(m, [0.25, 1], parameters={"period": 0.5, "late": 0.3})
    assert r["x"][-1].tolist() == [2, 22, 42]
    assert [t for t, name in r.events if name == "all"] == [0.5, 1]
    with pytest.raises(tt.SimulationError, match="positive period"):
        tt.simulate(m, [0, 1], parameters={"period": 0})


def test_coinciding_resets_whose_order_matters_are_refused():
    m = ode(lambda m, x: 0)
    m.at(1, {m["x"]: 2 * m["x"]})
    m.when(m.time >= m.parameter("when", 1), {m["x"]: m["x"] + 1})
    assert tt.simulate(m, [0, 3], parameters={"when": 2})["x"][-1] == 3
    with pytest.raises(tt.SimulationError, match=r"(?s)several events reset 'x'.*m.at.*m.when"):
        tt.simulate(m, [0, 3])


def test_a_condition_that_is_true_at_the_start_fires_waits_or_warns():
    m = tt.Model("room")
    T, a, b, c = m.variable("T", start=15), *(m.discrete(name, 0) for name in "abc")
    m.equation(m.der(T), 0)
    m.when(T < 19, {a: 1}, at_start=True)
    m.when(T < 19, {b: 1}, at_start=False)
    m.when(T < 19, {c: 1}, name="cold")
    with pytest.warns(tt.TitrantWarning, match="'cold' is true at the start"):
        assert list(tt.simulate(m, [0, 1]).final.values()) == [15, 1, 0, 0]
    with pytest.warns(tt.TitrantWarning, match="1 of 2 members gave warnings"):
        tt.ensemble(m, [0, 1], start={"c": [0, 1]})


def test_equality_is_for_what_changes_in_jumps():
    m = tt.Model("phases")
    mode, x = m.discrete("mode", 0), m.discrete("x", 0)
    m.when(m.input("u") == 2, {mode: 1})
    m.when(ca.logic_and(mode == 1, ca.floor(m.time) == 3), {x: m.time})
    assert tt.simulate(m, [0, 9], inputs={"u": tt.Steps([1], [2])})["x"][-1] == pytest.approx(3)
    with pytest.raises(tt.ModelError, match="tests 'u' for equality"):
        tt.simulate(m, [0, 9], inputs={"u": tt.Ramps([0, 9], [0, 5])})
    m.when(ca.logic_or(x > 5, m.time == 2))
    with pytest.raises(tt.ModelError, match="exact equality"):
        m.reduced()
