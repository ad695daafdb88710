import os
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def test_data():
    """The folder with real microdata (enem/) and reference posteriors (reference/)."""
    folder = os.environ.get("HMIRT_TEST_DATA")
    if not folder:
        if os.environ.get("CI"):
            pytest.fail("HMIRT_TEST_DATA is not set")
        pytest.skip("set HMIRT_TEST_DATA to the folder that holds enem/ and reference/")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    """Keep the figures that one test opens through pyplot from the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
