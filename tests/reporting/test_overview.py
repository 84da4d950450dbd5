from xml.etree import ElementTree

import casadi as ca

import titrant as tt
from tests.equations.test_index import pendulum
from tests.helpers import ode, tank


def test_printing_shows_equations_as_written_and_the_structure():
    text = str(tank())
    for words in (
        "out + der(2*h) = q",
        "index: 1",
        "states: h",
        "order: out, der(h)",
        "implicit: none",
    ):
        assert words in text
    assert "implicit: pH" in str(tt.models.alumina())
    assert all(
        words in str(pendulum()) for words in ("index: 3", "2 are free", "differentiated 2×")
    )


def test_a_notebook_gets_typeset_equations_in_which_names_stay_text():
    m = ode(lambda m, x: ca.if_else(x > 0, m.delay(x, 2), m.parameter("<script>$\\input{x}", 1)))
    assert r"\frac{d x}{d t}" in m._repr_latex_()
    assert "\\input" not in m._repr_latex_()
    page = ElementTree.fromstring(f"<div>{m._repr_html_()}</div>")
    assert page.find(".//mfrac") is not None
    assert page.find(".//script") is None


def test_an_unfinished_or_large_model_still_prints_briefly():
    m = tt.Model("tube")
    c = m.variable("c", start=0, size=2000)
    assert "not solvable" in str(m)
    m.equation(m.der(c), ca.vertcat(1, c[:-1]) - c)
    assert "1,997 more elements" in str(m)
    assert len(str(m)) < 2000
