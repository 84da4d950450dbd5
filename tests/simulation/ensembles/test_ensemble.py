import os
import signal
import threading
import time

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import titrant as tt
from tests.helpers import TIGHT, level, ode, python, tank
from titrant.codegen.runtime import vectorised
from titrant.simulation.ensembles import scheduler as ensembles

T = np.linspace(0, 3, 13)


def decay():
    return ode(lambda m, x: m.input("u", 0.0) - m.parameter("k", 1.0, min=0) * x)


def assert_as_single_runs(runs, name, members):
    for member in members:
        assert_array_equal(runs[name][member], runs.run(member)[name])


def test_members_follow_the_closed_form():
    k, x0, u = np.random.default_rng(0).uniform(0.5, 2, (3, 200))
    runs = tt.ensemble(decay(), T, parameters={"k": k}, start={"x": x0}, inputs={"u": u}, **TIGHT)
    exact = (u / k)[:, None] + (x0 - u / k)[:, None] * np.exp(-np.outer(k, T))
    assert runs.ok.all()
    assert_allclose(runs["x"], exact, rtol=1e-8)
    assert_array_equal(runs["u"], np.outer(u, np.ones(13)))
    assert (runs.least("u") == u).all() and (runs.envelope("u")[1] == u.max()).all()
    assert_allclose(runs.envelope("x"), [exact.min(axis=0), exact.max(axis=0)], rtol=1e-8)


@pytest.mark.skipif(vectorised.lane_count() == 1, reason="this processor has no vector lanes")
@pytest.mark.parametrize("width", [4, 8])
def test_lanes_give_single_runs_to_the_last_bit(width, monkeypatch):
    width = min(width, vectorised.lane_count())
    monkeypatch.setattr(vectorised, "lane_count", lambda: width)
    monkeypatch.setattr(ensembles, "FEWEST_IN_LANES", 1)
    m, rng = tt.Model("mixed"), np.random.default_rng(width)
    x, y = m.variable("x", start=1, min=0), m.variable("y", start=0)
    k, u = m.parameter("k", 1), m.input("u", 0)
    m.equation(m.der(x), u - k * ca.sqrt(x))
    m.equation(m.der(y), 1e3 * (ca.if_else(k > 1, ca.sin(m.time), ca.exp(-400 * x)) - y))
    # Some members empty the tank, or start at its edge, and so leave their lane.
    values = {"parameters": {"k": rng.uniform(0, 3, 99)}, "start": {"x": rng.integers(0, 3, 99)}}
    runs = tt.ensemble(m, T, inputs={"u": tt.Ramps([0, 1, 2], [0.5, 0, 1])}, **values)
    assert 30 < runs.in_lanes < 99
    assert_as_single_runs(runs, "y", range(99))


@pytest.mark.skipif(vectorised.lane_count() == 1, reason="this processor has no vector lanes")
@pytest.mark.parametrize("size", [3, 13])
def test_lanes_change_method_where_single_runs_do(size, monkeypatch):
    monkeypatch.setattr(ensembles, "FEWEST_IN_LANES", 1)
    m = tt.Model("chain")
    x, k = m.variable("x", start=np.arange(size) / size, size=size), m.parameter("k", 1)
    m.equation(m.der(x), k * m.time * (ca.vertcat(ca.cos(3 * m.time), x[:-1]) - x**3 - x))
    runs = tt.ensemble(m, T, parameters={"k": np.geomspace(0.1, 1e4, 40)})
    used = {name for k in (0, 20, 39) for name in runs.run(k).stats["methods"]}
    assert runs.in_lanes == 40 and used == {"dop853", "rodas5p"}
    assert_as_single_runs(runs, "x[1]", range(40))


@pytest.mark.skipif(vectorised.lane_count() == 1, reason="this processor has no vector lanes")
def test_every_member_of_a_large_smooth_ensemble_takes_a_lane():
    k = np.linspace(0.5, 2, 2000)
    runs = tt.ensemble(decay(), T, parameters={"k": k}, start={"x": 1})
    assert runs.in_lanes == 2000
    assert_allclose(runs["x"], np.exp(-np.outer(k, T)), atol=1e-5)
    assert tt.ensemble(decay(), T, parameters={"k": k[:9]}).in_lanes == 0


def test_a_closed_loop_does_not_depend_on_threads_or_chunks():
    options = {"controller": level(), "sensors": {"h": tt.Sensor(lag=1, noise=0.05)}, "seed": 5}
    values = {"k": np.linspace(0.3, 0.6, 23), "ref": np.linspace(1, 2, 23)}
    runs = tt.ensemble(tank(), T, parameters=values, **options)
    for threads, chunk in ((1, 23), (3, 1), (2, 7)):
        other = tt.ensemble(tank(), T, parameters=values, threads=threads, chunk=chunk, **options)
        assert_array_equal(other["h"], runs["h"])
    alone = tt.simulate(tank(), T, parameters={"k": 0.6, "ref": 2}, **{**options, "seed": 27})
    assert_array_equal(runs["h"][-1], alone["h"])


def test_members_may_differ_in_noise_or_signals_alone():
    sensors = {"h": tt.Sensor(noise=0.1)}
    runs = tt.ensemble(tank(), T, controller=level(), sensors=sensors, seed=[3, 4, 3])
    assert (runs["h"][0] == runs["h"][2]).all() and (runs["h"][0] != runs["h"][1]).any()
    runs = tt.ensemble(decay(), T, inputs={"u": [tt.Steps([1], [1]), tt.Steps([2], [1])]})
    assert_array_equal(runs["u"], [T >= 1, T >= 2])


@pytest.mark.parametrize("controller", [None, level()])
def test_a_failed_member_is_flagged_and_the_rest_go_on(controller):
    m = tank()
    x = m.variable("x", start=1)
    m.equation(m.der(x), m.parameter("g", 0, max=9) * x**2)
    with pytest.warns(tt.TitrantWarning, match="3 of 5 members failed.*member 1: .*'x'"):
        runs = tt.ensemble(m, T, parameters={"g": [0, 1, np.nan, 10, -1]}, controller=controller)
    assert runs.ok.tolist() == [True, False, False, False, True]
    assert np.isnan(runs["x"][1:4]).all() and np.isnan(runs.greatest("x")[1:4]).all()
    assert_allclose(runs.envelope("x"), [1 / (1 + T), np.ones(13)], rtol=1e-5)
    with pytest.raises(tt.ModelError, match="'g' is given 10"):
        runs.run(3)


def test_a_stopped_member_is_ok_and_ends_at_its_stop():
    m = decay()
    m.stop_when(m["x"] < 0.5)
    wanted = [tt.Within("x", 0.4, 0.6, at_end=True)]
    runs = tt.ensemble(m, T, parameters={"k": [0.1, 1]}, specification=wanted)
    assert runs.ok.all() and runs.stopped.tolist() == [False, True]
    assert_array_equal(np.isnan(runs["x"][1]), np.log(2) < T)
    assert_allclose(runs.final("x"), [np.exp(-0.3), 0.5], rtol=1e-5)
    assert_array_equal(runs.least("x"), runs.final("x"))
    assert (runs.margins[:, 0] > 0).tolist() == [False, True]


def test_summaries_are_those_of_the_whole_runs():
    m = tt.Model("row")
    x = m.variable("x", start=1, size=3)
    m.equation(m.der(x), -m.parameter("k", 1, size=3) * x)
    k = np.random.default_rng(1).uniform(-1, 1, (40, 3))
    exact = np.exp(-T[None, :, None] * k[:, None, :])
    runs = tt.ensemble(m, T, parameters={"k": k}, keep=["x[1]"], chunk=7, **TIGHT)
    assert_allclose(runs["x[1]"], exact[..., 1], rtol=1e-8)
    found = runs.final("x"), runs.least("x"), runs.greatest("x")
    assert_allclose(found, [exact[:, -1], exact.min(axis=1), exact.max(axis=1)], rtol=1e-8)
    assert_allclose(runs.envelope("x")[1], exact.max(axis=0), rtol=1e-8)
    with pytest.raises(tt.ModelError, match="Only summaries of 'x'"):
        runs["x"]
    for values, message in (({"k": k, "k[1]": 0}, "only once"), ({"k": k.T}, r"\(members, 3\)")):
        with pytest.raises(tt.ModelError, match=message):
            tt.ensemble(m, T, parameters=values)
    shared = tt.ensemble(m, T, parameters={"k": k[0]}, members=2, **TIGHT)
    assert_allclose(shared["x"], exact[[0, 0]], rtol=1e-8)


def test_a_controllers_faults_are_told_once():
    c = tt.Controller("picky", dt=1)
    c.output("u", 0 * c.measurement("x", max=2), safe=0)
    with pytest.warns(tt.TitrantWarning, match="1 of 2 members gave warnings.*safe output"):
        runs = tt.ensemble(decay(), T, controller=c, start={"x": [1, 5]})
    assert list(runs.warnings) == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"k": [1, 2]}, "start": {"x": [1, 2, 3]}}, "'k' has 2, 'x' has 3"),
        ({"parameters": {"kk": [1, 2]}}, "Did you mean 'k'"),
        ({"parameters": {"k": ["1", "2"]}}, "takes a number"),
        ({"parameters": {"k": []}}, "number of members"),
        ({"parameters": {"k": 1}}, "set members"),
        ({"parameters": {"k": [-1, -2]}}, "outside its range"),
        ({"parameters": {"k": np.ones((2, 2))}}, "shape"),
        ({"members": 2, "keep": True}, "keep is a list"),
        ({"members": 2, "specification": "x"}, "list of titrant.Within"),
        ({"members": 2, "rtol": 5}, "rtol"),
        ({"members": 2, "keep": ["y"]}, "no signal named 'y'"),
        ({"members": 2, "executor": "somewhere"}, "executor must be"),
        ({"members": 50_000_000}, "keeps only summaries"),
    ],
)
def test_mistakes_are_refused_before_the_work(options, message):
    with pytest.raises(tt.ModelError, match=message):
        tt.ensemble(decay(), T, **options)


def test_progress_is_shown_when_asked(capsys):
    tt.ensemble(decay(), T, members=4, progress=True)
    assert "100%" in capsys.readouterr().err


def test_ctrl_c_ends_members_that_would_run_for_hours():
    code = """
import os, signal, threading, casadi as ca, titrant as tt
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
from tests.helpers import ode
m = ode(lambda m, x: ca.sin(m.time) - x)
tt.Simulator(m)
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    tt.ensemble(m, [0, 1e11], members=8, max_steps=10**15)
except KeyboardInterrupt:
    print("stopped")
"""
    assert python(code).stdout == "stopped\n"


@pytest.mark.slow
def test_dask_workers_compile_for_themselves_and_one_may_be_lost(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"controller": level(), "parameters": {"k": np.linspace(0.3, 0.6, 400)}, "chunk": 4}
    t, lost = np.linspace(0, 2000, 11), []
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            env={"TITRANT_CACHE": str(tmp_path)},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_mid_run():
            deadline = time.monotonic() + 120
            while cluster.scheduler.n_tasks < 30 and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, signal.SIGKILL)
            lost.append(cluster.scheduler.n_tasks)

        threading.Thread(target=kill_mid_run).start()
        runs = tt.ensemble(tank(), t, executor=client, **options)
    assert 30 <= lost[0] < 100
    assert len(list(tmp_path.iterdir())) >= 2
    assert_array_equal(runs["h"], tt.ensemble(tank(), t, **options)["h"])
