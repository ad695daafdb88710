import csv

import numpy as np
import pytest
from scipy import special

from hmirt_dask import InputError, Model, simulate, summary, trait_summary
from hmirt_dask._model.labels import Label, labels
from hmirt_dask._results.terminal import summary_text
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of, draws_of
from hmirt_dask._store.scores import open_scores


def slope(fit, item, trait):
    place = labels(design_of(fit))["a"].index(Label("a", item, trait, None))
    return fit["posterior"]["a"].values[..., place]


def flags(fit):
    return {row.item: row.flag for row in summary(fit).to_dataframe().itertuples() if row.flag}


def test_rows_describe_their_draws(make_fit):
    fit = make_fit()
    draws = slope(fit, "x2", "y")
    draws += 3
    row = summary(fit).sel(label="a[x2, y]")
    assert [row["mean"], row["sd"]] == pytest.approx([draws.mean(), draws.std(ddof=1)])
    assert [row["lower_95"], row["upper_95"]] == pytest.approx(np.quantile(draws, [0.025, 0.975]))
    draws[0] += 1
    r_hat = summary(fit)["r_hat"]
    assert r_hat["label"][r_hat > 1.1].values.tolist() == ["a[x2, y]"]


def test_the_csv(make_fit, tmp_path):
    summary(make_fit(), csv=tmp_path / "s.csv")
    lines = (tmp_path / "s.csv").read_text().splitlines()
    assert lines[0].startswith("parameter,item,trait,step,mean,sd,ess_bulk,r_hat,lower_95,upper_95")
    rows = {tuple(row[:4]): row[4:] for row in csv.reader(lines[1:])}
    assert len(rows) == len(lines) - 1 == 24
    assert rows["lambda", "", "y", ""][:4] == ["0.5", "0", "", ""]
    assert rows["b", "y1", "", ""][:4] == ["-0.5", "0", "", ""]
    assert "1 2 4" in rows["threshold", "x3", "", "2"]
    assert {("b", "'=1+1", "", ""), ("a", "z1", "'@z", "")} < set(rows)
    with pytest.raises(InputError, match="overwrite=True"):
        summary(make_fit(), csv=tmp_path / "s.csv")


def test_the_csv_fixes_the_same_items_in_another_model(make_fit, tmp_path):
    fit = make_fit()
    summary(fit, csv=tmp_path / "s.csv", logistic=True)
    model = Model(
        {"x": ["=1+1", "x?"], "y": ["y?", "x2"], "@z": "z?"},
        traits={"g": ["x", "y", "@z"]},
        fixed={"summary": tmp_path / "s.csv", "lambda": dict.fromkeys(["x", "y", "@z"], "summary")},
    )
    before = design_of(fit)
    after = model._bind({item: {} for item in before.items})
    assert (after.items, after.codes) == (before.items, before.codes)
    for field in ("a", "cuts", "c", "lam"):
        expected = getattr(draws_of(fit), field).mean(axis=(0, 1))
        np.testing.assert_allclose(getattr(after.blank(), field), expected, rtol=1e-12)


def test_logistic_parameters_trace_the_same_curve(make_fit):
    fit = make_fit()
    slope(fit, "x1", "x")[:] *= -2
    table = summary(fit, logistic=True).to_dataframe()
    theta = np.linspace(-4, 4, 81)
    for item, trait in [("x1", "x"), ("y1", "y")]:
        a, b = table.loc[f"a[{item}, {trait}]"], table.loc[f"b[{item}]"]
        logistic = special.expit(a["logistic"] * (theta - b["logistic"]))
        assert np.abs(logistic - special.ndtr(a["mean"] * theta - b["mean"])).max() < 0.01
        assert b["logistic_lower_95"] <= b["logistic"] <= b["logistic_upper_95"]
    assert table.loc["b[x2]", "logistic"] == pytest.approx(0.5**0.5, abs=0.01)
    assert table.loc["threshold[x3, 2]", "logistic"] == pytest.approx(2, abs=0.02)
    assert table.loc["c[x1]", "logistic"] == table.loc["c[x1]", "mean"]


def test_flags(make_fit):
    fit = make_fit()
    assert flags(fit) == {}
    slope(fit, "x1", "x")[:] *= -1
    slope(fit, "z1", "@z")[:] *= 0.1
    slope(fit, "z2", "@z")[:, ::3] *= -0.1
    slope(fit, "x2", "y")[:] -= 1
    assert flags(fit) == {"x1": "negative", "z1": "flat", "z2": "uncertain"}
    text = summary_text(fit, summary(fit))
    assert text.index("onverged") < text.index("Lambda") < text.index("x1    negative")


@pytest.mark.parametrize("draws", [0, 1, 20])
def test_an_unfinished_fit_has_a_summary(make_fit, draws):
    fit = make_fit(chains=1, draws=draws, finished=False)
    table = summary(fit, logistic=True)
    assert int(table["mean"].notnull().sum()) == (24 if draws else 3)
    assert summary_text(fit, table).startswith("Unfinished")


def test_truth_follows_a_threshold_when_a_category_is_empty(make_fit):
    model = Model({"x": ["q", "r", "s"]})
    truth = {"items": {"q": {"a": 0.5, "threshold": [-20, -1, 1]}}}
    cohort = Cohort(simulate(model, seed=0, truth=truth).attrs["url"])
    place = {"cohort_url": cohort.url, "cohort_fingerprint": cohort.fingerprint}
    fit = make_fit(model=model, observed=cohort.observed, **place)
    steps = ["a[q, x]", "threshold[q, 1]", "threshold[q, 2]"]
    assert summary(fit)["truth"].sel(label=steps).values.tolist() == [0.5, -1, 1]
    assert "Against the truth" in summary_text(fit, summary(fit))
    assert "truth" not in summary(make_fit())


def test_reliability_and_correlations_over_several_chunks(make_fit, make_scores):
    random, fit = np.random.default_rng(0), make_fit()
    mean = (random.normal(size=(CHUNK + 500, 4)) @ random.normal(size=(4, 4))).astype("f4")
    mean = mean[np.argsort(mean[:, 0])]
    sd = random.uniform(0.2, 0.6, mean.shape)
    url = make_scores(mean, sd, design_of(fit).traits, columns={"true_y": mean[:, 1] + 0.25})
    fit["scores"] = open_scores(url)["scores"].to_dataset()
    found = trait_summary(fit)
    variance = mean.var(axis=0, dtype=float)
    assert found["score_correlation"].values == pytest.approx(np.corrcoef(mean.T))
    assert found["reliability"].values == pytest.approx(variance / (variance + (sd**2).mean(0)))
    assert found["rmse"].values == pytest.approx([np.nan, 0.25, np.nan, np.nan], nan_ok=True)
    x, z = np.moveaxis(fit["posterior"]["lambda"].values, -1, 0)
    expected = [1, 0.5 * x.mean(), (x * z).mean(), x.mean()]
    assert found["implied_correlation"].sel(trait="x").values == pytest.approx(expected)


def test_a_table_never_rounds_a_failing_r_hat_to_the_standard(make_fit):
    fit = make_fit()
    table = summary(fit)
    table["r_hat"][0] = 1.0301
    assert " 1.031\n" in summary_text(fit, table)


def test_too_few_data_are_not_called_flat(make_fit):
    fit, random = make_fit(), np.random.default_rng(0)
    slope(fit, "z1", "@z")[:] = random.normal(1.46, 1.3, (4, 500))
    slope(fit, "z2", "@z")[:] = random.normal(0.05, 0.4, (4, 500))
    slope(fit, "z3", "@z")[:] = random.normal(0.05, 0.1, (4, 500))
    # Steep, but so hard that everyone guesses.
    fit["posterior/b"].values[..., 1] += 4
    expected = {"x1": "uncertain", "z1": "uncertain", "z2": "uncertain", "z3": "flat"}
    assert flags(fit) == expected
