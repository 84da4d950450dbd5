import numpy as np
import pytest

import titrant as tt
from tests.helpers import STORED
from titrant.controllers import alumina_controller
from titrant.models import AcidBase, Ion, Reagent, alumina, charge_balance, solve_ph
from titrant.models.alumina import ALUMINATE, ALUMINIUM_SALT

PHOSPHORIC = AcidBase([2.168, 7.207, 12.346])


def titrate(species, concentration, equivalents, seed=0, reverse=False, stated=None):
    """A noisy titration with `equivalents` of strong base (acid, if negative) for each mole."""
    rng, strong, volumes = (
        np.random.default_rng(seed),
        2.5 * concentration * abs(equivalents),
        np.linspace(0, 20, 61),
    )
    if reverse:
        volumes = np.geomspace(5, 500, 61)
        strong /= 5
    pH = []
    for volume in volumes + rng.normal(0, 0.005, volumes.size) * (volumes > 0):
        of_reagent, of_strong = (volume, 50) if reverse else (50, volume)
        amounts = [
            (species, concentration * of_reagent),
            (Ion(np.sign(equivalents)), strong * of_strong),
        ]
        pH.append(
            solve_ph((species, amount / (50 + volume)) for species, amount in amounts)
            + rng.normal(0, 0.02)
        )
    kind = {"base" if equivalents > 0 else "acid": strong}
    return tt.Titration(
        volumes,
        pH,
        sample_volume=50,
        reagent=stated or concentration,
        reagent_in_burette=reverse,
        **kind,
    )


def error(found, truth):
    pH = np.linspace(*found.reagent.measured, 500)
    return np.abs(found.reagent.mean_charge(pH) - truth.mean_charge(pH)).max() / np.ptp(
        truth.mean_charge(pH)
    )


@pytest.mark.parametrize("seed", range(3))
def test_three_concentrations_give_a_certified_controller_that_holds_the_true_plant(seed, tmp_path):
    reagents = []
    for truth, equivalents in ((ALUMINIUM_SALT, 4.6), (ALUMINATE, -4.6)):
        runs = [
            titrate(truth, c, equivalents, 10 * seed + i) for i, c in enumerate((0.02, 0.05, 0.2))
        ]
        found = tt.identify(runs)
        assert error(found, truth) < 0.03
        assert found.disagreement < 0.03
        reagents.append(tt.load_reagent(found.save(tmp_path / "reagent.json")))
    region = {"pH": (4, 10.5), "V": (1, 4), "N_A": (0.05, 3.2)}
    certificate = tt.certify(
        alumina(*reagents), amount="N_B", region=region, set_point=7, tau=8, rtol=0.01
    )
    assert certificate.status == "proved", certificate
    loop, t = (
        tt.Simulator(alumina(), controller=alumina_controller(acid=reagents[0], base=reagents[1])),
        np.arange(1801.0),
    )
    for set_point in (4.5, 6, 7.5):
        r = loop.run(t, parameters={"pH_ref": set_point}, sensors={"pH": tt.Sensor(2, 0, 0.01)})
        assert np.abs(r["pH"][120:] - set_point).max() <= 0.2


def test_the_reagent_may_be_in_the_burette():
    salt = Reagent([(PHOSPHORIC, 1), (Ion(1), 3)])
    assert error(tt.identify(titrate(salt, 0.1, -3, reverse=True)), salt) < 0.03


def test_pka_values():
    found = tt.identify(
        [titrate(PHOSPHORIC, c, 3.4, seed) for seed, c in enumerate((0.05, 0.1, 0.3))], pka=3
    )
    assert found.reagent.pka == pytest.approx(PHOSPHORIC.pka, abs=0.04)
    assert found.reagent.top == pytest.approx(0, abs=0.02)


def test_concentrations_that_disagree_are_reported():
    with pytest.warns(tt.TitrantWarning, match="does not fit"):
        found = tt.identify(
            [titrate(ALUMINIUM_SALT, 0.05, 4.6), titrate(ALUMINIUM_SALT, 0.2, 4.6, stated=0.17)]
        )
    assert found.disagreement == pytest.approx(0.17, abs=0.04)


def test_use_outside_the_measured_range_is_flagged_everywhere(tmp_path):
    reagent = tt.load_reagent(STORED / "reagent_v1.json")
    assert reagent.mean_charge(4.75) == pytest.approx(-0.5)
    m = tt.Model("beaker")
    soda, pH = m.variable("soda", start=0.05), m.variable("pH", min=0, max=14)
    m.equation(m.der(soda), m.input("u"))
    m.equation(charge_balance(pH, [(reagent, 0.1), (Ion(1), soda)]), 0)
    tt.simulate(m, [0, 1])
    uses = [
        lambda: reagent.mean_charge(9),
        lambda: solve_ph([(reagent, 0.1), (Ion(1), 0.2)]),
        lambda: tt.simulate(m, [0, 1], inputs={"u": 0.1}),
        lambda: tt.certify(m, amount="soda", region={"pH": (4, 9)}, set_point=5, tau=1),
    ]
    for use in uses:
        with pytest.warns(tt.TitrantWarning, match="'acetic' was measured only from 3 to 7"):
            use()
    c = tt.Controller("law", 1)
    c.output("u", reagent.mean_charge(c.measurement("pH")))
    step = c.compile()
    assert [(step(pH=value), step["extrapolating"])[1] for value in (5, 8, 5)] == [0, 1, 0]
    assert "was measured from 3 to 7" in tt.export_c(c, tmp_path).paths[0].read_text()


def test_bad_titrations_and_files_are_refused(tmp_path):
    with pytest.raises(tt.DataError, match="does not fall"):
        tt.Titration([0, 1, 2], [3, 4, 5], sample_volume=50, reagent=0.1, acid=0.1)
    with pytest.raises(tt.DataError, match="not between -2 and 16"):
        tt.Titration([0, 1, 2], [30, 40, 50], sample_volume=50, reagent=0.1, base=0.1)
    (tmp_path / "rising.json").write_text(
        (STORED / "reagent_v1.json").read_text().replace("[[1.0", "[[-1.0")
    )
    with pytest.raises(tt.DataError, match="height must be positive"):
        tt.load_reagent(tmp_path / "rising.json")
