import gc
import os
import sys
from pathlib import Path

import pytest

FIRST = ["test_invariance.py", "test_marginal_invariance.py"]
"""Long files that compile different kernels, for two processes to start on."""


def pytest_collection_modifyitems(items):
    """Run slow files first, so that the quick ones even out the processes at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}

    def turn(item):
        if item.path.name in FIRST:
            return FIRST.index(item.path.name)
        return len(FIRST) + (item.path not in slow)

    items.sort(key=turn)


@pytest.fixture(scope="session")
def test_data():
    """The folder with real microdata (enem/) and reference posteriors (reference/)."""
    folder = os.environ.get("HMIRT_TEST_DATA")
    if not folder:
        if os.environ.get("CI"):
            pytest.fail("HMIRT_TEST_DATA is not set")
        pytest.skip("set HMIRT_TEST_DATA to the folder that holds enem/ and reference/")
    return Path(folder)


@pytest.fixture(scope="module", autouse=True)
def settle_garbage():
    """Keep one file's garbage from the next, and what lasts from every later collection."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    """Keep the figures that one test opens through pyplot from the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
