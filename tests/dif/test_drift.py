"""A fit names the anchors that have drifted."""

import pytest

import hmirt_dask as hm
from benchmarks.dif import Linking, short_fit
from hmirt_dask._dif import drift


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


def test_a_check_that_fails_costs_only_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(drift, "calibrate", lambda *_: 1 / 0)
    assert short_fit(*Linking(200, 0.5).make(1)).attrs["finished"]
    assert "could not be checked for drift" in caplog.text
