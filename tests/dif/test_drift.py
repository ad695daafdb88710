"""A fit names the anchors that have drifted."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.dif import QUIET, Linking, short_fit
from hmirt_dask._posterior.marginals import Marginals


def flagged(summary):
    return set(summary["item"].values[summary["flag"] == "drifted"].tolist())


def test_one_drifted_anchor_of_six_is_named_with_its_shift():
    fit = short_fit(*Linking(3000, 0.5).make(1))
    summary = hm.summary(fit.attrs["url"])
    (found,) = fit.attrs["drift"]
    assert found["shift"] == pytest.approx(0.5, abs=0.15)
    assert flagged(summary) == {"q00"}
    assert f"q00 ({found['shift']:.2f} SD harder). That biases" in summary.attrs["verdict"]


def test_an_abler_cohort_is_no_drift(caplog):
    summary = hm.summary(short_fit(*Linking(3000, 0.0).make(1)))
    assert flagged(summary) == set()
    assert "drift" not in summary.attrs["verdict"] + caplog.text


def test_a_drifted_item_is_named_between_forms_that_link_in_a_chain():
    """2021 took q00 to q15, 2022 q08 to q23, and 2023 q16 to q31, with q20 easier."""
    exam, year = made_up.exam(6000, 32, seed=1), np.arange(6000) % 3
    theta, cuts = exam.theta + 0.4 * year[:, None], exam.cuts + 0.4 * exam.a[:, None]
    table = exam.answered_again(2, theta=theta, cuts=cuts).table()
    cuts[20] -= 0.6 * exam.a[20]
    table[year == 2] = exam.answered_again(3, theta=theta, cuts=cuts).table()[year == 2]
    place = np.arange(32) - 8 * year[:, None]
    table = table.where((place >= 0) & (place < 16)).assign(
        year=2021 + year, w=1 + np.r_[:6000] % 2
    )
    population = {"groups": "year", "reference": "2021", "weight": "w"}
    fit = short_fit(table, hm.Model(**exam.model(population=population)))

    (found,) = fit.attrs["drift"]
    assert (found["item"], found["group"], found["against"]) == ("q20", "2023", "2022")
    assert "SD easier in 2023 than in 2022" in hm.summary(fit).attrs["verdict"]
    # Both are weighted as the fit was, and in the SDs of all three years together.
    shift = hm.dif(fit, by="year", reference=2022, **QUIET)["shift"].sel(item="q20", group="2023")
    assert shift == pytest.approx(found["shift"], abs=0.005)
    assert shift == pytest.approx(-0.6 / theta.std(), abs=3 * found["se"])


def test_a_check_that_fails_costs_only_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(Marginals, "add_counts", lambda *_: 1 / 0)
    assert short_fit(*Linking(200, 0.5).make(1)).attrs["finished"]
    assert "could not be checked for drift" in caplog.text
