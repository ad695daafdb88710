"""A fit's view in a notebook, with a stand-in for the cell. `test_notebooks` has a real kernel."""

import base64
import re
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

import hmirt_dask as hm
from hmirt_dask import _progress
from hmirt_dask._fit import live


@pytest.fixture
def cell(monkeypatch):
    """Each HTML that was on display, in order."""
    shown = []

    def display(html, display_id):
        shown.append(html.data)
        return SimpleNamespace(update=lambda html: shown.append(html.data))

    monkeypatch.setattr("IPython.display.display", display)
    monkeypatch.setattr(live, "in_notebook", lambda: True)
    monkeypatch.setattr(_progress, "_CELL_SECONDS", 0.02)
    return shown


def stated(html):
    ess, r_hat = re.search(r"Least ESS <b>(\d+)</b>.*R-hat <b>([\d.]+)</b>", html).groups()
    return int(ess), float(r_hat)


def test_it_ends_on_the_figures_of_summary_and_changes_no_draw(case, cell, tmp_path):
    case.fit(tmp_path / "fit.zarr", draws=10)
    assert not cell, "progress was not asked for"
    fit = case.fit(tmp_path / "fit.zarr", resume=True, progress=True)
    case.assert_same(fit)
    rows = hm.summary(fit)
    ess, r_hat = stated(cell[-1])
    assert ess == int(rows["ess_bulk"].min())
    assert r_hat == pytest.approx(rows["r_hat"].max().item(), abs=0.001)
    assert any(re.search(r"<b>Sampling: \d+%", html) for html in cell)

    source = re.search(r'alt="Trace of lambda\[B\]" src="[^,]*,([^"]*)"', cell[-1])[1]
    lines = ElementTree.fromstring(base64.b64decode(source)).iterfind(".//{*}polyline")
    heights = [[-int(p.split(",")[1]) for p in line.get("points").split()] for line in lines]
    draws = fit["posterior"]["lambda"].values[..., 1]
    assert np.corrcoef(np.ravel(heights), draws.ravel())[0, 1] > 0.95


def test_it_holds_a_bounded_share_of_a_long_fit_and_says_so(case, monkeypatch):
    monkeypatch.setattr(live, "_MOST_WATCHED", 10)
    monkeypatch.setattr(live, "_MOST_VALUES", 2_000)
    engine = SimpleNamespace(description="<two> workers", dashboard="http://127.0.0.1:1/status")
    view = live.LiveView(case.reference, engine)
    posterior = case.reference["posterior"]
    random = np.random.default_rng(0)
    for number in (*range(24, 700), *range(300, 400)):  # It goes back to a checkpoint.
        view.add(number, {k: random.random(x.shape[::2]) for k, x in posterior.data_vars.items()})
    html = view.html(last=True)
    assert re.search(r"From 25 draws a chain, 1 in 16 of those made, of 1\d of the \d+ param", html)
    assert '<a href="http://127.0.0.1:1/status"' in html
    assert "<two>" not in html
