import csv

import numpy as np
import pytest

import titrant as tt
from tests.helpers import tank


def test_csv_holds_every_digit_and_keeps_names_as_text(tmp_path):
    m = tank()
    for name in ('=1+1,"x"', "t", "$\\bad{$"):
        m.equation(m.variable(name), m["h"] / 3)
    r = tt.simulate(m, np.linspace(0, 1, 4))
    with r.to_csv(tmp_path / "new folder" / "run.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["t_", "h", "out", '\'=1+1,"x"', "t", "$\\bad{$", "q"]
    assert np.array(rows, dtype=float)[:, 3].tolist() == r['=1+1,"x"'].tolist()
    assert len(r.plot(path=tmp_path / "run.png").axes) == 6
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    r, path = tt.simulate(tank(), [0, 1]), tmp_path / "run.csv"
    path.write_text("old")

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(csv, "writer", full_disk)
    with pytest.raises(tt.DataError, match="No space left"):
        r.to_csv(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("run.csv", "old")]


def test_lookups():
    r = tt.simulate(tank(), [0, 1], parameters={"k": 0.3})
    assert r.parameters == {"k": 0.3}
    assert r.stats["steps"] > 0
    with pytest.raises(tt.ModelError, match="Did you mean 'out'"):
        r["Out"]
    with pytest.raises(tt.ModelError, match="no controller"):
        _ = r.samples
