import pytest

from titrant.studies import run_study


def test_table_one_is_recomputed_and_its_differences_are_marked(tmp_path):
    report = run_study("tanning")
    # Computed apart from titrant, with SciPy.
    expected = {
        "z1_real": (0.01851, 0.1606),
        "z2_real": (-0.00617, -0.00617),
        "z3_real": (-5.3e-5, 0.00161),
        "p1_real": (0, 0),
        "p2_real": (-0.0212, -0.0057),
        "p3_real": (-0.0067, 0.0035),
        "p4_real": (-0.0021, 1.15e-3),
        "p3_imag": (-5.2e-4, 9.5e-4),
    }
    for name, span in expected.items():
        found = report.figures_of_merit[f"{name}_min"], report.figures_of_merit[f"{name}_max"]
        assert found == pytest.approx(span, rel=0.01)
    table, when, _ = report.tables
    marked = [
        (row[0], column) for row in table.rows for column, cell in enumerate(row) if "*" in cell
    ]
    assert marked == [("z3", 1), ("p3", 2), ("p4", 1), ("p4", 2)]
    assert when.rows[0] == ("0.05", "always", "never", "never", "always")
    assert when.rows[-1][2] not in ("always", "never")
    assert "prove nothing" in str(report)
    assert {"root_loci.png", "transfer_function.tex"} <= {
        path.name for path in report.write(tmp_path)
    }
