"""Every public name has a full docstring, whose example runs."""

import doctest
import inspect
import re

import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask import plots
from tests.tiny import ITEMS, MODEL

pytestmark = pytest.mark.slow


PUBLIC = {name: getattr(hm, name) for name in hm.__all__ if name != "__version__"}
PUBLIC |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """What the examples take for granted."""
    folder = tmp_path_factory.mktemp("examples")
    model = folder / "model.toml"
    model.write_text(MODEL, "utf-8")
    cohort = hm.simulate(model, items=ITEMS, subjects=600, seed=1, out=folder / "cohort.zarr")
    fit = hm.fit(cohort, out=folder / "fit.zarr", chains=2, warmup=150, draws=150, seed=1)
    return {"hm": hm, "cohort": cohort, "fit": fit}


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "InputError"])
def test_every_parameter_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    headed = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", text, re.MULTILINE)
    described = {word.lstrip("*") for line in headed for word in line.split(", ")}
    assert set(inspect.signature(PUBLIC[name]).parameters) <= described
    assert inspect.isclass(PUBLIC[name]) or "Returns\n-------" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_netcdf_takes_its_results(name, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = []

    def recorded(*args, **options):
        results.append(PUBLIC[name](*args, **options))
        return results[-1]

    if name in hm.__all__ and inspect.isfunction(PUBLIC[name]):
        monkeypatch.setattr(hm, name, recorded)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, dict(given), name, None, None)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(example)
    assert attempted > 0
    assert failed == 0
    for result in results:
        if isinstance(result, xr.Dataset | xr.DataTree):
            result.to_netcdf("result.nc")
        if isinstance(result, xr.Dataset):
            copy = xr.load_dataset("result.nc")
            xr.testing.assert_equal(copy, xr.Dataset(result.data_vars, result.coords))
