import casadi as ca
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import titrant as tt
from titrant.models import AcidBase, Ion, Reagent, charge_balance, solve_ph, tank_concentration

ACETIC, PHOSPHORIC = AcidBase(pka=[4.76], charge=0), AcidBase([2.168, 7.207, 12.346], 0)
REFERENCE = [
    ((0.1, 0, 0), 2.8829, 5e-5),
    ((0.1, 0, 0.05), 4.7603, 5e-5),
    ((0.1, 0, 0.10), 8.8800, 5e-5),
    ((0.1, 0, 0.15), 12.6990, 5e-5),
    ((0, 0.01, 0.015), 7.206985, 5e-7),
    ((0, 0, -1e-8), 6.978294, 5e-7),
]


@pytest.mark.parametrize(("amounts", "pH", "digits"), REFERENCE)
def test_reference_values(amounts, pH, digits):
    strong = Ion(charge=np.sign(amounts[2]))
    mixture = zip([ACETIC, PHOSPHORIC, strong], np.abs(amounts), strict=True)
    assert solve_ph(mixture) == pytest.approx(pH, abs=digits)


@pytest.mark.parametrize(
    ("backend", "limits"), [("c", (-2, 16)), ("c", (None, None)), ("idas", (-2, 16))]
)
def test_a_model_finds_the_same_ph_from_any_guess(backend, limits):
    for guess in (-100, -2, 0, 3.3, 7, 11, 16, 1e3):
        m = tt.Model("beaker")
        amounts = ca.vertsplit(m.parameter("c", 0, size=3))
        pH = m.variable("pH", guess=guess, min=limits[0], max=limits[1])
        m.equation(charge_balance(pH, zip([ACETIC, PHOSPHORIC, Ion(1)], amounts, strict=True)), 0)
        for given, expected, digits in REFERENCE:
            r = tt.simulate(m, [0], parameters={"c": given}, backend=backend)
            assert r["pH"][0] == pytest.approx(expected, abs=digits)


@pytest.mark.parametrize("seed", range(5))
def test_mean_charge_matches_the_textbook_sum_in_high_precision(seed):
    rng = np.random.default_rng(seed)
    pka, pH = rng.uniform(-3, 17, 1 + 9 * seed), np.append(rng.uniform(-2, 16, 20), [-400, 400])
    expected = []
    with mpmath.workdps(40):
        for value in pH:
            shares = [mpmath.mpf(10) ** (n * value - pka[:n].sum()) for n in range(len(pka) + 1)]
            expected.append(
                float(2 - sum(n * share for n, share in enumerate(shares)) / sum(shares))
            )
    assert_allclose(AcidBase(pka, 2).mean_charge(pH), expected, atol=1e-10)


def test_a_reagent_is_its_parts_or_the_users_own_curve():
    salt = Reagent([(ACETIC, 1), (Ion(1), 0.5)])
    curve = Reagent(h=lambda pH: 0.5 - 1 / (1 + ca.exp(np.log(10) * (4.76 - pH))))
    assert_allclose(
        curve.mean_charge(np.arange(14.0)), salt.mean_charge(np.arange(14.0)), atol=1e-14
    )
    assert [solve_ph([(r, 0.1)]) for r in (salt, curve)] == pytest.approx([4.7603] * 2, abs=5e-5)


@pytest.mark.parametrize(
    "act",
    [
        lambda: solve_ph([(ACETIC, np.nan)]),
        lambda: solve_ph([(ACETIC, -1)]),
        lambda: solve_ph([ACETIC]),
        lambda: solve_ph([(Reagent(h=lambda pH: ca.log(-pH - 99)), 1)]),
        lambda: AcidBase([np.nan]),
        lambda: Reagent(),
    ],
)
def test_bad_chemistry_is_refused(act):
    with pytest.raises(tt.ModelError):
        act()


def test_tank_strength_from_the_papers_alpha_or_mass_percentage():
    # 8% of 1,250 g/L is 100 g/L of alumina, and each mole of that holds two of aluminium.
    assert tank_concentration(1250, mass_percent=8) == pytest.approx(200 / 101.96)
    assert tank_concentration(1250, alpha=625) == 2
