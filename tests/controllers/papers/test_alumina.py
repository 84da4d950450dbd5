import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT
from titrant.controllers import alumina_controller, alumina_ideal_loop
from titrant.models import alumina
from titrant.models.alumina import ALUMINATE, ALUMINIUM_SALT

PROBE = {"pH": tt.Sensor(lag=2, noise=0.01)}


@pytest.fixture(scope="module")
def loop():
    return tt.Simulator(alumina(), controller=alumina_controller())


@pytest.mark.parametrize("strength", [0.97, 1, 1.03])
@pytest.mark.parametrize("set_point", [4.5, 6, 7.5, 9, 10.5])
def test_the_batch_meets_its_specification(loop, set_point, strength):
    t, parameters = np.linspace(0, 1800, 3601), {"pH_ref": set_point, "acid_strength": strength}
    for seed in range(5):
        r = loop.run(t, parameters=parameters, sensors=PROBE, seed=seed)
        assert np.abs(r["pH"][t >= 120] - set_point).max() <= 0.2
        assert r["C"][-1] == pytest.approx(40, rel=0.05)
        assert r["V"][-1] == pytest.approx(4, rel=0.01)
        assert min(r[name].min() for name in ("q_A", "q_B", "F_w")) >= 0


def errors(r, set_point):
    """The three errors, from the states alone."""
    others = (
        tt.models.water_charge(set_point) * r["V"]
        + ALUMINIUM_SALT.mean_charge(set_point) * r["N_A"]
    )
    return [
        r["N_B"] + others / ALUMINATE.mean_charge(set_point),
        r["V"] - (1 + 3 * r.t / 1800),
        r["N_A"] + r["N_B"] - 2 * 40 * 4 / 101.96 * r.t / 1800,
    ]


@pytest.mark.parametrize("taus", [(8, 30, 60), (15, 50, 20)])
def test_under_the_ideal_law_each_error_decays_with_its_own_time_constant(taus):
    t = np.linspace(0, 90, 31)
    parameters = {"pH_ref": 6, **dict(zip(("tau", "tau_v", "tau_n"), taus, strict=True))}
    start = {"V": 0.98, "N_A": 0.004, "N_B": 0.002}
    r = tt.simulate(alumina_ideal_loop(), t, parameters=parameters, start=start, **TIGHT)
    for error, tau in zip(errors(r, 6), taus, strict=True):
        assert abs(error[0]) > 1e-3
        assert_allclose(error / error[0], np.exp(-t / tau), atol=1e-7)


def test_the_sampled_law_without_integrals_approaches_the_ideal_one():
    ideal = {
        "pH_ref": 6,
        "T_i": 1e30,
        "T_iv": 1e30,
        "T_ff": 0,
        "T_fb": 0,
        "T_C": 0,
        "T_filter": 1e-3,
    }
    start = {
        "V": 0.98,
        "N_A": 0.004,
        "N_B": 0.002,
        "controller.N_A": 0.004,
        "controller.N_B": 0.002,
    }
    t = np.linspace(0, 30, 11)
    r = tt.simulate(
        alumina(), t, controller=alumina_controller(0.001), parameters=ideal, start=start
    )
    for error, tau in zip(errors(r, 6), (8, 30, 60), strict=True):
        assert_allclose(error / error[0], np.exp(-t / tau), atol=2e-3)


def test_start_up_order(loop):
    def flows(**parameters):
        return loop.run([0, 70], parameters=parameters).samples

    nominal = flows()

    def first_change(name, other):
        return nominal.t[np.flatnonzero(nominal[name] != other[name])[0]]

    assert first_change("q_B", flows(chi=0.5)) == 2
    assert first_change("q_B", flows(acid_strength=1.03)) == 5
    assert first_change("q_A", flows(acid_strength=1.03)) == 60


def test_the_volume_loop_corrects_a_wrong_tank_and_the_pumps_stop_at_the_end(loop):
    r = loop.run([0, 1800, 1900], parameters={"plant.c_B0": 2.5})
    assert r["V"][1:] == pytest.approx([4, 4], rel=1e-5)
