import math
import random

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import titrant as tt
from tests.helpers import TIGHT, ode, tank


def test_derivative_of_a_product_follows_the_product_rule():
    m = tt.Model("product")
    x, y = m.variable("x", start=2), m.variable("y", start=3)
    m.equation(m.der(x * y), 1)
    m.equation(0, m.der(ca.log(x)) + 1)
    t = np.linspace(0, 1, 5)
    assert_allclose(tt.simulate(m, t, **TIGHT)["y"], (6 + t) / (2 * np.exp(-t)), rtol=1e-9)


def test_second_derivative_and_time_inside_der():
    m = tt.Model("spring")
    x, v = m.variable("x", start=1), m.variable("v", start=0)
    m.equation(m.der(m.der(x + m.time**2)), 2 - x)
    m.equation(v, m.der(x))
    t = np.linspace(0, 6, 13)
    assert_allclose(tt.simulate(m, t, **TIGHT)["x"], np.cos(t), atol=1e-8)


def test_a_derivative_may_itself_be_implicit():
    m = tt.Model("implicit")
    x = m.variable("x", start=0)
    m.equation(m.der(x) ** 3 + m.der(x), m.time**3 + m.time)
    assert_allclose(tt.simulate(m, [0, 1, 2], **TIGHT)["x"], [0, 0.5, 2], atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_dae_in_shuffled_order_matches_the_matrix_exponential(seed):
    rng, nx, nz = np.random.default_rng(seed), 3, 2 + 2 * seed
    mass = np.eye(nx) + 0.3 * rng.normal(size=(nx, nx)) * (rng.random((nx, nx)) < 0.5)
    a, b, c = rng.normal(size=(nx, nx)), rng.normal(size=(nx, nz)), rng.normal(size=(nz, nx))
    d = 3 * np.eye(nz) + rng.normal(size=(nz, nz)) * (rng.random((nz, nz)) < 0.5)
    m, start = tt.Model("linear"), rng.normal(size=nx)
    x, z = m.variable("x", start=start, size=nx), m.variable("z", size=nz)
    scale = m.parameter("scale", 1.0) if seed % 2 else 1.0
    rows = ca.vertsplit(ca.vertcat(mass @ m.der(x) - a @ x - b @ z, scale * (c @ x + d @ z)))
    random.Random(seed).shuffle(rows)
    for row in rows:
        m.equation(row, 0)
    exact = expm(np.linalg.solve(mass, a - b @ np.linalg.solve(d, c))) @ start
    assert_allclose(tt.simulate(m, [0, 1], **TIGHT)["x"][-1], exact, rtol=1e-7, atol=1e-9)


def test_linear_equations_are_eliminated_and_the_ph_stays_implicit():
    assert tank().reduced().implicit == []
    assert [u.name for u in tt.models.alumina().reduced().implicit] == ["pH"]


def test_a_loop_through_hydrogen_is_torn_down_to_the_bracketed_ph():
    m = tt.Model("loop")
    hydrogen, pH = m.variable("H"), m.variable("pH", min=0, max=14)
    m.equation(hydrogen, 10**-pH)
    m.equation(hydrogen - 10 ** (pH - 14), 1e-3)
    assert [u.name for u in m.reduced().implicit] == ["pH"]
    assert tt.simulate(m, [0])["pH"] == pytest.approx(3, abs=1e-8)


def chain(kind, skipped=None, doubled=None):
    m = tt.Model("chain")
    x = [m.variable(f"x{i}", start=0 if kind == "ode" else None) for i in range(500)]
    for i in range(500):
        before = x[i - 1] if i else 1
        for _ in range(0 if i == skipped else 2 if i == doubled else 1):
            m.equation(
                m.der(x[i]) if kind == "ode" else x[i], before - 0.5 * x[i] * (kind == "ode")
            )
    return m


@pytest.mark.parametrize("kind", ["ode", "algebraic"])
@pytest.mark.parametrize(("fault", "words"), [("skipped", "missing"), ("doubled", "too many")])
def test_one_of_500_equations_deleted_or_doubled_is_pinned_down(kind, fault, words):
    with pytest.raises(tt.ModelError) as caught:
        tt.Simulator(chain(kind, **{fault: 250}))
    message = str(caught.value)
    assert words in message
    assert "for 'x250'" in message
    assert "test_model.py:" in message
    assert message.count("'x") <= 6


def test_dependent_equations_are_named():
    m = tt.Model("twice")
    x, y = m.variable("x"), m.variable("y")
    m.equation(x + y, 1)
    m.equation(2 * x + 2 * y, 2)
    with pytest.raises(tt.ModelError, match=r"(?s)repeat or contradict.*'x', 'y'.*2 \* x"):
        m.reduced()


def test_a_symbol_of_another_model_is_named():
    other = tank()
    with pytest.raises(tt.ModelError, match=r"'k' is not part of 'ode'.*helpers.py"):
        ode(lambda m, x: other["k"] * x).reduced()


def test_the_nan_that_math_functions_give_for_symbols_is_caught():
    with pytest.raises(tt.ModelError, match=r"casadi\.exp"):
        ode(lambda m, x: math.exp(x)).reduced()


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda m: m.variable("h"), "declared twice"),
        (lambda m: m.variable(""), "name must be text"),
        (lambda m: m.variable("x", start=-1, min=0), "outside its range"),
        (lambda m: m.variable("x", min=1, max=0), "min=1 above max=0"),
        (lambda m: m.parameter("p", math.nan), "finite"),
        (lambda m: m.parameter("p", m["k"]), "finite"),
        (lambda m: m.variable("x", size=10**9), "whole number from 1 to 200,000"),
        (lambda m: m.variable("x", start=[1, 2], size=3), "3 elements"),
        (lambda m: m.equation("h", 1), "casadi.SX"),
        (lambda m: m.equation(ca.MX.sym("x"), 1), "not MX"),
        (lambda m: m.equation(ca.SX.ones(2), ca.SX.ones(3)), "2 and 3 elements"),
        (lambda m: m["H"], "Did you mean 'h'"),
    ],
)
def test_bad_declarations_are_refused(act, words):
    with pytest.raises(tt.ModelError, match=words):
        act(tank())


def test_with_parameters_leaves_the_original_alone():
    original = tank()
    changed = original.with_parameters({"k": 0.1})
    assert [tt.simulate(m, [0])["out"][0] for m in (changed, original)] == [0.1, 0.5]
