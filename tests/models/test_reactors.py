import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT
from titrant.models import AcidBase, Ion, ph_reactor, precipitation, recycle_cstr, solve_ph


def test_recycle_operating_point_and_unstable_roots():
    rest = tt.steady_state(recycle_cstr(), {"T_R": 350}, free=["F_j"])
    assert [rest[name] for name in ("C_a", "T_j", "F_j")] == pytest.approx(
        [0.991062, 318.2680, 0.0120238], rel=3e-6
    )
    roots = tt.linearize(recycle_cstr(), rest).poles(2)
    assert_allclose([roots.real, roots.imag], [[7.517e-5] * 2, [4.2267e-4, -4.2267e-4]], rtol=1e-4)


def test_ph_reactor_steady_state():
    rest, start = (
        tt.steady_state(ph_reactor(), guess={"h": 5, "W_a": 0}),
        tt.simulate(ph_reactor(), [0]),
    )
    for name, value in {"h": 14, "W_a": -4.36031e-4, "W_b": 5.27634e-4, "pH": 7.02549}.items():
        assert (rest[name], start[name][0]) == pytest.approx((value, value), rel=2e-6)
    assert tt.simulate(ph_reactor("phosphate"), [0])["h"][0] * 100 == pytest.approx(1250)


@pytest.mark.parametrize("W_a", [-1e-3, -2e-3, -3.1e-3, -4e-3])
def test_the_output_row_matches_equations_19_to_21(W_a):
    lin = tt.linearize(ph_reactor("phosphate"), {"W_a": W_a}, outputs=["pH"])
    x, W_b = 10 ** lin.point["pH"], lin.point["W_b"]
    k4, k5, k6 = 10.0 ** -np.array([2.168, 7.207, 12.346])
    below = 1 + k4 * x + k4 * k5 * x**2 + k4 * k5 * k6 * x**3
    F_b = (k4 * x + 2 * k4 * k5 * x**2 + 3 * k4 * k5 * k6 * x**3) / below
    F_x = (
        1e-14
        + x**-2
        - W_b / x * F_b**2
        + W_b * (k4 + 4 * k4 * k5 * x + 9 * k4 * k5 * k6 * x**2) / below
    )
    assert lin.states == ["W_a", "W_b", "h"]
    assert_allclose(lin.C[0], np.array([1, F_b, 0]) / (-x * np.log(10) * F_x), rtol=1e-9)


def test_precipitation_conserves_charge_and_its_fast_form_tends_to_the_limit():
    t, feeds = (
        np.linspace(0, 300, 7),
        {"q_A": 1e-4, "q_B": 5e-4, "q_u": tt.Steps([0, 200], [3.5e-4, 1.5e-3])},
    )
    limit = tt.simulate(precipitation("limit"), t, inputs=feeds, **TIGHT)
    aluminium, silicon = AcidBase([5.0, 5.1, 6.8, 5.8], 3), AcidBase([9.83, 13.17])
    for row in range(1, 7):
        V, N_A, N_B, fed_A, fed_B, N_u = (
            limit[n][row] for n in ("V", "N_A", "N_B", "fed_A", "fed_B", "N_u")
        )
        ions = [
            (aluminium, N_A),
            (silicon, N_B),
            (Ion(-1), 3 * fed_A + 2 * N_u),
            (Ion(1), 2 * fed_B),
        ]
        assert limit["pH"][row] == pytest.approx(
            solve_ph((ion, moles / V) for ion, moles in ions), abs=1e-7
        )
    forms = 10 ** (np.arange(5) * limit["pH"][3] + np.array([0, -5.0, -10.1, -16.9, -22.7]))
    assert limit["N_A"][3] / limit["V"][3] * forms[3] / forms.sum() == pytest.approx(1e-4)
    assert limit["S_A"][4] > 0.9 * limit["fed_A"][4]
    assert limit["S_A"][-1] == 0
    fast = [
        tt.simulate(precipitation(), t, inputs=feeds, parameters={"epsilon": e}, **TIGHT)
        for e in (1e-2, 1e-4)
    ]
    coarse, fine = (np.abs(run["N_B"] - limit["N_B"]).max() for run in fast)
    assert coarse / fine == pytest.approx(100, rel=0.05)
