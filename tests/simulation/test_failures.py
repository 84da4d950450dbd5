import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import ROOT, ode, tank

both = pytest.mark.parametrize("backend", ["c", "idas"])


def test_a_tank_with_a_min_runs_dry_and_stays_dry():
    t = np.linspace(0, 4, 21)
    r = tt.simulate(ode(lambda m, x: -ca.sqrt(x), min=0), t)
    assert_allclose(r["x"], np.maximum(1 - t / 2, 0) ** 2, atol=1e-5)
    assert r.stats["steps"] < 300


@both
def test_without_a_min_the_error_names_equation_variable_and_time(backend):
    with pytest.raises(
        tt.SimulationError, match=r"(?s)t = (1\.99|2).*'x'|x = .*helpers.py"
    ) as caught:
        tt.simulate(ode(lambda m, x: -ca.sqrt(x)), np.linspace(0, 3.5, 6), backend=backend)
    assert caught.value.time == pytest.approx(2, abs=0.01)
    so_far = caught.value.result
    assert_allclose(so_far["x"], (1 - np.array([0, 0.7, 1.4]) / 2) ** 2, atol=1e-4)


def test_an_empty_tank_fills_although_its_outflow_has_no_slope_there():
    r = tt.simulate(tank(), [0, 4 * (4 * np.log(2) - 2)], start={"h": 0}, inputs={"q": 1})
    assert r["h"][-1] == pytest.approx(1, rel=1e-5)


@both
@pytest.mark.parametrize(
    "guarded", [lambda x: ca.if_else(x > 0, ca.sqrt(x), 0), lambda x: ca.sqrt(ca.fmax(x, 0))]
)
def test_a_guarded_square_root_is_finite_where_it_is_not_taken(backend, guarded):
    r = tt.simulate(ode(lambda m, x: 1 - guarded(x), start=-3), [0, 2, 40], backend=backend)
    assert_allclose(r["x"], [-3, -1, 1], atol=1e-4)


@both
def test_blow_up_is_reported_near_its_time(backend):
    with pytest.raises(tt.SimulationError, match=r"'x'.*blow up") as caught:
        tt.simulate(ode(lambda m, x: x**2), [0, 0.5, 2], backend=backend)
    assert caught.value.time == pytest.approx(1, abs=1e-3)
    assert caught.value.result["x"] == pytest.approx([1, 2], rel=1e-4)


def test_leaving_the_declared_range_is_an_error_at_the_crossing():
    with pytest.raises(tt.SimulationError, match="'x' leaves its range of 0 to inf") as caught:
        tt.simulate(ode(lambda m, x: -0.4, min=0), np.arange(10))
    assert caught.value.time == pytest.approx(2.5, abs=1e-3)
    assert caught.value.result.t.tolist() == [0, 1, 2]


def test_a_root_that_vanishes_is_named():
    m = tt.Model("fold")
    m.equation(m.variable("z", guess=1) ** 2, 1 - m.time)
    with pytest.raises(tt.SimulationError, match=r"(?s)'z'.*1 - m.time") as caught:
        tt.simulate(m, [0, 2])
    assert caught.value.time == pytest.approx(1, abs=1e-3)


def test_an_output_without_a_value_is_blamed_on_its_own_equation():
    m = ode(lambda m, x: -1)
    m.equation(m.variable("double"), 2 * m.variable("root"))
    m.equation(m["root"], ca.sqrt(m["x"]))
    with pytest.raises(tt.SimulationError, match=r"(?s)'root' has no finite value at x = -1.*sqrt"):
        tt.simulate(m, [0, 2])


def test_the_step_budget_is_enforced():
    with pytest.raises(tt.SimulationError, match="Raise max_steps"):
        tt.simulate(tank(), [0, 5], max_steps=3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"t": [0, 2, 1]}, "must increase, but 1 follows 2"),
        ({"t": [0, np.nan]}, "finite"),
        ({"t": []}, "list of output times"),
        ({"t": 5.0}, "list of output times"),
        ({"t": range(10**10)}, "limit of 500,000,000"),
        ({"inputs": {"Q": 1}}, "Did you mean 'q'"),
        ({"inputs": {"q": np.nan}}, "'q' must be one finite number"),
        ({"inputs": {"q": tt.Steps([0, 1], [1, 4])}}, "outside its range of 0 to 3"),
        ({"inputs": {"q": np.sin}}, "Steps or Ramps"),
        ({"inputs": [1]}, "maps names"),
        ({"parameters": {"q": 1}}, "set with inputs="),
        ({"parameters": {"k": "1"}}, "finite number"),
        ({"start": {"h": -1}}, "outside its range"),
        ({"rtol": 0}, "rtol"),
        ({"atol": {"g": 1}}, "no variable named 'g'"),
        ({"atol": -1.0}, "positive"),
        ({"max_step": 0}, "positive"),
        ({"backend": "fortran"}, "'c' or 'idas'"),
        ({"sensors": {"h": tt.Sensor(1)}}, "has none"),
    ],
)
def test_bad_run_settings_are_refused(keywords, words):
    with pytest.raises(tt.ModelError, match=words):
        tt.simulate(tank(), **{"t": [0, 1], **keywords})


@pytest.mark.parametrize(
    ("times", "values"), [([0, 0], [1, 2]), ([0], [1, 2]), ([], []), ([0], [np.inf]), ("a", "b")]
)
def test_bad_signals_are_refused(times, values):
    with pytest.raises(tt.ModelError, match="Steps"):
        tt.Steps(times, values)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_a_run_inside_the_engine():
    code = """
import casadi, signal, titrant as tt, tests.helpers as h
signal.signal(signal.SIGINT, signal.default_int_handler)
simulator = tt.Simulator(h.ode(lambda m, x: casadi.cos(m.time)))
print("ready", flush=True)
simulator.run([0, 1e12], max_steps=10**15)
"""
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stdout=pipe, stderr=pipe
    ) as child:
        try:
            assert child.stdout.readline().strip() == b"ready"
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
