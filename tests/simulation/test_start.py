import casadi as ca
import numpy as np
import pytest

import titrant as tt
from tests.helpers import ode, tank

both = pytest.mark.parametrize("backend", ["c", "idas"])


def root(residual, backend="c", **declaration):
    m = tt.Model("root")
    m.equation(residual(m.variable("z", **declaration)), 0)
    return tt.simulate(m, [0, 1], backend=backend)["z"]


@both
@pytest.mark.parametrize(("guess", "expected"), [(-1, -2), (1, 2), (-1e6, -2), (1e-6, 2)])
def test_the_guess_selects_the_root(backend, guess, expected):
    assert root(lambda z: z**2 - 4, backend, guess=guess) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("residual", "declaration", "expected"),
    [
        (lambda z: z**2 - 4, {"guess": 1, "max": 0}, -2),
        (lambda z: z**2 - 4, {"guess": -9, "min": -10, "max": 10}, -2),
        (lambda z: ca.log(z) - 3, {"guess": 1e-20}, np.exp(3)),
        (lambda z: ca.log(z) - 3, {"guess": -5}, np.exp(3)),
        (lambda z: ca.exp(z) - 2, {"guess": 500}, np.log(2)),
        (lambda z: ca.atan(z - 1), {"guess": 1e4}, 1),
        (lambda z: z**2 - 1e-24, {"guess": 1e-11}, 1e-12),
    ],
)
def test_roots_are_found_from_awkward_guesses(residual, declaration, expected):
    assert root(residual, **declaration) == pytest.approx(expected, rel=1e-9, abs=1e-13)


@both
@pytest.mark.parametrize("residual", [lambda z: z**2 + 1, lambda z: ca.sqrt(z) + 1])
def test_an_equation_without_a_root_gives_one_error_and_no_noise(backend, residual, capfd):
    with pytest.raises(tt.ModelError, match=r"(?s)No solution.*'z'.*test_start.py:\d+"):
        root(residual, backend)
    assert capfd.readouterr() == ("", "")


def test_a_pole_is_not_taken_for_a_root():
    with pytest.raises(tt.ModelError, match="No solution"):
        root(lambda z: 1 / (z - 0.3), min=-1, max=1)


@both
def test_inputs_apply_at_the_first_time(backend):
    m = tt.Model("log")
    u = m.input("u")
    m.equation(m.variable("z"), ca.log(u))
    m.equation(ca.exp(m.variable("w")), u)
    r = tt.simulate(m, [0, 1], inputs={"u": 3}, backend=backend)
    assert [r["z"][0], r["w"][0]] == pytest.approx([np.log(3)] * 2, rel=1e-12)


def test_a_state_without_a_start_value_is_named_and_can_be_given_one():
    m = ode(lambda m, x: -x, start=None, guess=1)
    with pytest.raises(tt.ModelError, match=r"(?s)'x' needs a start value.*helpers.py"):
        tt.simulate(m, [0, 1])
    assert tt.simulate(m, [0, 1], start={"x": 2})["x"][-1] == pytest.approx(2 / np.e, rel=1e-5)


@both
def test_a_start_value_may_be_given_for_what_is_not_a_state(backend):
    r = tt.simulate(tank(), [0, 1], start={"h": None, "out": 1.5}, backend=backend)
    assert r["h"][0] == pytest.approx(9)
    with pytest.raises(tt.ModelError, match=r"'h' = 1, 'out' = 1.5 conflict"):
        tt.simulate(tank(), [0, 1], start={"out": 1.5}, backend=backend)


def test_a_run_may_start_at_rest():
    r = tt.simulate(tank(), [0, 9], start={"h": None, "der(h)": 0}, inputs={"q": 1})
    assert r["h"] == pytest.approx([4, 4])


def test_a_start_value_may_follow_a_parameter():
    assert tt.simulate(tt.models.alumina(), [0], parameters={"V0": 2.5})["V"][0] == 2.5


def test_coupled_nonlinear_equations_are_solved_together():
    m = tt.Model("coupled")
    a, b = m.variable("a", guess=30), m.variable("b", guess=0.1)
    m.equation(a**2 + b**2, 25 + m.time)
    m.equation(a * b, 12)
    r = tt.simulate(m, [0, 15])
    assert r["a"] + r["b"] == pytest.approx([7, 8], rel=1e-12)
    assert r["a"][0] == pytest.approx(4)


def test_a_computed_start_follows_the_parameters_of_each_run():
    m = tt.Model("full")
    h = m.variable("h", start=2 * m.parameter("depth", 1), max=10)
    m.equation(m.der(h), -h)
    run = tt.Simulator(m).run
    for depth in (1.0, 3.0, 3.0, 1.0):
        assert run([0, 1], parameters={"depth": depth})["h"][0] == 2 * depth
        with pytest.raises(tt.ModelError, match="'h'"):
            run([0, 1], parameters={"depth": 6.0})


def test_a_plain_start_is_checked_and_not_kept():
    run = tt.Simulator(ode(lambda m, x: -x, min=0)).run
    assert [run([0, 1], start=start)["x"][0] for start in ({"x": 4.0}, {}, None)] == [4, 1, 1]
    for bad in (-1.0, np.nan, np.inf):
        with pytest.raises(tt.ModelError, match="'x'"):
            run([0, 1], start={"x": bad})
