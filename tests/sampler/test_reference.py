"""Fits against posteriors from an independent sampler (NumPyro's NUTS, in float64)."""

import os

import pytest

import hmirt_dask as hm
from tests.sampler.reference import SMALL_CASE, assert_agrees

pytestmark = pytest.mark.slow


long = pytest.mark.skipif(not os.environ.get("HMIRT_LONG_TESTS"), reason="set HMIRT_LONG_TESTS=1")


def fitted(folder, sampler, draws):
    """With no `draws`, it stops by itself."""
    warmup = draws and {"marginal": 5, "fast": draws // 2, "paper": min(draws // 4, 3000)}[sampler]
    return hm.fit(
        folder / "responses.csv",
        folder / "model.toml",
        sampler=sampler,
        warmup=warmup,
        draws=draws,
        seed=1,
        threads=1,
        progress=False,
    )


@pytest.mark.parametrize(("sampler", "draws"), [("fast", 600), ("paper", 3000), ("marginal", 120)])
def test_posterior_agrees_with_the_small_case(tmp_path, sampler, draws):
    assert_agrees(fitted(SMALL_CASE, sampler, draws), SMALL_CASE, tmp_path)


@pytest.mark.parametrize(
    ("name", "sampler", "draws"),
    [
        ("icar", "fast", None),
        ("three-level", "fast", None),
        ("icar", "marginal", 100),
        pytest.param("three-level", "marginal", 250, marks=long),
        pytest.param("icar", "paper", 25_000, marks=long),
        pytest.param("three-level", "paper", 50_000, marks=long),
    ],
)
def test_posterior_agrees_with_the_reference(test_data, tmp_path, name, sampler, draws):
    folder = test_data / "reference" / name
    assert_agrees(fitted(folder, sampler, draws), folder, tmp_path)
