"""Every check passes over a cohort in the same way."""

import logging

import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._analyses.checks import items
from hmirt_dask._store.cohort import CHUNK
from tests.checks.test_banks import true_fit

CHECKS = [hm.model_fit, hm.item_fit, hm.pair_fit, hm.trait_fit, hm.person_fit, hm.structure]


@pytest.fixture(scope="module")
def two_chunks():
    return true_fit(made_up.exam(CHUNK + 500, 6, seed=1, traits=3))


@pytest.mark.parametrize("check", CHECKS)
def test_a_check_runs_where_it_is_told_and_gives_the_same(two_chunks, check, caplog):
    with caplog.at_level(logging.INFO, "hmirt_dask"):
        found = check(two_chunks, threads=2, progress=False)
    assert caplog.text.count("Running on 2 threads") == 1
    xr.testing.assert_identical(found, check(two_chunks, progress=False))
    with pytest.raises(hm.InputError, match="only one of threads and workers"):
        check(two_chunks, threads=1, workers=1)


def test_beyond_enough_answers_items_are_checked_on_a_sample(two_chunks, monkeypatch):
    monkeypatch.setattr(items, "_PASSED_AN_ITEM", 8000)
    found = hm.item_fit(two_chunks, threads=1, progress=False)
    assert found["count"].sum("bin").values == pytest.approx([8000] * 6, abs=3)
    assert found["outfit"].values == pytest.approx([1] * 6, abs=0.15)
    assert (found["answered"] == CHUNK + 500).all()


@pytest.mark.parametrize("check", [hm.item_fit, hm.pair_fit, hm.person_fit])
def test_a_cohort_that_is_replaced_meanwhile_is_refused(check, tmp_path, caplog):
    exam = made_up.exam(300, 6, seed=1)
    fit = true_fit(exam)
    path = tmp_path / "cohort.zarr"
    hm.import_table(exam.table(), out=path, progress=False)

    def replace_it(record):
        if record.getMessage().startswith("Running on"):
            hm.import_table(
                exam.answered_again(2).table(), out=path, overwrite=True, progress=False
            )
        return True

    caplog.handler.addFilter(replace_it)
    try:
        with (
            caplog.at_level(logging.INFO, "hmirt_dask"),
            pytest.raises(hm.InputError, match="was replaced"),
        ):
            check(fit, path, csv=tmp_path / "out.csv", threads=1, progress=False)
    finally:
        caplog.handler.removeFilter(replace_it)
    assert not (tmp_path / "out.csv").exists()
