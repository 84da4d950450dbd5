import casadi as ca
import control
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.special import lambertw

import titrant as tt
from tests.helpers import TIGHT, ode, tank


def system(A, B, C, D):
    A, B, C, D = (np.atleast_2d(np.array(matrix, dtype=float)) for matrix in (A, B, C, D))
    names = (
        [f"{x}{i}" for i in range(n)] for x, n in zip("xuy", (len(A), *D.T.shape), strict=True)
    )
    return tt.Linearization(A, B, C, D, *names)


def assert_same_roots(ours, theirs, tolerance=1e-7):
    assert len(ours) == len(theirs)
    for root in theirs:
        assert np.abs(ours - root).min() <= tolerance * (1 + abs(root))


@pytest.mark.parametrize("implicit", [False, True])
def test_algebraic_variables_are_solved_and_eliminated(implicit):
    m = ode(lambda m, x: -(x**3) + m.input("u") - m.variable("z"), start=None)
    m.equation(*((ca.exp(m["z"]), ca.exp(m["x"] ** 2)) if implicit else (m["z"], m["x"] ** 2)))
    lin = tt.linearize(m, at={"x": 1}, outputs=["z"])
    assert_allclose([lin.A, lin.B, lin.C, lin.D], [[[-5]], [[1]], [[2]], [[0]]])
    assert lin.point == pytest.approx({"x": 1, "z": 1, "u": 0})


def test_time_enters_the_poles():
    assert tt.linearize(ode(lambda m, x: -(1 + m.time) * x), time=2).poles() == [-3]


@pytest.mark.parametrize(
    "guarded", [lambda x: ca.if_else(x > 0, ca.sqrt(x), 0), lambda x: ca.sqrt(ca.fmax(x, 0))]
)
def test_a_guarded_root_has_a_finite_derivative(guarded):
    assert tt.linearize(ode(lambda m, x: guarded(x) - x), {"x": -3}).A == [[-1]]


def test_a_point_may_be_given_by_an_algebraic_variable():
    assert tt.linearize(tank(), {"out": 1.5}).point["h"] == pytest.approx(9)
    with pytest.warns(tt.TitrantWarning, match="'out' follows from the states"):
        tt.linearize(tank(), {"h": 1, "out": 1.5})
    with pytest.raises(tt.ModelError, match="no finite derivative with respect to 'h'"):
        tt.linearize(tank(), {"h": 0})
    with pytest.raises(tt.ModelError, match="Did you mean 'h'"):
        tt.linearize(tank(), {"H": 1})


@pytest.fixture(scope="module")
def tanning_by_sympy():
    m, a, T, T_v, feed, coolant, T_feed, T_in = names = sp.symbols(
        "m a T T_v feed coolant T_feed T_coolant"
    )
    k, cooling = 219.588 * sp.exp(-29967.5087 / (8.314 * T)), 200 * 7.36 * (T - T_v)
    rates = sp.Matrix(
        [
            feed,
            feed * (1 - a) / m - k * a,
            (feed * (4400 * T_feed - 4500 * T) + 1392350 * k * m * a - cooling) / (4500 * m),
            (coolant * 4118 * (T_in - T_v) + cooling) / (220 * 4118),
        ]
    )
    return sp.lambdify(names, rates.jacobian(names))


def test_tanning_along_a_run_agrees_with_sympy_and_python_control(tanning_by_sympy):
    model = tt.models.tanning()
    r = tt.simulate(model, np.linspace(0, 600, 25), inputs={"feed": tt.Steps([0, 210], [3, 0])})
    every, one = (
        tt.linearize_along(model, r),
        tt.linearize_along(model, r, inputs="feed", outputs="T"),
    )
    poles, zeros, (top, bottom) = one.poles(), one.zeros(), one.transfer_function()
    for row, lin in enumerate(every):
        expected = tanning_by_sympy(*(r[name][row] for name in r))
        assert_allclose(np.hstack([lin.A, lin.B]), expected, rtol=1e-9, atol=1e-18)
        peer = one[row].to_control()
        assert_same_roots(1e3 * poles[row], 1e3 * peer.poles())
        assert_same_roots(1e3 * zeros[row], 1e3 * peer.zeros())
        assert np.polyval(top[row], 1e-3j) / np.polyval(bottom[row], 1e-3j) == pytest.approx(
            peer(1e-3j)
        )
    assert_allclose(zeros[:, 2], -(4118 + 200 * 7.36) / (220 * 4118))
    assert_allclose(one.coefficient_ranges().numerator, [top.min(axis=0), top.max(axis=0)])


def test_a_run_is_linearised_with_its_own_parameters():
    r = tt.simulate(tank(), [0, 1], parameters={"k": 0.2})
    assert pytest.approx(-0.05) == tt.linearize_along(tank(), r)[0].A
    with pytest.raises(tt.ModelError, match="not a run of 'tanning'"):
        tt.linearize_along(tt.models.tanning(), r)


@pytest.mark.parametrize("seed", range(20))
def test_a_badly_scaled_system_has_its_one_zero_and_none_near_infinity(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (
        np.array([[0, 1, 0], [0, 0, 1], [0, 0, -2.0]]),
        np.array([[0], [0], [1.0]]),
        np.array([[1.0, 1, 0]]),
    )
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if seed % 2 else np.eye(3)
    T, (gain, rate) = np.diag(10 ** rng.uniform(-9, 9, 3)) @ turn, 10 ** rng.uniform(-9, 9, 2)
    back = turn.T @ np.diag(1 / np.linalg.norm(T, axis=1))
    assert_allclose(
        system(rate * T @ A @ back, gain * T @ B, C @ back, 0).zeros(), [-rate], rtol=1e-7
    )


@pytest.mark.parametrize("seed", range(12))
def test_zeros_of_random_square_systems_agree_with_python_control(seed):
    rng, n, ports = np.random.default_rng(seed), 3 + seed % 4, 1 + seed % 3
    A, B, C, D = (
        rng.normal(size=shape) for shape in [(n, n), (n, ports), (ports, n), (ports, ports)]
    )
    D *= seed % 2
    theirs = control.ss(A, B, C, D).zeros()
    assert_same_roots(system(A, B, C, D).zeros(), theirs[np.abs(theirs) < 1e6])


def test_zeros_of_non_square_systems_are_those_common_to_all_channels():
    A, B = [[0, 1, 0], [0, 0, 1], [-6, -11, -6]], [[0], [0], [1]]
    tall = system(A, B, [[5, 1, 0], [20, 9, 1]], [[0], [0]])
    assert_same_roots(tall.zeros(), [-5])
    assert_same_roots(system(tall.A.T, tall.C.T, tall.B.T, tall.D.T).zeros(), [-5])
    assert system(A, B, [[5, 1, 0], [4, 1, 0]], [[0], [0]]).zeros().size == 0


def test_discretisation_is_exact():
    lin = tt.linearize(tt.models.tanning(), {"feed": 0.5, "a": 0.01})
    ours, theirs = lin.discretize(60), control.c2d(lin.to_control(), 60)
    assert_allclose(np.hstack([ours.A, ours.B]), np.hstack([theirs.A, theirs.B]), atol=1e-10)
    assert ours.to_control().dt == 60


def test_steady_states_forwards_and_backwards():
    assert tt.steady_state(tank(), {"q": 1})["h"] == pytest.approx(4)
    assert tt.steady_state(tank(), {"h": 9}, free=["q"]) == pytest.approx(
        {"h": 9, "out": 1.5, "q": 1.5}
    )
    bistable = ode(lambda m, x: x - x**3)
    assert tt.steady_state(bistable, guess={"x": -3})["x"] == pytest.approx(-1)
    assert tt.steady_state(bistable, guess={"x": 0.1})["x"] == pytest.approx(0)
    with pytest.raises(tt.ModelError, match="No steady state"):
        tt.steady_state(ode(lambda m, x: 1 + x**2))
    with pytest.raises(tt.ModelError, match=r"does not determine .*'m'.*Give 1 more"):
        tt.steady_state(tt.models.tanning())


def test_a_constrained_pendulum_has_two_states_and_its_textbook_frequency():
    from tests.equations.test_index import pendulum

    lin = tt.linearize(pendulum(), {"x": 0, "y": -1, "u": 0, "v": 0})
    assert lin.states == ["x", "u"]
    assert_same_roots(lin.poles(), np.sqrt(9.81) * np.array([1j, -1j]))


def test_a_floating_capacitor_gives_a_high_pass():
    from tests.equations.test_index import circuit

    lin = tt.linearize(circuit(lambda m: m.input("u")), outputs=["v2"])
    load, s = 1 / (1 / 5 + 5e-3), 0.7j
    assert lin.response(s)[0, 0] == pytest.approx(load / (2 + load + 1 / (0.5 * s)))


@pytest.mark.parametrize(
    ("a", "b", "tau"), [(0, -1, 1), (0.5, -3, 2), (-50, -60, 0.3), (-1e-3, 2e-3, 600)]
)
def test_characteristic_roots_match_lamberts_function(a, b, tau):
    lin = tt.linearize(ode(lambda m, x: a * x + b * m.delay(x, tau)))
    exact = np.array([a + lambertw(b * tau * np.exp(-a * tau), k) / tau for k in range(-9, 10)])
    assert (lin.A[0, 0], lin.delayed[0].tau, lin.delayed[0].A[0, 0]) == (a, tau, b)
    roots = lin.poles(7)
    assert_same_roots(roots, exact[np.argsort(-exact.real)][: len(roots)], 1e-10)
    assert len(roots) >= 7


def test_chained_delays_add_up_and_pade_approximates_them():
    m = ode(
        lambda m, x: m.delay(2 * m.delay(m.input("u"), 0.2), 0.3) - x - m.delay(x, 0.1) ** 2 / 2
    )
    lin, s = tt.linearize(m), 1.3j
    assert [term.tau for term in lin.delayed] == [0.1, 0.5]
    exact = 2 * np.exp(-0.5 * s) / (s + 1 + np.exp(-0.1 * s))
    assert [lin.response(s)[0, 0], lin.pade(5).to_control()(s)] == pytest.approx([exact] * 2)
    with pytest.raises(tt.ModelError, match="with delays"):
        lin.zeros()
    r = tt.simulate(m, [0, 0.9, 1], **TIGHT)
    assert tt.linearize_along(m, r)[2].delayed[0].A[0, 0] == pytest.approx(-r["x"][1], rel=1e-8)


def test_closed_forms_evaluate_to_the_numerical_model():
    m = ode(lambda m, x: m.input("u") * m.time - m.variable("z") * m.parameter("s", 2))
    m.equation(m["z"] ** 3 + m["z"], ca.exp(m["x"]) + m["u"])
    for model, at, outputs in (
        (m, {"u": 0.3}, ["z"]),
        (tt.models.tanning(), {"feed": 1, "a": 0.02}, ["T"]),
    ):
        lin, form = (
            tt.linearize(model, at, time=2, outputs=outputs),
            tt.closed_form(model, outputs=outputs),
        )
        values = {**lin.point, **tt.simulate(model, [0]).parameters, "t": 2, form.s.name: 0.01j}
        numbers = {sp.Symbol(name): value for name, value in values.items()}
        assert_allclose(np.array(form.A.subs(numbers), dtype=float), lin.A, rtol=1e-10)
        assert_allclose(
            np.array(form.G.subs(numbers), dtype=complex), lin.response(0.01j), rtol=1e-8
        )
    assert "a_44 = -(K*S + c_v*coolant)/(c_v*m_vR)" in form.text()
    assert r"a_{34} &= \frac{K\,S}{c_{R}\,m}" in form.latex()


@pytest.mark.parametrize(
    "sensor", [tt.Sensor(), tt.Sensor(lag=0.5), tt.Sensor(0.5, 0.2), tt.Sensor(0, 0.25)]
)
def test_the_gain_margin_is_where_the_simulated_loop_turns_unstable(sensor):
    plant, sensors = ode(lambda m, x: m.input("u") - x), {"x": sensor}
    controller = tt.controllers.pid("x", "u", dt=0.1, setpoint=0, kp=1.5, ti=2)
    simulator = tt.Simulator(plant, controller=controller, sensors=sensors)
    margins = tt.frozen_margins(plant, controller, simulator.run([0, 1]), "x", sensors=sensors)
    for factor in (0.98, 1.02):
        x = np.abs(
            simulator.run([0, 60], parameters={"kp": 1.5 * factor * margins.gain[0]}).samples["x"]
        )
        assert (x[-100:].max() > x[200:300].max()) == (factor > 1)
    if sensor == tt.Sensor(0.5, 0.2):
        z = control.tf([1, 0], [1], 0.1)
        loop = 1.5 * (1 + 0.05 / (z - 1)) * control.c2d(control.tf(1, [0.5, 1.5, 1]), 0.1) / z**2
        with np.errstate(all="ignore"):
            expected = control.stability_margins(loop, method="frd")[:2]
        assert (margins.gain[0], margins.phase[0]) == pytest.approx(expected, rel=1e-2)
