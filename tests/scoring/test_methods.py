"""`own` and `wle`. The figures from R come from benchmarks/wle.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import ndtr

import hmirt_dask as hm
from hmirt_dask._cli import main
from tests.scoring.fits import simulated, table_of, true_fit

QUIET = {"threads": 1, "progress": False}
FROM_R = json.loads(Path(__file__).with_name("wle.json").read_text())


def scores(table, fit, method):
    return hm.score(table, fit=fit, method=method, **QUIET)["scores"].to_dataset().compute()


@pytest.fixture(scope="module")
def exam():
    """x1 measures both x and y. The first subject did not sit z."""
    data = simulated(60)
    table = table_of(data)
    table.loc[table.index[0], table.columns.str.startswith("z")] = np.nan
    return table, true_fit(data)


@pytest.mark.parametrize("kind", FROM_R)
def test_warms_estimate_is_that_of_r(kind):
    case = FROM_R[kind]
    items = {f"q{k}": item for k, item in enumerate(case["items"])}
    truth = {
        name: {"a": item["a"], "b" if np.isscalar(item["cuts"]) else "threshold": item["cuts"]}
        | ({"c": item["c"]} if item["c"] else {})
        for name, item in items.items()
    }
    model = hm.Model(
        {"t": list(items)},
        link=case["link"],
        guessing=[name for name, item in items.items() if item["type"] == "3PL"],
        partial_credit=[name for name, item in items.items() if item["type"] == "gpcm"],
    )
    categories = {name: np.size(item["cuts"]) + 1 for name, item in items.items()}
    data = hm.simulate(
        model, items=categories, truth={"items": truth}, subjects=5, seed=1, progress=False
    )
    sheets = pd.DataFrame(np.array(case["sheets"], float), columns=list(items))
    found = scores(sheets, true_fit(data), "wle")
    ours = np.hstack([found["mean"], found["sd"]])
    np.testing.assert_allclose(ours, case["found"]["equation"], atol=5e-4)
    if kind in ("2PL", "partial credit"):
        np.testing.assert_allclose(ours, case["found"]["TAM"], atol=5e-4)
    if kind in ("2PL", "partial credit", "graded"):
        np.testing.assert_allclose(ours[:, 0], case["found"]["mirt"], atol=5e-4)


def test_an_own_score_is_the_posterior_mean_given_its_items():
    a, b, c = np.random.default_rng(0).uniform([0.5, -1, 0.1], [2, 1.5, 0.3], (12, 3)).T
    names = [f"{trait}{k}" for trait in "xy" for k in range(6)]
    truth = {name: {"a": a[i], "b": b[i], "c": c[i]} for i, name in enumerate(names)}
    model = hm.Model({"x": "x*", "y": "y*"}, correlated=["x", "y"], guessing=True)
    items = dict.fromkeys(names, 2)
    data = hm.simulate(model, items=items, truth={"items": truth}, subjects=50, seed=1)
    found = scores(data, true_fit(data), "own").sel(trait="y")
    theta = np.linspace(-7, 7, 400)
    right = c[6:, None] + (1 - c[6:, None]) * ndtr(np.outer(a[6:], theta) - b[6:, None])
    sheets = table_of(data)[names[6:]].to_numpy()[:, :, None]
    weights = np.where(sheets, right, 1 - right).prod(axis=1) * np.exp(-(theta**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ theta
    np.testing.assert_allclose(found["mean"], mean, atol=0.005)
    np.testing.assert_allclose(found["sd"], np.sqrt(weights @ theta**2 - mean**2), atol=0.005)


@pytest.mark.parametrize("method", ["own", "wle"])
def test_better_answers_on_another_test_change_nothing(exam, method):
    table, fit = exam
    options = {"interval": 0.9, "cut": "x=0, z=0", "progress": False}
    better = table.assign(**dict.fromkeys(table.filter(like="y"), 1))
    stores = [hm.score(sheets, fit=fit, method=method, **QUIET) for sheets in (table, better)]
    before, after = (hm.export(store, **options).to_dataframe() for store in stores)
    assert before.filter(regex="^[xz]_").equals(after.filter(regex="^[xz]_"))
    assert (before["y_mean"] != after["y_mean"]).all()
    joint = [store["scores"]["joint_mean"].sel(trait="z").values for store in stores]
    assert np.abs(joint[0] - joint[1]).mean() > 0.02


def test_an_item_on_two_traits_counts_for_own_scores_and_not_for_warms(exam, caplog):
    table, fit = exam
    only_y = table.filter(regex="^y|^x1$")
    own = scores(table, fit, "own")
    assert own["mean"].sel(trait="y").equals(scores(only_y, fit, "joint")["mean"].sel(trait="y"))
    assert np.array_equal(own["mean"].sel(trait="g"), own["joint_mean"].sel(trait="g"))
    warm = scores(table, fit, "wle")
    assert "leaves out the items on several traits: x1." in caplog.text
    assert warm["mean"].equals(scores(table.assign(x1=1 - table["x1"]), fit, "wle")["mean"])
    assert warm["answered_by_trait"][1].values.tolist() == [14, 15, 15, 0]
    assert warm["mean"].sel(trait="g").isnull().all()


@pytest.mark.parametrize("method", ["joint", "own", "wle"])
def test_an_export_names_its_method_and_can_leave_a_test_empty(exam, tmp_path, monkeypatch, method):
    table, fit = exam
    monkeypatch.chdir(tmp_path)
    hm.score(table, fit=fit, method=method, out="s.zarr", **QUIET)
    options = ["--interval", "0.9", "--percentiles", "--plausible-values", "1", "--empty-if-absent"]
    options += ["--composite", "all: x=1, z=1", "--places", "all=5"]
    result = CliRunner().invoke(main, ["export", "s.zarr", "--out", "s.csv", *options])
    assert f"The method is {method}: " in result.stderr
    written = pd.read_csv("s.csv")
    assert set(written.get("method", ["joint"])) == {method}
    emptied = written.filter(regex="^(z|all)_").drop(columns="z_answered")
    assert emptied.shape[1] == 14
    assert emptied[:1].isna().all(axis=None)
    assert emptied[1:].notna().all(axis=None)
    assert written["x_mean"].notna().all()
    plain = hm.export("s.zarr", progress=False)
    assert plain.attrs["method"] == method
    assert np.isnan(plain["z_mean"][0]) == (method == "wle")


def test_what_a_method_cannot_do_is_refused(exam, tmp_path):
    table, fit = exam
    with pytest.raises(hm.InputError, match="one of joint, own, wle, not 'eap'"):
        hm.score(table, fit=fit, method="eap", **QUIET)
    warm = hm.score(table, fit=fit, method="wle", out=tmp_path / "s.zarr", **QUIET)
    with pytest.raises(hm.InputError, match="another method"):
        hm.score(table, fit=fit, method="own", out=tmp_path / "s.zarr", resume=True, **QUIET)
    with pytest.raises(hm.InputError, match="g has no WLE"):
        hm.export(warm, cut="g=0")
    bifactor = hm.Model({"g": "*", "x": "x*", "y": "y*"})
    data = hm.simulate(bifactor, items={f"{t}{k}": 2 for t in "xy" for k in range(4)}, seed=1)
    with pytest.raises(hm.InputError, match="Use method='own'"):
        hm.score(data, fit=true_fit(data), method="wle", **QUIET)
