import os
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session", autouse=True)
def build_cache(tmp_path_factory):
    """One cache for all workers, and not the user's own."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["TITRANT_CACHE"] = str(shared / "cache")


@pytest.fixture
def measured_files():
    """Other people's measurements, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TITRANT_TEST_DATA", default))
    if not (folder / "tclab").is_dir():
        pytest.skip("set TITRANT_TEST_DATA to a folder that holds tclab/ and acid_rain_cstr/")
    return folder
