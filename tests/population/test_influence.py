"""Weights and covariates that let a few subjects decide, counts of sheets, and absentees."""

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._analyses.findings.influence import _outliers
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import CHUNK

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 1, "warmup": 50, "draws": 30, "seed": 1} | QUIET
SIZE = 600


@pytest.fixture(scope="module")
def survey():
    random = np.random.default_rng(0)
    return (
        made_up.exam(SIZE, 6, seed=1)
        .table()
        .assign(
            w=random.integers(10, 30, SIZE),
            age=random.normal(15, 1, SIZE),
            g=np.arange(SIZE) % 2,
            school=np.arange(SIZE) // 20,
        )
    )


@pytest.fixture(scope="module")
def fit(survey):
    return hm.fit(survey, hm.Model({"t": "q*"}), **SHORT)


def warnings_of(data, **population):
    fit = hm.fit(data, hm.Model({"t": "q*"}, population=population), **SHORT)
    lines = hm.summary(fit.attrs["url"]).attrs["verdict"].splitlines()
    return [line for line in lines if line.startswith("Warning")]


def test_a_fit_warns_of_uneven_weights_and_of_a_code_among_ages(survey):
    population = {"weight": "w", "covariates": ["age", "g"]}
    assert warnings_of(survey, **population) == []
    spoilt = survey.assign(w=np.where(survey.index < 20, 81.5, 1.5))
    spoilt.loc[7, "age"] = 999
    weights, age = warnings_of(spoilt, **population)
    effective = spoilt["w"].sum() ** 2 / (spoilt["w"] ** 2).sum()
    assert f'"w" leave an effective sample size of {effective:.0f} of 600.' in weights
    assert f"{(SIZE / effective) ** 0.5:.1f} times as large" in weights
    assert 'effect of "age": the value 999, of 1 subject ("8")' in age


@pytest.mark.parametrize("analysis", [hm.estimate, hm.dif])
def test_an_analysis_names_the_group_that_one_weight_decides(analysis, fit, survey, caplog):
    analysis(fit, survey, by="g", weight="w", **QUIET)
    assert "The weights" not in caplog.text
    slip = survey.assign(w=survey["w"].mask(survey.index == 3, 10**6))
    analysis(fit, slip, by="g", weight="w", **QUIET)
    assert "effective sample size of only 1 of 300 for 1." in caplog.text


@pytest.mark.parametrize(("by", "times"), [(None, 1), ("g", 1), (None, 7)])
def test_counts_of_sheets_do_not_pass_for_sampling_weights(fit, survey, by, times, caplog):
    cells = [*survey.filter(like="q"), *filter(None, [by])]
    counts = (survey.value_counts(cells) * times).rename("n").reset_index()
    hm.estimate(fit, counts, by=by, weight="n", **QUIET)
    words = f"of {len(counts)} subjects at most, and not of {SIZE * times:,}."
    assert words in caplog.text
    [warning] = warnings_of(counts, weight="n", **{"groups": by} if by else {})
    assert words in warning


def test_absentees_need_no_weight_and_no_cluster(fit, survey):
    gone = survey.index % 10 == 0
    table = survey.astype(float)
    table.loc[gone, table.columns != "g"] = np.nan
    options = {"by": "g", "weight": "w", "cluster": "school"} | QUIET
    found, wanted = (hm.estimate(fit, data, **options) for data in (table, table[~gone]))
    for name in ("estimate", "se", "subjects"):
        np.testing.assert_allclose(found[name], wanted[name], atol=1e-4)
    assert warnings_of(table, weight="w") == []
    table.loc[10, "q0"] = 1
    with pytest.raises(hm.InputError, match='"11": the weight is missing, though'):
        hm.estimate(fit, table, **options)


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([*np.linspace(10, 20, CHUNK + 50), -9999, -9999], [-9999]),
        ([0] * 300 + [1] * 300 + [9] * 30, [9]),
        ([1, 2, 3, 4, 5] * 100 + [98, 99] * 5 + [np.nan] * 9, [98, 99]),
        ([0] * 595 + [1] * 5, None),
        ([0] * 500 + [1] * 80 + [2] * 20, None),
        ([0, 1, 2, 3, 4] * 2 + [8], None),
        (np.exp(np.random.default_rng(0).normal(size=2000)), None),
    ],
)
def test_which_values_are_outliers(values, wanted):
    table = pd.DataFrame({"q": np.arange(len(values)) % 2, "x": values})
    column = Column(as_cohort(table, items=["q"], carry=["x"], progress=False), "x", "x")
    found = _outliers(column, np.nanmean(values), np.nanstd(values))
    assert (found and found.values) == wanted
