import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT
from titrant.controllers import recycle_controller, recycle_ideal_loop
from titrant.studies import run_study


def test_the_continuous_law_gives_the_chosen_dynamics_exactly():
    t = np.linspace(0, 3000, 31)
    r = tt.simulate(
        recycle_ideal_loop(), t, start={"der(T_R)": 0, "T_R": 350.5, "T_j": None}, **TIGHT
    )
    assert_allclose(r["T_R"] - 350, 0.5 * (1 + 0.004 * t) * np.exp(-0.004 * t), atol=1e-6)


@pytest.mark.slow
def test_the_study(tmp_path):
    report = run_study("recycle")
    found = report.figures_of_merit
    assert found["failed_starts"] == 0
    departures = [found[f"departure_{dt:g}"] for dt in (20, 10, 5, 2.5, 1.25)]
    assert_allclose(np.divide(departures[:-1], departures[1:]), 2, rtol=0.05)
    assert found["offset"] > 0.05 > 1e-3 > found["offset_with_integral"]
    assert str(report).count("Proved, for every delay") == 2
    assert {"recycle.c", "start_up.png"} <= {path.name for path in report.write(tmp_path)}


def test_the_law_reads_only_temperatures_and_survives_its_singularity():
    step = recycle_controller().compile()
    for T_j in (294, 294 + 1e-12, 293.9):
        assert 0 <= step(T_R=360, T_j=T_j)["F_j"] <= 0.1
        assert step.status == tt.Status.OK
    with pytest.raises(tt.ModelError, match="'Delta' is given 900, outside"):
        step["Delta"] = 900
