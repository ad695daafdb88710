import numpy as np
import pytest
import xarray as xr

import hmirt_dask as hm

az = pytest.importorskip("arviz", minversion="1.0", reason="ArviZ 1.x needs Python 3.12")


def test_arviz_reads_a_stored_fit_as_it_is(tmp_path):
    import matplotlib.pyplot as plt

    cohort = hm.simulate("enem", subjects=600, seed=1)
    options = {"chains": 2, "warmup": 20, "draws": 40, "seed": 1, "threads": 1, "progress": False}
    hm.fit(cohort, out=tmp_path / "fit.zarr", **options)
    fit = xr.open_datatree(tmp_path / "fit.zarr")

    theirs = az.summary(fit, var_names=["lambda"], round_to="none")
    draws = fit["posterior"]["lambda"]
    assert list(theirs.index) == [f"lambda[{trait}]" for trait in draws["trait"].values]
    np.testing.assert_allclose(theirs["mean"], draws.mean(["chain", "draw"]))

    plt.switch_backend("agg")
    az.plot_trace(fit, var_names=["lambda"], backend="matplotlib")
    lines = [line for axes in plt.gcf().axes for line in axes.lines]
    plt.close("all")
    assert len(lines) == 2 * draws.sizes["trait"]
    np.testing.assert_array_equal(lines[0].get_ydata(), draws[0, :, 0])
