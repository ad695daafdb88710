"""A sparse bank, from a long table to its report."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._fit.options import settle
from hmirt_dask._store import fit as fit_store

QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 2, "warmup": 40, "draws": 40, "seed": 1} | QUIET


@pytest.fixture(scope="module")
def exam():
    return made_up.exam(500, 120, seed=1, missing=0.9)


@pytest.fixture(scope="module")
def log(exam):
    """With an island of two subjects, and items that a few all got right or wrong."""
    table = exam.table().rename_axis(index="id", columns="item").stack().dropna()
    more = [(k, "easy", 1) for k in range(6)] + [(k, "hard", 0) for k in range(6)]
    more += [("x", "far1", 1), ("x", "far2", 0), ("y", "far2", 1), (7, "odd", 3)]
    table = table.rename("response").reset_index()
    return pd.concat([table, pd.DataFrame(more, columns=table.columns)], ignore_index=True)


@pytest.fixture(scope="module")
def fit(log):
    return hm.fit(log, **SHORT)


def test_scores_are_those_of_the_chains_and_of_dense_scoring(fit, log):
    mean, sd = (fit["scores"][name].values[:, 0] for name in ("mean", "sd"))
    assert fit.attrs["sparse"]
    assert np.corrcoef(mean, fit["subjects"]["mean"].values.mean(0)[:, 0])[0, 1] > 0.99
    plain = fit.copy()
    plain.attrs = fit.attrs | {"sparse": False}
    dense = hm.score(log, fit=plain, **QUIET)["scores"]
    assert np.sqrt(np.mean(np.square((dense["mean"].values[:, 0] - mean) / sd))) < 0.05
    assert np.mean(sd / dense["sd"].values[:, 0]) == pytest.approx(1, abs=0.02)
    xr.testing.assert_equal(dense["answered_by_trait"], fit["scores"]["answered_by_trait"])
    alone = hm.score(log[log["id"] == 3], fit=fit, **QUIET)["scores"]
    assert alone["mean"].item() == fit["scores"]["mean"].sel(subject="3").item()


def test_items_that_a_few_answered_alike_are_estimated(fit, log):
    b = fit["posterior"]["b"].mean(["chain", "draw"]).to_series()
    assert b["easy"] < -0.5 < 0.5 < b["hard"]
    assert "odd" not in b
    paper = hm.fit(log, sampler="paper", **SHORT | {"warmup": 1, "draws": 1})
    assert "easy" not in paper["posterior"]["item"]


def test_a_column_that_most_answered_alike_is_left_out():
    observed = {f"q{k}": {1: 20, 2: 30} for k in range(3)} | {"most": {2: 26}, "few": {2: 25}}
    design = hm.Model({"x": "*"}, reverse="few")._bind(observed, subjects=50)
    assert dict(zip(design.items[3:], design.codes[3:], strict=True)) == {"few": (2, 1)}


def test_unconnected_parts_are_named(fit, tmp_path):
    named = "2 items (far1, far2) with 2 subjects (x, y)"
    assert named in hm.summary(fit).attrs["verdict"]
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    assert named in (tmp_path / "report.html").read_text()


def test_fixed_items_connect_their_parts():
    table = made_up.exam(400, 8, seed=2).table()
    table.iloc[:300, :4] = table.iloc[300:, 4:] = np.nan
    given = {"a": 1, "b": 0, "codes": [0, 1]}
    for fixed, parts in (["q0"], 2), (["q0", "q7"], 1):
        model = hm.Model({"x": "*"}, fixed={"items": dict.fromkeys(fixed, given)})
        found = hm.fit(table, model, **SHORT | {"warmup": 1, "draws": 1}).attrs["parts"]
        assert found["total"] == parts
        assert [part["subjects"] for part in found["largest"]] == [300, 100] * (parts - 1)


def test_thinned_draws_are_every_few_of_all_and_resume(fit, log, tmp_path, monkeypatch):
    limits = {"_MOST_IN_FLOAT64": 9, "_MOST_UNTHINNED": 9, "_THINNED_DRAWS": 12}
    for name, value in (limits | {"_FEWEST_A_CHAIN": 1, "_VALUES_A_CHUNK": 2000}).items():
        monkeypatch.setattr(fit_store, name, value)
    hm.fit(log, out=tmp_path / "fit", **SHORT | {"draws": 20})
    thin = hm.fit(log, out=tmp_path / "fit", resume=True, **SHORT)
    assert (thin.attrs["draws"], thin.attrs["keeping"]["every"]) == (40, 3)
    expected = fit["posterior"]["a"].isel(draw=slice(None, None, 3)).astype("f4")
    xr.testing.assert_equal(thin["posterior"]["a"], expected)
    assert "2 chains of 14 draws, 1 in 3 of those made" in hm.summary(thin).attrs["verdict"]
    assert json.loads(thin.attrs["design"]) == json.loads(fit.attrs["design"])


def test_two_fits_of_a_bank_compare_as_dense_ones_do(fit):
    other = made_up.exam(500, 120, seed=1, missing=0.9).answered_again(5).table()
    worse = fit.copy(deep=True)
    found = []
    worse["posterior"]["a"].values[:] *= 0.3
    for sparse in True, False:
        pair = fit.copy(), worse.copy()
        for one in pair:
            one.attrs = one.attrs | {"sparse": sparse}
        found.append(float(hm.compare(*pair, other.add_prefix("n", axis=0), **QUIET)["difference"]))
    assert found[0] > 50
    assert found[0] == pytest.approx(found[1], rel=0.01)


def test_logistic_and_partial_credit_items_in_a_tree_with_groups():
    exam = made_up.exam(400, 96, seed=3, traits=3, categories=[2, 3] * 48, missing=0.88)
    kinds = {"link": "logit", "partial_credit": True, "population": {"groups": "sex"}}
    table = exam.table().assign(sex=["f", "m"] * 200)
    fit = hm.fit(table, hm.Model(**exam.model(**kinds)), **SHORT | {"chains": 1})
    plain = fit.copy()
    plain.attrs = fit.attrs | {"sparse": False}
    dense = hm.score(table, fit=plain, **QUIET)["scores"]
    lists = fit["scores"]
    assert fit.attrs["sparse"]
    assert np.sqrt(np.square((dense["mean"] - lists["mean"]) / lists["sd"]).mean()) < 0.05
    assert float((lists["sd"] / dense["sd"]).mean()) == pytest.approx(1, abs=0.02)
    values = hm.export(fit, plausible_values=1, progress=False)["t0_pv1"].values
    assert np.corrcoef(values, lists["mean"][:, 0])[0, 1] > 0.5
    assert float(hm.item_fit(fit, **QUIET)["p_value"].median()) > 0.1


def test_only_a_large_bank_with_no_length_given_runs_shorter():
    def length(given, items, answers=199):
        options = settle(given, None, "").suiting(None, 100_000, np.full(items, answers))
        return options.warmup, options.least_draws

    assert length({}, 10_001) == (250, 500)
    assert length({}, 10_001, 200) == (250, 250)
    assert length({}, 10_000) == length({"chains": 4}, 10_001) == (500, 1000)
