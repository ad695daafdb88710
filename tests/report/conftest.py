import os
import shutil

import numpy as np
import pytest
from selenium import webdriver

import hmirt_dask as hm
from tests.report.exam import ITEMS, MODEL, QUIET, REVERSED, RUN

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1200,900"""


@pytest.fixture(scope="session")
def fit(tmp_path_factory):
    """Of a simulation with awkward names and one reversed item."""
    folder = tmp_path_factory.mktemp("report")
    truth = {"items": {REVERSED: {"a": -1.2, "b": 0.0, "codes": [0, 1]}}}
    options = dict(items=ITEMS, truth=truth, subjects=1200, seed=1, progress=False)
    cohort = hm.simulate(MODEL, out=folder / "cohort.zarr", **options)
    return hm.fit(cohort, out=folder / "fit.zarr", **RUN)


@pytest.fixture(scope="session")
def items(fit):
    return hm.item_fit(fit, **QUIET)


@pytest.fixture(scope="session")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    hm.report(fit, out=path, **QUIET)
    return path


@pytest.fixture
def unfinished(fit):
    """A function from a number of draws to the fit as if it had been stopped there."""

    def unfinished(draws):
        cut = fit.drop_nodes(["subjects", "scores"]).isel(draw=np.arange(draws))
        cut.attrs = fit.attrs | {"finished": False}
        return cut

    return unfinished


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    chromedriver = shutil.which("chromedriver")
    if not (chromium and chromedriver):
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("chromium and chromedriver are not on PATH (Debian: chromium, chromium-driver)")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "localhost,127.0.0.1")
        with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
            yield driver
