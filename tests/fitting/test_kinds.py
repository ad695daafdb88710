"""One tree with every kind of item, from a table to scores, checks and a bank."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import hmirt_dask as hm
from benchmarks.kinds import against_tam
from benchmarks.made_up_kinds import mixed_exam
from hmirt_dask import InputError, Model
from tests.curves import log_chances

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
ANSWERS, MODEL, TRUTH = mixed_exam(3000)


@pytest.fixture(scope="module")
def fit():
    return hm.fit(ANSWERS, MODEL, chains=2, warmup=200, draws=500, seed=1, **QUIET)


def summary(fit, **options):
    return hm.summary(fit, **options).to_dataframe()


def test_both_samplers_find_the_truth_and_agree(fit):
    marginal = hm.fit(ANSWERS, MODEL, sampler="marginal", chains=2, draws=300, seed=1, **QUIET)
    one, other = (summary(each).loc[TRUTH.index] for each in (fit, marginal))
    for found in one, other:
        z = (found["mean"] - TRUTH) / found["sd"]
        assert np.sqrt((z**2).mean()) < 1.4
        assert z.abs().max() < 4
    errors = one["sd"] * np.sqrt(1 / one["ess_bulk"] + 1 / other["ess_bulk"])
    assert ((one["mean"] - other["mean"]) / errors).abs().max() < 4.5
    for each in fit, marginal:
        slopes = each.posterior["a"].to_series().unstack()
        assert slopes.filter(regex="^x").T.nunique().max() == 1
        assert slopes.filter(regex="^y[0-3]").T.nunique().min() == 2


def test_the_logistic_columns_are_exact_and_give_step_difficulties(fit):
    rows = summary(fit, logistic=True)
    a = rows.loc["a[z5_credit, z]"]
    assert a["logistic"] == pytest.approx(a["mean"])
    steps = rows[(rows["item"] == "z5_credit") & (rows["parameter"] == "threshold")]
    np.testing.assert_allclose(steps["logistic"], steps["mean"] / a["mean"])
    assert set(steps["curve"]) == {"logit partial credit"}
    assert rows.loc["b[z0_two]", "curve"] == "logit"


def test_a_summary_fixes_only_the_curves_that_it_is_for(fit, tmp_path):
    rows = summary(fit, csv=(bank := tmp_path / "bank.csv"))

    def model(**keys):
        return Model({"x": "x*"}, fixed={"summary": bank}, **keys)

    for keys in {}, {"link": "logit"}, {"partial_credit": "*credit"}:
        with pytest.raises(InputError, match="was calibrated with"):
            model(**keys)
    again = model(link="logit", partial_credit="*credit")
    found = summary(hm.fit(ANSWERS[:50], again, chains=1, warmup=5, draws=5, seed=1, **QUIET))
    found = found[found["fixed"]]
    assert len(found) == 19
    np.testing.assert_allclose(found["mean"], rows.loc[found.index, "mean"], rtol=1e-6)


def test_a_banks_scores_are_those_of_its_printed_curves(tmp_path):
    (bank := tmp_path / "bank.csv").write_text(
        "item,a,b,c,b1,b2,b3\nx0_two,0.8,-0.4,,,,\nx1_guess,1.4,0.5,0.2,,,\n"
        "x2_credit,0.6,,,0.7,-0.8,0.2\nx4_graded,1.1,,,-1,0,0.9\n"
    )
    sheets = ANSWERS[["x0_two", "x1_guess", "x2_credit", "x4_graded"]].dropna()[:200].astype(int)
    model = Model({"x": "x*"}, link="logit", partial_credit="x2*", fixed={"bank": bank, "D": 1.7})
    found = hm.fit(sheets[:5], model, chains=1, warmup=5, draws=5, seed=1, **QUIET)
    theta = np.linspace(-7, 7, 561)[:, None]
    right = [expit(1.36 * (theta + 0.4)), 0.2 + 0.8 * expit(2.38 * (theta - 0.5))]
    chances = [np.c_[1 - p, p] for p in right]
    chances.append(softmax(np.c_[0 * theta, np.cumsum(1.02 * (theta - [0.7, -0.8, 0.2]), 1)], 1))
    chances.append(-np.diff(expit(1.87 * (theta - [-1, 0, 0.9])), prepend=1, append=0))
    density = np.exp(-(theta**2) / 2)
    for p, item in zip(chances, sheets, strict=True):
        density = density * p[:, sheets[item]]
    hm.export(hm.score(sheets, fit=found, **QUIET), out=tmp_path / "scores.csv", progress=False)
    scores = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(
        scores["x_mean"], (theta * density).sum(0) / density.sum(0), atol=3e-3
    )


def test_the_checks_pass_a_right_model(fit):
    items = hm.item_fit(fit, **QUIET)
    assert (items["flag"] == "").all()
    assert float(items["p_value"].min()) > 1e-3
    assert (hm.trait_fit(fit, progress=False)["flag"] == "").all()
    assert float(hm.person_fit(fit, **QUIET)["flagged"].mean()) < 0.015


def test_an_item_with_a_slope_of_its_own_misfits_a_rasch_model():
    random = np.random.default_rng(0)
    slopes = np.r_[0.4, [1.3] * 14]
    theta = random.normal(size=(3000, 1))
    answers = random.random((3000, 15)) < expit(
        slopes * theta - np.linspace(0, 1.5, 15) * (-1) ** np.arange(15)
    )
    model = Model({"x": "*"}, link="logit", equal_slopes=True)
    found = hm.fit(answers.astype(int), model, chains=2, warmup=100, draws=150, seed=1, **QUIET)
    assert (hm.item_fit(found, **QUIET)["flag"] != "").values.tolist() == [True] + [False] * 14


def test_dif_measures_a_shift_in_every_kind(fit):
    shifts = {"x2_credit": 0.6, "y4_graded": -0.6, "z0_two": 0.6}
    slopes = TRUTH[TRUTH.index.str.startswith("a[")]
    moved = {item: d * slopes.filter(like=item).item() for item, d in shifts.items()}
    focal = mixed_exam(3000, harder=moved, people=1)[0]
    data = pd.concat([ANSWERS.assign(group="a"), focal.assign(group="b")], ignore_index=True)
    found = hm.dif(fit, data, by="group", **QUIET).sel(group="b").to_dataframe()
    assert set(found.index[found["flag"] != ""]) == set(shifts)
    z = (found["shift"] - pd.Series(shifts).reindex(found.index, fill_value=0)) / found["se"]
    assert z.abs().max() < 3.5


def test_rasch_anchors_give_their_slope_and_free_the_population():
    random = np.random.default_rng(0)
    b = np.linspace(-1.5, 2, 12)
    answers = random.random((2000, 12)) < expit(random.normal(0.5, 1.4, (2000, 1)) - b)
    anchors = {
        f"q{k}": {"discrimination": 1, "difficulty": b[k], "codes": [0, 1]} for k in (1, 5, 9)
    }
    model = Model({"x": "q*"}, link="logit", equal_slopes=True, fixed={"D": 1, "items": anchors})
    data = pd.DataFrame(answers.astype(int)).add_prefix("q")
    for sampler, warmup in ("fast", 150), ("marginal", None):
        found = hm.fit(
            data, model, sampler=sampler, chains=2, warmup=warmup, draws=200, seed=1, **QUIET
        )
        rows = summary(found, logistic=True)
        assert (rows.loc[rows["parameter"] == "a", ["mean", "fixed"]] == 1).all(axis=None)
        free = rows[~rows["fixed"]].set_index("parameter")
        wanted = np.r_[np.delete(b, [1, 5, 9]), 0.5, 1.4]
        assert list(free.index[-2:]) == ["group_mean", "group_sd"]
        assert np.abs((free["mean"] - wanted) / free["sd"]).max() < 3.5
        np.testing.assert_allclose(free.loc["b", "logistic"], free.loc["b", "mean"])


@pytest.mark.parametrize(
    "keys", [{"link": "logit"}, {"partial_credit": True}, {"equal_slopes": True}]
)
def test_the_paper_sampler_refuses_by_name(keys, tmp_path):
    with pytest.raises(
        InputError, match=f"paper sampler cannot fit a model with {next(iter(keys))}"
    ):
        hm.fit(ANSWERS[:50], Model({"x": "x*"}, **keys), sampler="paper", out=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_simulator_follows_each_curve(link):
    items = {
        "p": {"a": 1.2, "threshold": [0.8, -0.5]},
        "g": {"a": 0.9, "threshold": [-1, 0.5]},
        "d": {"a": 1.5, "b": 0.3, "c": 0.2},
    }
    model = Model({"x": list(items)}, link=link, partial_credit="p")
    cohort = hm.simulate(model, truth={"items": items}, subjects=20_000, seed=1, progress=False)
    theta = cohort["true_x"].values
    unit = 1.702 if link == "logit" else 1.0
    for name, item in items.items():
        cuts = np.array(item.get("threshold", [item.get("b")])) / unit
        curve = "partial" if name == "p" else link
        p = np.exp(log_chances(curve, item["a"] / unit * theta, cuts, item.get("c", 0.0)))
        gaps = np.eye(len(cuts) + 1)[cohort["responses"].sel(item=name).values.astype(int)] - p
        for weight in 1, theta[:, None]:
            assert np.abs((weight * gaps).mean(0) / (weight * gaps).std(0)).max() * 20_000**0.5 < 4


def test_simulated_equal_slopes_are_equal():
    model = Model({"x": "q*"}, equal_slopes="q[0-2]")
    cohort = hm.simulate(model, items={f"q{k}": 2 for k in range(5)}, seed=1, progress=False)
    found = summary(hm.fit(cohort, chains=1, warmup=5, draws=5, seed=1, **QUIET))
    assert found.loc[found["parameter"] == "a", "truth"].nunique() == 3


def test_timss_items_agree_with_tams(test_data):
    found = against_tam(test_data / "survey" / "timss2011-aut", chains=2, warmup=150, draws=200)
    for rows in found.values():
        z = (rows["mean"] - rows["tam"]) / rows["sd"]
        assert len(z) == 174
        assert np.sqrt((z**2).mean()) < 0.6
        assert z.abs().max() < 2
