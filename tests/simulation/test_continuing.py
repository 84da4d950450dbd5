import datetime
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT, lag, level, ode, tank


def test_a_steady_state_is_a_start_with_its_inputs():
    m = tank()
    rest = tt.steady_state(m, {"q": 1})
    assert_allclose(tt.simulate(m, [0, 9], start=rest)["h"], 4)
    stepped = tt.simulate(m, [0, 1, 900], start=rest, inputs={"q": tt.Steps([1], [2])})
    assert_allclose([stepped["h"], stepped["q"]], [[4, 4, 16], [1, 2, 2]], rtol=1e-5)
    runs = tt.ensemble(m, [0, 900], start=rest, parameters={"k": [0.5, 1]})
    assert_allclose(runs["h"], [[4, 4], [4, 1]], rtol=1e-5)


def test_a_run_in_pieces_equals_the_whole_with_delays_events_and_a_half_molten_state():
    m = tt.Model("all")
    x, T, n = m.variable("x", start=1), m.variable("T", start=0), m.discrete("n", 0)
    m.equation(m.der(m.input("V", 1) * x), -m.delay(x, m.parameter("tau", 1), ca.cos(m.time)))
    m.equation(m.der(T + 3 * (T > 1)), 1)
    m.every(1, {n: n + 1})
    m.when(m.time > 0.2, {n: n + 100})
    given = {"parameters": {"tau": 1.3}, "inputs": {"V": tt.Steps([2, 4.5], [2, 3])}, **TIGHT}
    whole, run = tt.simulate(m, [0, 0.5, 2, 6], **given), tt.simulate(m, [0, 0.5], **given)
    for times in ([0.5, 2], [2, 6]):
        run = tt.simulate(m, times, start=pickle.loads(pickle.dumps(run)), **TIGHT)
    assert run.final == pytest.approx(whole.final, abs=1e-8)
    assert (run["T"][-1], run["n"][-1]) == pytest.approx((3, 107))
    with pytest.raises(tt.ModelError, match="must begin there"):
        tt.simulate(m, [0, 1], start=run)
    with pytest.raises(tt.SimulationError, match="reaches further back"):
        tt.simulate(m, [6, 7], start=run, parameters={"tau": 4})


@pytest.mark.parametrize("backend", ["c", "idas"])
def test_a_closed_loop_goes_on_with_its_samples_noise_and_dead_time(backend):
    sensors = {"h": tt.Sensor(lag=1, dead_time=1.2, noise=0.05)}
    simulator = tt.Simulator(tank(), controller=level(), sensors=sensors, backend=backend)
    whole = simulator.run([0, 3.3, 5, 9], parameters={"ref": 1.5}, **TIGHT)
    runs = [simulator.run([0, 3.3], parameters={"ref": 1.5}, **TIGHT)]
    for times in ([3.3, 5], [5, 9]):
        runs.append(simulator.run(times, start=runs[-1], **TIGHT))
    assert_allclose(np.concatenate([run.samples.t for run in runs]), whole.samples.t)
    assert_allclose(
        np.concatenate([run.samples["q"] for run in runs]), whole.samples["q"], atol=1e-7
    )


def test_a_run_goes_on_after_its_stop():
    m = lag()
    m.stop_when(m["x"] > 0.5)
    first = tt.simulate(m, [0, 9], inputs={"u": 1}, **TIGHT)
    second = tt.simulate(m, first.t[-1] + np.array([0, 1]), start=first, **TIGHT)
    assert first.stopped and not second.stopped
    assert second["x"][-1] == pytest.approx(1 - 0.5 / np.e)


STAMPS = pd.date_range("2024-03-31 01:59:58", periods=5, freq="s", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        STAMPS.tz_convert(None).as_unit("ms").to_numpy(),
        pd.Series(STAMPS),
        list(STAMPS.to_pydatetime()),
        STAMPS - STAMPS[0],
        [datetime.timedelta(seconds=n) for n in range(5)],
    ],
)
def test_dates_and_durations_are_seconds(times):
    r = tt.simulate(lag(), times, inputs={"u": tt.Steps(times[1:3], [1, 1])})
    assert r.t.tolist() == [0, 1, 2, 3, 4]
    assert r["x"][-1] == pytest.approx(1 - np.exp(-3), rel=1e-5)


def test_a_frame_has_the_dates_and_a_continued_run_keeps_them():
    first = tt.simulate(ode(lambda m, x: 1), STAMPS[:3])
    frame = tt.simulate(ode(lambda m, x: 1), STAMPS[2:], start=first).to_pandas()
    assert list(frame.index) == list(STAMPS[2:])
    assert_allclose(frame["x"], [3, 4, 5])
    assert list(tt.simulate(tank(), [0, 1]).to_pandas()) == ["h", "out", "q"]
    with pytest.raises(tt.ModelError, match="'u' is given at dates"):
        tt.simulate(lag(), [0, 1], inputs={"u": tt.Steps(STAMPS, np.ones(5))})


@pytest.mark.parametrize("step", [4, tt.Steps([0], [4])])
def test_a_step_at_the_first_time_leaves_a_steady_state_through_its_dead_time_and_its_lead(step):
    m = tt.Model("step")
    u, late, lead = m.input("u", 0), m.variable("late", start=0), m.variable("lead", start=0)
    m.equation(m.der(late) + late, m.delay(u, 3))
    m.equation(m.der(lead) + lead, 3 * m.der(u) + u)
    r = tt.simulate(m, [0, 2, 5], start=tt.steady_state(m, {"u": 1}), inputs={"u": step})
    assert_allclose(r["late"], [1, 1, 4 - 3 * np.exp(-2)], rtol=1e-5)
    assert_allclose(r["lead"], 4 + 6 * np.exp(-r.t), rtol=1e-5)
