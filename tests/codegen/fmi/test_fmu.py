import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.codegen.c.test_export import HOSTILE
from tests.equations.test_index import pendulum
from tests.helpers import STRICT_C, TIGHT, cli, level, ode, run, tank
from tests.simulation.test_events import ball

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu


def in_fmpy(subject, folder, end, step, signals=None, **options):
    path = tt.export_fmu(subject, folder)
    assert validate_fmu(str(path)) == []
    if signals:
        columns = [("time", float), *((name, float) for name in signals if name != "time")]
        options["input"] = np.array(
            list(zip(*(signals[n] for n, _ in columns), strict=True)), dtype=columns
        )
    return fmpy.simulate_fmu(
        str(path), stop_time=end, output_interval=step, relative_tolerance=1e-10, **options
    )


@pytest.mark.parametrize(
    ("build", "end", "name", "values", "settings"),
    [
        (tt.models.recycle_cstr, 3000, "F_j", (0.011, 0.02), {"Delta": 450}),
        (tt.models.alumina, 600, "q_A", (1e-3, 2e-4), {"V0": 2}),
        (tt.models.ph_reactor, 400, "q3", (15.6, 19), {}),
    ],
)
def test_fmpy_simulates_a_model_to_the_same_results(build, end, name, values, settings, tmp_path):
    signals = {"time": [0, end / 2, end / 2, end], name: np.repeat(values, 2)}
    theirs = in_fmpy(build(), tmp_path, end, end / 20, signals, start_values=settings)
    ours = tt.simulate(
        build(),
        np.unique(theirs["time"]),
        inputs={name: tt.Steps([0, end / 2], values)},
        parameters=settings,
        **TIGHT,
    )
    rows = np.searchsorted(ours.t, theirs["time"])
    for variable in theirs.dtype.names[1:]:
        assert_allclose(
            theirs[variable], ours[variable][rows], rtol=1e-7, atol=1e-12, err_msg=variable
        )


def test_events_stops_constraints_and_start_values_work_inside_an_fmu(tmp_path):
    m = ball()
    m.stop_when(m.time > 2.7)
    theirs, ours = (
        in_fmpy(m, tmp_path, 5, 0.5, start_values={"h": 4}),
        tt.simulate(m, [0, 2.5], start={"h": 4}),
    )
    assert theirs["h"][5] == pytest.approx(ours["h"][-1])
    assert theirs["time"][-1] <= 3
    swing = in_fmpy(pendulum(), tmp_path, 2, 0.5)
    assert_allclose(swing["x"], tt.simulate(pendulum(), swing["time"], **TIGHT)["x"], atol=1e-8)


def test_a_controller_replays_its_simulated_outputs(tmp_path):
    log = tt.simulate(tank(), [0, 20], controller=level(), parameters={"ref": 1.4}).samples
    theirs = in_fmpy(
        level(), tmp_path, 20, 0.5, {"time": log.t, "h": log["h"]}, start_values={"ref": 1.4}
    )
    assert theirs["q"][0] == log["q"][0]
    assert_allclose(theirs["q"][1:], log["q"][:-1], rtol=1e-12)
    assert not theirs["status"].any()


def test_a_failure_is_an_error_that_names_the_variable(tmp_path):
    messages = []
    with pytest.raises(Exception, match="fmi3DoStep"):
        draining = ode(lambda m, x: -1, min=0)
        in_fmpy(
            draining,
            tmp_path,
            3,
            0.4,
            debug_logging=True,
            logger=lambda *call: messages.append(call[-1]),
        )
    assert b"leaves its range: x" in messages[0]


def test_names_stay_text_in_the_description(tmp_path):
    m = tt.Model('<a & "b">', HOSTILE)
    m.equation(
        m.variable("time", unit="<&>"), m.parameter(HOSTILE + "\0", 2.5, description=HOSTILE)
    )
    assert in_fmpy(m, tmp_path, 1, 1, output=["time_"]).size == 2
    description = fmpy.read_model_description(str(next(tmp_path.glob("*.fmu"))))
    assert (description.modelName, description.modelVariables[1].unit) == ('<a & "b">', "<&>")


def test_the_sources_build_against_the_standards_own_headers(tmp_path):
    cli("export", "recycle", "--fmu", "--out", tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    for name in ("recycle", "recycle_controller"):
        assert validate_fmu(str(tmp_path / f"{name}.fmu")) == []
        with zipfile.ZipFile(tmp_path / f"{name}.fmu") as archive:
            assert not [entry for entry in archive.namelist() if "fmi3" in entry]
            archive.extractall(tmp_path / name)
        flags = [*STRICT_C[:2], "-Werror", "-DFMI3_FUNCTION_PREFIX=ours_", "-fsyntax-only"]
        run("gcc", *flags, "-I", headers, "fmu.c", cwd=tmp_path / name / "sources")
