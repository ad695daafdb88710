"""ArviZ reads a stored fit as docs/api.md says: 1.x, and 0.23, which Python 3.11 gets."""

import warnings

import numpy as np
import pytest
import xarray as xr

import hmirt_dask as hm

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # 0.23 announces 1.x, once a day.
    az = pytest.importorskip("arviz")


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_arviz_reads_a_stored_fit(tmp_path):
    import matplotlib.pyplot as plt

    model = hm.Model({trait: f"{trait}*" for trait in "xyz"}, traits={"general": list("xyz")})
    items = {f"{trait}{k}": 2 for trait in "xyz" for k in range(4)}
    cohort = hm.simulate(model, items=items, subjects=200, seed=1)
    options = {"chains": 2, "warmup": 20, "draws": 40, "seed": 1, "threads": 1, "progress": False}
    fit = hm.fit(cohort, out=tmp_path / "fit.zarr", **options)
    draws = fit["posterior"]["lambda"]

    stored = xr.open_datatree(tmp_path / "fit.zarr")
    old = az.__version__.startswith("0.")
    whole = [az.from_datatree(tree) if old else tree for tree in (fit, stored)]
    for data in fit["posterior"].to_dataset(), *whole:
        theirs = az.summary(data, var_names=["lambda"], round_to="none")
        assert list(theirs.index) == [f"lambda[{trait}]" for trait in draws["trait"].values]
        np.testing.assert_allclose(theirs["mean"], draws.mean(["chain", "draw"]))

    plt.switch_backend("agg")
    az.plot_trace(whole[0], var_names=["lambda"], backend="matplotlib")
    lines = [line.get_ydata() for axes in plt.gcf().axes for line in axes.lines]
    plt.close("all")
    for trace in draws.values.swapaxes(1, 2).reshape(-1, 40):
        assert any(np.array_equal(line, trace) for line in lines)
