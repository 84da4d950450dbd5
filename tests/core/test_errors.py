import pickle

import numpy as np
import pytest

import titrant as tt
from tests.helpers import level, tank

T = [0, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: tank()["hh"],
        lambda: level()["reff"],
        lambda: tank().port("p", flow="q")["x"],
        lambda: tank().with_parameters({"kk": 1}),
        lambda: tt.simulate(tank(), T)["hh"],
        lambda: tt.simulate(tank(), T, parameters={"kk": 1}),
        lambda: tt.simulate(tank(), T, parameters={"h": 1}),
        lambda: tt.simulate(tank(), T, controller=level(), parameters={"kk": 1}),
        lambda: tt.simulate(tank(), T, controller=level(), sensors={"x": tt.Sensor()}),
        lambda: tt.ensemble(tank(), T, members=2)["hh"],
        lambda: tt.linearize(tank(), at={"hh": 1}),
        lambda: level().compile()["reff"],
        lambda: level().compile()(hh=1),
        lambda: tt.studies.run_study("alumnia"),
    ],
)
def test_an_unknown_name_is_a_key_error_that_reads_as_a_sentence(call):
    with pytest.raises(KeyError) as raised:
        call()
    assert isinstance(raised.value, tt.ModelError)
    assert (
        str(raised.value) == raised.value.args[0] == str(pickle.loads(pickle.dumps(raised.value)))
    )


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: tt.simulate(tank(), T, inputs={"q": 4}), tt.ModelError, "outside its range"),
        (lambda: tt.simulate(tank(), [1, 0]), tt.ModelError, "must increase"),
        (lambda: tt.simulate(tank(), range(10**9)), tt.ModelError, "Ask for fewer"),
        (lambda: tt.Sensor(lag=-1), tt.ModelError, "positive"),
        (lambda: tt.Controller("c", np.nan), tt.ModelError, "finite"),
        (lambda: tt.Titration([1], [1, 2], reagent=1, base=1, sample_volume=1), tt.DataError, "pH"),
        (lambda: tt.load_reagent("absent.json"), tt.DataError, "^There is no file"),
    ],
)
def test_a_bad_value_is_a_value_error(call, kind, words):
    with pytest.raises(ValueError, match=words) as raised:
        call()
    assert type(raised.value) is kind


def test_a_table_behaves_as_a_mapping(tmp_path):
    (tmp_path / "log.csv").write_text("t,x\n0,1\n1,2\n")
    table = tt.read_table(tmp_path / "log.csv")
    assert table.get("y", "absent") == "absent"
    with pytest.raises(tt.DataError, match="no column 'y'"):
        table["y"]
