import subprocess
import sys
from contextlib import ExitStack

import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._samplers.conditional.chains import Chains
from tests.tiny import ITEMS, MODEL

OPTIONS = {"chains": 2, "warmup": 12, "draws": 24, "seed": 5, "theta_every": 10}


class Case:
    """A small cohort, its undisturbed fit, and ways to fit it again at `out`."""

    def __init__(self, folder, subjects, **options):
        self.model = hm.Model.parse(MODEL)
        self.cohort = str(folder / "cohort.zarr")
        hm.simulate(self.model, items=ITEMS, subjects=subjects, seed=1, out=self.cohort)
        self.options = OPTIONS | options
        self.reference = self.fit(folder / "reference.zarr")

    def fit(self, out, data=None, **options):
        if not options.keys() & {"workers", "scheduler", "client"}:
            options.setdefault("threads", 1)
        options = self.options | {"progress": False} | options
        return hm.fit(self.cohort if data is None else data, out=out, **options)

    def arguments(self, out, **options):
        words = ["fit", options.pop("data", self.cohort), "--out", str(out)]
        for name, value in (self.options | options).items():
            if value is not None:
                words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        return words

    def assert_same(self, fit):
        assert fit.attrs["finished"]
        for name in ("posterior", "sample_stats", "subjects", "scores"):
            xr.testing.assert_equal(fit[name].to_dataset(), self.reference[name].to_dataset())

    def assert_start_of_same(self, fit):
        assert not fit.attrs["finished"]
        assert fit.attrs["status"].startswith("unfinished")
        assert not {"subjects", "scores"} & set(fit.children)
        if draws := fit.attrs["draws"]:
            for name in ("posterior", "sample_stats"):
                start = self.reference[name].to_dataset().isel(draw=slice(draws))
                xr.testing.assert_equal(fit[name].to_dataset(), start)
        elif "posterior" in fit.children:
            assert fit["posterior"].sizes["draw"] == 0


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("case"), 900)


@pytest.fixture(scope="session")
def large_case(tmp_path_factory):
    """Several stored chunks and checkpoint parts, and a warm-up that grows."""
    options = {"sampler": "fast", "chains": 1, "warmup": 20, "draws": 6, "theta_every": 4}
    return Case(tmp_path_factory.mktemp("large"), 70_000, **options)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fit.zarr"


@pytest.fixture
def at_iteration(monkeypatch):
    """`at_iteration(n, action)` calls `action(engine)` once, before iteration n's first round."""
    actions = {}
    real = Chains.step

    def spied(chains, run, share):
        if action := actions.pop(chains.iteration, None):
            action(share.__self__)
        return real(chains, run, share)

    monkeypatch.setattr(Chains, "step", spied)
    yield actions.__setitem__
    assert not actions


@pytest.fixture
def launch():
    """Starts `hmirt` in a process group of its own, after running the code `prelude`."""
    with ExitStack() as stack:

        def launch(arguments, prelude="", wrapper=()):
            code = f"import os, signal, sys\n{prelude}\nfrom hmirt_dask.__main__ import run\nrun()"
            process = subprocess.Popen(
                [*wrapper, sys.executable, "-c", code, *arguments],
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield launch
