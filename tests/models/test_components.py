import pickle
import runpy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import ROOT, TIGHT
from titrant.models import components as parts
from titrant.models import solve_ph


def rate(A, T):
    return 5e4 * ca.exp(-5000 / T) * A


def assembled():
    m = tt.Model("assembled")

    def kinetics(tank):
        return {"A": -rate(tank["A"], tank["T"]), "heat": 8e7 * rate(tank["A"], tank["T"])}

    supply = m.add(parts.feed("supply", {"A": 2}, pressure=0, T=300))
    pump = m.add(parts.pump("pump", ["A"], flow=0.01))
    tank = m.add(parts.stirred_tank("tank", {"A": 0.5}, volume=1, area=2, T=310, kinetics=kinetics))
    cooler = m.add(parts.jacket("jacket", volume=0.2, UA=2e4, flow=0.005, T_in=285, T=290))
    valve, end = m.add(parts.valve("valve", ["A"], kv=1e-4)), m.add(parts.drain("end", ["A"]))
    for upstream, downstream in ((supply, pump), (pump, tank), (tank, valve), (valve, end)):
        m.connect(upstream["outlet"], downstream["inlet"])
    m.connect(tank["wall"], cooler["wall"])
    return m


def test_an_assembled_reactor_matches_the_same_one_written_flat():
    m = tt.Model("flat")
    V, A, T, Tj = (
        m.variable(n, start=x) for n, x in {"V": 1, "A": 0.5, "T": 310, "Tj": 290}.items()
    )
    F, cooling = m.input("F", 0.01), 2e4 * (T - Tj) / 4.18e6
    m.equation(m.der(V), F - 1e-4 * ca.sqrt(9810 * V / 2))
    m.equation(m.der(A), F / V * (2 - A) - rate(A, T))
    m.equation(m.der(T), F / V * (300 - T) + 8e7 / 4.18e6 * rate(A, T) - cooling / V)
    m.equation(0.2 * m.der(Tj), 0.005 * (285 - Tj) + cooling)
    t, step = np.linspace(0, 900, 31), tt.Steps([300], [0.004])
    flat = tt.simulate(m, t, inputs={"F": step}, **TIGHT)
    built = tt.simulate(
        pickle.loads(pickle.dumps(assembled())), t, inputs={"pump.flow": step}, **TIGHT
    )
    for ours, theirs in {"tank.V": "V", "tank.A": "A", "tank.T": "T", "jacket.T": "Tj"}.items():
        assert_allclose(built[ours], flat[theirs], rtol=1e-8)
    assert len(assembled().reduced().states) == 4


def test_a_recycle_through_splitter_pipe_and_mixer_keeps_the_balance():
    m = tt.Model("loop")
    supply, mix = m.add(parts.feed("supply", {"A": 3}, flow=1)), m.add(parts.mixer("mix", ["A"]))
    tank = m.add(parts.stirred_tank("tank", {"A": 0}, volume=2, kinetics=lambda t: {"A": -t["A"]}))
    split = m.add(parts.splitter("split", ["A"], fraction=0.75))
    pipe = m.add(parts.transport_delay("pipe", ["A"], tau=1, contents={"A": 0}))
    m.connect(supply["outlet"], mix["inlet1"])
    m.connect(mix["outlet"], tank["inlet"])
    m.connect(tank["outlet"], split["inlet"])
    m.connect(split["outlet1"], m.add(parts.drain("end", ["A"]))["inlet"])
    m.connect(split["outlet2"], pipe["inlet"])
    m.connect(pipe["outlet"], mix["inlet2"])
    r = tt.simulate(m, [0, 1, 80], **TIGHT)
    assert_allclose(r["tank.inlet.F"], 4)
    assert_allclose(r["tank.A"], [0, 0.5 * (1 - np.exp(-3)), 1], rtol=1e-8)


def test_the_neutralisation_example_holds_its_ph():
    example = runpy.run_path(str(ROOT / "examples/neutralisation.py"))
    r = tt.simulate(
        example["plant"], example["t"], **{k: example[k] for k in ("controller", "inputs")}
    )
    first = solve_ph((example["CHEMISTRY"][name], x) for name, x in example["FILLING"].items())
    assert (r["probe.pH"][0], r["probe.reading"][0]) == pytest.approx((first, first))
    assert r["probe.pH"][-1] == pytest.approx(7, abs=1e-3)


def two_pin(name, law):
    m = tt.Model(name)
    a, b = (m.port(pin, potential=["v"], flow=["i"]) for pin in "ab")
    m.equation(a["i"] + b["i"], 0)
    m.equation(law(m, a["v"] - b["v"], a["i"]), 0)
    return m


def test_nested_components_junctions_of_three_and_driven_inputs():
    pair = tt.Model("pair")
    pins = {pin: pair.port(pin, potential=["v"], flow=["i"]) for pin in "ab"}
    for name in ("r1", "r2"):
        resistor = pair.add(two_pin(name, lambda m, v, i: v - m.parameter("R", 4) * i))
        for pin in "ab":
            pair.connect(pins[pin], resistor[pin])
    m = tt.Model("rc")
    source = m.add(two_pin("source", lambda m, v, i: v - m.input("volts")))
    capacitor = m.add(two_pin("c", lambda m, v, i: m.der(v) - i))
    m.connect(source["a"], m.add(pair)["a"])
    m.connect(pair["b"], capacitor["a"])
    ground = m.add(tt.Model("ground"))
    ground.equation(ground.port("pin", potential=["v"], flow=["i"])["v"], 0)
    m.connect(capacitor["b"], source["b"], ground["pin"])
    m.connect(2 * m.time, m["source.volts"])
    r = tt.simulate(m, [0, 3], start={"c.a.v": 0}, parameters={"pair.r2.R": 4 / 3}, **TIGHT)
    assert r["c.a.v"][-1] == pytest.approx(4 + 2 * np.exp(-3))


def test_bad_assemblies_are_refused_by_name():
    m = assembled()
    other = m.add(parts.drain("other", ["B"]))
    with pytest.raises(tt.ModelError, match=r"do not fit.*'A'.*'B'"):
        m.connect(m["supply.outlet"], other["inlet"])
    with pytest.raises(tt.ModelError, match="mixer or a splitter"):
        m.connect(m["supply.outlet"], m["end.inlet"])
    with pytest.raises(tt.ModelError, match="Add 'stray'"):
        m.connect(other["inlet"], parts.feed("stray", {"B": 1}, flow=1)["outlet"])
    with pytest.raises(tt.ModelError, match="already share"):
        m.add(other)
    with pytest.raises(tt.ModelError, match=r"missing for 'other\.inlet\.T'"):
        m.reduced()
