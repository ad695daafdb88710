from html import escape

import arviz_stats
import numpy as np
import xarray as xr

import hmirt_dask as hm
from tests.report.exam import MARKUP, REVERSED


def test_a_fit_shows_its_verdict_lambda_and_flags_as_text(fit):
    table, html = hm.summary(fit), fit._repr_html_()
    assert escape(table.attrs["verdict"].splitlines()[0]) in html
    assert f"<td>{table['mean'].sel(label='lambda[z]'):.3f}</td>" in html
    assert f"{escape(REVERSED)} (negative)" in html
    assert REVERSED not in html
    assert MARKUP not in html


def test_an_unfinished_fit_says_so(unfinished):
    for draws in (0, 3):
        assert "Unfinished" in unfinished(draws)._repr_html_()


def test_parts_of_a_fit_show_as_any_tree_does(fit):
    for part in (fit["posterior"], fit.isel(chain=0), fit.isel(item=[0]), fit.isel(draw=0)):
        html = part._repr_html_()
        assert "xr-wrap" in html
        assert "Slowest to settle" not in html


def test_arviz_reads_a_fit(fit):
    assert isinstance(fit, xr.DataTree)
    theirs = arviz_stats.ess(fit, var_names=["lambda"])["lambda"]
    ours = hm.summary(fit).to_dataframe().query("parameter == 'lambda'")["ess_bulk"]
    np.testing.assert_allclose(theirs, ours)
