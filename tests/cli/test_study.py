import numpy as np
import pytest

import titrant as tt
from tests.helpers import cli


def test_the_main_job_writes_everything_with_the_settings_applied(tmp_path):
    out = tmp_path / "my results"
    settings = ["pH_ref=6.5", "Vf = 5", "acid_strength=1.03", "alpha_A=500", "density_A=1250"]
    done = cli("study", "alumina", "--out", out, *(f"--set={entry}" for entry in settings))
    assert "meets its specification" in done.stdout
    assert done.stderr == ""
    assert {path.name[:4] for path in out.glob("*.png")} >= {f"fig{n}" for n in range(2, 8)}
    table = np.genfromtxt(out / "alumina.csv", delimiter=",", names=True)
    assert (table["pH"][-1], table["V"][-1]) == pytest.approx((6.5, 5), abs=0.05)
    source = (out / "alumina.c").read_text()
    assert "s->pH_ref = 6.5;" in source
    assert "s->c_A0 = 2.5;" in source


@pytest.mark.slow
def test_a_missed_specification_is_said_so():
    from titrant.studies import run_study

    report = run_study("alumina", {"acid_strength": 1.2, "pH_ref": 4.5})
    assert report.passed is False
    assert "MISSED" in str(report)


def test_the_study_needs_its_feedback_and_keeps_the_base_pump_running():
    from titrant.studies import alumina, setup_to_prove

    def table(**settings):
        setup = setup_to_prove("alumina", settings)
        loop = tt.Simulator(setup.model, controller=setup.controller, sensors=setup.sensors)
        return alumina.set_point_table(setup, loop, seed=5)

    (tuned, is_met), (_, is_met_late) = table(), table(T_fb=1700)
    assert is_met and not is_met_late
    assert all(float(row[4].rstrip("%")) < 1 for row in tuned.rows if row[0] == "6")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["study", "alumnia"], "Did you mean 'alumina'"),
        (["study", "alumina", "--set", "tua=3"], "Did you mean 'tau'"),
        (["study", "alumina", "--set", "tau"], "NAME=VALUE"),
        (["study", "alumina", "--set", "tau=1,5"], "with a point"),
        (["study", "alumina", "--set", "tau=-1"], "'tau' is given -1"),
        (["study", "alumina", "--set", "T=30"], "T_C = 60 must be below T = 30"),
        (["study", "alumina", "--out", "file/out"], "Cannot write"),
        (["stdy"], "No such command"),
    ],
)
def test_a_users_error_gives_one_message_and_no_traceback(arguments, words, tmp_path):
    (tmp_path / "file").touch()
    done = cli(*arguments, cwd=tmp_path, check=False)
    assert done.returncode in (1, 2)
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_list_help_and_version():
    assert "alumina" in cli("list").stdout
    assert "acid_strength" in cli("list", "alumina").stdout
    assert "study" in cli("--help").stdout
    assert cli("--version").stdout == f"titrant {tt.__version__}\n"
