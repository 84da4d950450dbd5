import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import lag, level, tank
from titrant.models import AcidBase, Ion, charge_balance, solve_ph


def test_steps_follow_the_law_and_instances_are_independent():
    c = level()
    first, second = c.compile(), c.compile()
    assert [first(h=1.2)["q"], first(h=1.2)["q"], first(h=-9)["q"]] == pytest.approx([1.6, 1.8, 3])
    assert (first.status, second["i"]) == (0, 0)
    second["ref"] = 1.3
    assert second(h=1.2)["q"] == pytest.approx(0.2)
    second.reset()
    assert (second["ref"], second["i"]) == (2, 0)


@pytest.mark.parametrize(
    ("bad", "status"),
    [
        (math.nan, tt.Status.MEASUREMENT_NOT_FINITE),
        (-math.inf, tt.Status.MEASUREMENT_NOT_FINITE),
        (15.0, tt.Status.MEASUREMENT_OUT_OF_RANGE),
        (-1.0, tt.Status.RESULT_NOT_FINITE),
    ],
)
def test_a_fault_gives_a_status_and_the_safe_output_and_leaves_no_trace(bad, status):
    c = tt.Controller("guarded", 1)
    y, total = c.measurement("y", max=14), c.state("total")
    c.output("u", ca.sqrt(y) + total + c.delay(y, 1), min=0, max=99, safe=0.25)
    c.update(total, total + y)
    faulted, clean = c.compile(), c.compile()
    assert faulted(y=4) == clean(y=4)
    assert (faulted(y=bad), faulted.status, faulted["total"]) == ({"u": 0.25}, status, 4)
    assert (faulted(y=9), faulted.status) == (clean(y=9), tt.Status.OK)


@pytest.mark.parametrize("tau", [0.0, 0.05, 0.3, 0.37])
@pytest.mark.parametrize("backend", ["c", "idas"])
def test_delayed_values_are_interpolated_from_a_fixed_buffer(tau, backend):
    c = tt.Controller("late", 0.1)
    c.output("u", c.delay(5 + c.time, c.parameter("tau", 0.4, min=0, max=0.4)))
    log = tt.simulate(lag(), [0, 2], controller=c, parameters={"tau": tau}, backend=backend).samples
    assert_allclose(log["u"], 5 + np.maximum(log.t - tau, 0), rtol=1e-12)


def test_a_delay_can_start_from_a_given_history():
    c = tt.Controller("late", 1)
    c.output("u", c.delay(c.measurement("y"), 2, history=-1))
    step = c.compile()
    assert [step(y=y)["u"] for y in range(1, 7)] == [-1, -1, 1, 2, 3, 4]


def test_tables_are_read_by_row_and_can_be_replaced():
    c = tt.Controller("recipe", 1)
    c.output("u", ca.sum1(c.lookup(c.table("profile", [[1, 2], [3, 4]]), c.sample - 1)))
    step = c.compile()
    assert [step()["u"] for _ in range(4)] == [3, 3, 7, 7]
    step["profile"] = [[0, 0], [5, 5]]
    assert step()["u"] == 10
    assert c.with_parameters({"profile": np.ones((2, 2))}).compile()()["u"] == 2
    with pytest.raises(tt.ModelError, match=r"shape \(2, 2\)"):
        step["profile"] = [1, 2, 3]


def test_a_controller_solves_for_ph_or_reports_that_it_cannot():
    acetic, c = AcidBase([4.76]), tt.Controller("estimator", 1)
    mixture = [(acetic, 0.1), (Ion(1), c.measurement("sodium"))]
    c.output("pH", c.solve("root", lambda pH: charge_balance(pH, mixture), min=0, max=14), safe=7)
    step = c.compile()
    for sodium in np.append(np.random.default_rng(0).uniform(0, 0.2, 50), 0.1):
        expected = solve_ph([(acetic, 0.1), (Ion(1), sodium)])
        assert step(sodium=sodium)["pH"] == pytest.approx(expected, abs=1e-10)
    assert (step(sodium=50), step.status) == ({"pH": 7}, tt.Status.SOLVE_FAILED)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda c: c.compile()(), "also needs 'h'"),
        (lambda c: c.compile()(H=1), "Did you mean 'h'"),
        (lambda c: c.compile()(h="one"), "one number"),
        (lambda c: c.update(c["i"], 0), "updated twice"),
        (lambda c: c.update(c["ref"], 0), "not a state"),
        (lambda c: (c.state("idle"), c.compile()), "'idle' of 'level' is never updated"),
        (lambda c: (c.output("w", tank()["k"]), c.compile()), "'k' is not part of the controller"),
        (lambda c: c.output("w", 0, min=1, safe=0), "outside its limits"),
        (lambda c: c.output("w", 0, min=1, max=0), "above max"),
        (lambda c: c.delay(c["h"], c["ref"]), "parameter with a max"),
        (lambda c: c.delay(c["h"], 1e12), "2,000,000"),
        (lambda c: tt.Controller("empty", 1).compile(), "no output"),
        (lambda c: tt.Controller("still", 0), "positive"),
    ],
)
def test_bad_controllers_and_calls_are_refused(act, words):
    with pytest.raises(tt.ModelError, match=words):
        act(level())


def test_a_limit_that_is_a_number_drops_nan_as_fmax_and_fmin_do():
    c = tt.Controller("limited", 1)
    root = ca.sqrt(c.measurement("y"))
    c.output("low", ca.fmax(root, 2))
    c.output("high", -ca.fmin(root - 6, -3) * 2)
    step = c.compile()
    found = [tuple(step(y=y).values()) for y in (1, 25, -1)]
    assert found == [(2, 10), (5, 6), (2, 6)]
