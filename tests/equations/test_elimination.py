import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import ode


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_recurrence_is_not_shot_through(as_constraint):
    """With z[-1] = 1 and z[n] = r^(n + 1), the solution is z[i] = r^(i + 1)."""
    n, m = 9, tt.Model("cascade")
    z, r = m.variable("z", size=n), m.parameter("r", 0.5)
    padded = ca.vertcat(1, z, r ** (n + 1))
    m.equation(padded[2:], (r + 1 / r) * z - padded[:-2])
    if as_constraint:
        m.equation(m.variable("rate"), m.der(z[0]))
    for ratio in (0.5, 1e-2, 1e-5):
        got = tt.simulate(m, [0, 1], parameters={"r": ratio}, atol=1e-60)["z"][-1]
        assert_allclose(got, ratio ** np.arange(1, n + 1), rtol=1e-9)


def test_a_full_matrix_near_rank_one_keeps_the_digits_that_it_has():
    m = tt.Model("mixing")
    z = m.variable("z", size=3)
    m.equation(z + m.parameter("K", 1e9) * ca.sum1(z), [1, -3, 2])
    assert_allclose(tt.simulate(m, [0])["z"][0], [1, -3, 2], rtol=1e-5)


def test_a_matrix_equation_pairs_rows_with_rows():
    m = tt.Model("grid")
    U = ca.reshape(m.variable("u", size=6), 2, 3)
    m.equation(m.variable("corner"), U[0, 2])
    with pytest.raises(tt.ModelError, match=r"shape \(2, 3\), and the other side \(3, 2\)"):
        m.equation(U, np.ones((3, 2)))
    m.equation([[1, 2, m.time], [4, 5, 6]], U)
    assert tt.simulate(m, [3])["corner"][0] == 3


def test_a_small_root_is_right_at_a_steady_state_too():
    m = tt.Model("lye")
    n, H = m.variable("n", start=0), m.variable("H", guess=1e-7)
    m.equation(m.der(n), 0.5 - n)
    m.equation(H + n, 1e-14 / H)
    assert tt.steady_state(m)["H"] == pytest.approx(2e-14, rel=1e-9, abs=0)


def test_a_very_deep_expression_prints_as_its_line():
    def rate(m, x):
        for _ in range(3000):
            x = ca.sin(x)
        return x

    assert "helpers.py" in str(ode(rate))
