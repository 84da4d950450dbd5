import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import titrant as tt
from tests.helpers import TIGHT, lag, level, ode, tank

both = pytest.mark.parametrize("backend", ["c", "idas"])


def proportional(dt=0.1, **limits):
    c = tt.Controller("p", dt)
    c.output("u", c.parameter("k", 2.0) * (1 - c.measurement("x")), **limits)
    return c


@both
def test_zero_order_hold_matches_the_exact_discrete_loop(backend):
    t = np.linspace(0, 2, 21)
    r = tt.simulate(lag(), t, controller=proportional(max=1.5), backend=backend, **TIGHT)
    x = [0.0]
    for _ in t[1:]:
        x.append(np.exp(-0.1) * x[-1] + (1 - np.exp(-0.1)) * min(2 * (1 - x[-1]), 1.5))
    assert_allclose([r["x"], r.samples["x"]], [x, x], atol=1e-8)
    assert_array_equal(r["u"], r.samples["u"])


@both
@pytest.mark.parametrize("sensor", [tt.Sensor(lag=0.7), tt.Sensor(0, 0.37), tt.Sensor(0.7, 0.3)])
def test_sensor_lag_and_dead_time_match_the_closed_form(backend, sensor):
    ramp = ode(lambda m, x: 1 + 0 * m.input("u"), start=3)
    options = {"controller": proportional(), "sensors": {"x": sensor}, "backend": backend}
    samples = tt.simulate(ramp, [0, 2], **options, **TIGHT).samples
    since = np.maximum(samples.t - sensor.dead_time, 0)
    behind = sensor.lag * (1 - np.exp(-since / sensor.lag)) if sensor.lag else 0
    assert_allclose(samples["x"], 3 + since - behind, atol=1e-8)


def test_noise_has_its_stated_size_and_follows_the_seed():
    simulator = tt.Simulator(lag(), controller=proportional(), sensors={"x": tt.Sensor(noise=0.2)})
    t = np.arange(5001) * 0.1
    first, again, other = (simulator.run(t, seed=seed) for seed in (1, 1, 2))
    noise = first.samples["x"] - first["x"]
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.2), abs=0.01)
    assert_array_equal(first["x"], again["x"])
    assert not np.array_equal(first["x"], other["x"])


def test_the_back_ends_agree_on_the_noisy_alumina_loop():
    options = {
        "controller": tt.controllers.alumina_controller(),
        "sensors": {"pH": tt.Sensor(2, 0.2, 0.01)},
        "parameters": {"acid_strength": 1.03, "T_C": 10},
        **TIGHT,
    }
    model, t = tt.models.alumina(), np.linspace(0, 20, 31)
    ours, theirs = (tt.simulate(model, t, backend=name, **options) for name in ("c", "idas"))
    for name in ours:
        assert_allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-10, err_msg=name)


def test_plant_and_controller_keep_separate_parameters_of_one_name():
    plant = ode(lambda m, x: m.input("u") - m.parameter("k", 1.0) * x)
    simulator = tt.Simulator(plant, controller=proportional())

    def settled(**parameters):
        return simulator.run([0, 30], parameters=parameters)["x"][-1]

    assert settled() == pytest.approx(2 / 3)
    assert settled(k=2) == settled(**{"plant.k": 2}) == pytest.approx(1 / 2)
    assert settled(**{"controller.k": 3}) == pytest.approx(3 / 4)


def test_set_point_and_controller_states_are_run_time_data():
    r = tt.simulate(tank(), [0, 90], controller=level(), parameters={"ref": 1.5}, start={"i": 0.2})
    assert r["h"][-1] == pytest.approx(1.5, abs=1e-6)
    assert r.samples["i"][0] == 0.2


def test_an_output_past_the_models_limits_is_cut_with_a_warning():
    plant = ode(lambda m, x: m.input("u", max=1) - x, start=0)
    with pytest.warns(tt.TitrantWarning, match="drove 'u' past"):
        assert tt.simulate(plant, [0, 1], controller=proportional())["u"][0] == 1


@both
def test_faults_of_the_controller_are_logged_and_warned_of(backend):
    c = tt.Controller("root", 1)
    c.output("u", ca.sqrt(c.measurement("x") - 1), safe=3)
    with pytest.warns(tt.TitrantWarning, match="1 samples, first at t = 0 with RESULT_NOT_FINITE"):
        r = tt.simulate(lag(), [0, 1], controller=c, backend=backend)
    assert r.samples.status.tolist() == [4, 0]


def test_wrong_wiring_is_refused_by_name():
    with pytest.raises(tt.ModelError, match=r"measures 'h'.*no such variable"):
        tt.Simulator(lag(), controller=level())
    simulator = tt.Simulator(tank(), controller=level())
    with pytest.raises(tt.ModelError, match="drives 'q'"):
        simulator.run([0, 1], inputs={"q": 1})
    with pytest.raises(tt.ModelError, match="does not measure 'out'"):
        simulator.run([0, 1], sensors={"out": tt.Sensor()})
    with pytest.raises(tt.ModelError, match="Did you mean 'ref'"):
        simulator.run([0, 1], parameters={"reff": 1})
    with pytest.raises(tt.ModelError, match="limit"):
        simulator.run([0, 1e12])


def test_a_model_and_controller_give_the_same_results_in_a_spawned_process():
    model, t = tt.models.alumina(), np.linspace(0, 100, 11)
    options = {
        "controller": tt.controllers.alumina_controller(),
        "sensors": {"pH": tt.Sensor(2, 0, 0.01)},
    }
    here = tt.simulate(model, t, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(tt.simulate, model, t, **options).result()
        simulator = pool.submit(tt.Simulator(model, **options).run, t).result()
        with pytest.raises(tt.SimulationError) as caught:
            pool.submit(tt.simulate, ode(lambda m, x: x**2), [0, 0.5, 2]).result()
    assert_array_equal([there["pH"], simulator["pH"]], [here["pH"]] * 2)
    assert caught.value.result.t.tolist() == [0, 0.5]


def test_a_model_can_be_extended_after_pickling():
    m = pickle.loads(pickle.dumps(tank()))
    m.equation(m.variable("twice"), 2 * m["h"])
    assert tt.simulate(m, [0])["twice"][0] == 2


def test_one_simulator_serves_several_threads():
    simulator = tt.Simulator(tank(), controller=level())

    def final(ref):
        return simulator.run([0, 500], parameters={"ref": ref})["h"][-1]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(final, np.linspace(1, 3, 40))), np.linspace(1, 3, 40))
