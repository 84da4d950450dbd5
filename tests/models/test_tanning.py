import pytest
from numpy.testing import assert_allclose

import titrant as tt
from tests.helpers import TIGHT


@pytest.mark.parametrize("backend", ["c", "idas"])
def test_reference_values(backend):
    r = tt.simulate(tt.models.tanning(), [0, 6400], inputs={"feed": 0.1}, backend=backend, **TIGHT)
    final = [r[name][-1] for name in ("m", "a", "T", "T_v")]
    assert_allclose(final, [2450, 0.00438659296, 358.297365, 306.493900], rtol=2e-8)
