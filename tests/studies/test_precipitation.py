import numpy as np
import pytest

import titrant as tt
from titrant.controllers import precipitation_controller
from titrant.studies import run_study


@pytest.mark.slow
def test_the_loop_settles_with_freezing_oscillates_without_and_is_certified(tmp_path):
    report = run_study("precipitation")
    assert report.passed
    assert report.figures_of_merit["swing"] < 0.05
    assert report.figures_of_merit["unfrozen_swing"] > 0.4
    assert "never" not in report.tables[0].rows[0]
    early, *_, late = report.tables[1].rows[1][1:]
    assert (float(early) > 600, late) == (True, "never")
    assert [(proof.status, proof.phi[1] < 0) for proof in report.certificate.proofs] == [
        ("proved", True)
    ] * 2
    report.write(tmp_path)
    assert tt.check_certificate(tmp_path / "certificate.json").status == "proved"


@pytest.mark.parametrize(
    ("dosing", "feed_B", "used"),
    [("acid", 5e-4, "N_u"), ("soda", 5e-5, "N_s"), ("both", 5e-5, "N_s")],
)
def test_each_way_of_dosing_holds_the_ph_and_the_total_flow(dosing, feed_B, used):
    t, probe = np.linspace(0, 1800, 181), {"pH": tt.Sensor(3, 2, 0.01)}
    options = {
        "controller": precipitation_controller(dosing),
        "parameters": {"feed_B": feed_B, "pH_ref": 5.5},
    }
    r = tt.simulate(tt.models.precipitation(), t, sensors=probe, **options)
    assert np.abs(r["pH"][t >= 300] - 5.5).max() < 0.2
    assert r[used][-1] > 0.99 * (r["N_u"] + r["N_s"])[-1]
    assert r["V"][-1] == pytest.approx(1 + 1.2e-3 * 1800)
