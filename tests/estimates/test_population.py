"""`estimate` on a fit that has a [population]."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.estimates import QUIET
from tests.estimates.test_estimate import SHORT, rows


def test_the_fits_groups_and_others_come_out_with_or_without_its_columns(caplog):
    exam, random = made_up.exam(3000, 12, seed=4), np.random.default_rng(5)
    year, female, rich = random.integers(2, size=(3, 3000))
    theta = exam.theta[:, 0] + 0.8 * year - 0.4 * female + 0.6 * rich
    answers = exam.answered_again(6, theta=theta[:, None]).table()
    data = answers.assign(year=2023 + year, female=female, rich=rich, w=1.0 + rich)
    population = {"groups": "year", "reference": "2023", "covariates": ["female"], "weight": "w"}
    model = hm.Model(**exam.model(population=population))
    fit = hm.fit(data, model, sampler="marginal", **SHORT, **QUIET)

    def mean(values, chosen):
        return np.average(values[chosen], weights=data["w"][chosen])

    theta -= mean(theta, year == 0)
    theta /= np.sqrt(mean(theta**2, year == 0))
    by_year = rows(fit, by="year").loc["theta"]
    assert by_year["estimate"]["2023"][["mean", "sd"]].tolist() == pytest.approx([0, 1], abs=0.02)
    assert by_year["estimate"]["2024", "mean"] == pytest.approx(mean(theta, year == 1), abs=0.06)
    assert by_year["se"]["2023", "mean"] == pytest.approx(0.03, rel=0.15)
    unseen = data.assign(year=data["year"] + year)
    for table in data, unseen, data.drop(columns=["year", "female"]):
        found = rows(fit, table, by="rich").loc["theta"]["estimate"]
        for k in 0, 1:
            assert found[str(k), "mean"] == pytest.approx(mean(theta, rich == k), abs=0.06)
    rows(fit, answers)
    assert "lack the fit's weights" in caplog.text
