"""`estimate` against made-up truths, against estimating again, and against TAM on TIMSS."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.linalg import hadamard

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.estimates import QUIET, against, fitted, grouped
from hmirt_dask._cli import main

pytestmark = pytest.mark.slow


SHORT = {"chains": 2, "warmup": 50, "draws": 50, "seed": 1}


def rows(fit, data=None, **options):
    found = hm.estimate(fit, data, **QUIET | options).to_dataframe()
    return found.set_index(["trait", "group", "statistic"]).sort_index()


@pytest.fixture(scope="module")
def fit():
    return fitted(made_up.exam(20_000, 10, seed=1), **SHORT)


@pytest.fixture(scope="module")
def survey():
    """Two groups that share 12 zones of two schools each."""
    data, _ = grouped(2, 600, seed=0, schools=24, between=0.2, items=10)
    school, weight = data["school"] // 2, np.random.default_rng(0).uniform(10, 30, len(data))
    return data.assign(school=school, zone=school // 2, half=school % 2, w=weight)


def test_the_gap_between_girls_and_boys_in_timss_is_tams(test_data, tmp_path):
    folder, out = test_data / "survey/timss2011-aut", tmp_path / "gap.csv"
    table, model = str(folder / "responses.csv"), hm.Model({"math": "M0*"})
    fit = hm.fit(table, model, sampler="marginal", **SHORT, **QUIET)
    options = f"--by female --weight weight --jackknife jkzone jkrep --threads 1 --csv {out}"
    done = CliRunner().invoke(main, ["estimate", fit.attrs["url"], table, *options.split()])
    assert done.exit_code == 0, done.output
    assert "a jackknife of 75 zones" in done.stdout
    assert re.search(r"0\.1\d\d \(0\.04\d\)", done.stdout)
    assert out.read_text().startswith("trait,group,statistic,estimate,se,subjects\nmath,,mean,")
    found = pd.read_csv(out, dtype={"group": str}, keep_default_na=False)
    found = found.set_index(["group", "statistic"])[["estimate", "se"]]
    found /= found["estimate"]["", "sd"]
    tam = pd.read_csv(folder / "tam_groups.csv", index_col="quantity")["estimate"]
    official = pd.read_csv(folder / "official_pv_estimates.csv", index_col=[0, 1]).loc["math"]
    gap, se = found.loc["1", "difference"]
    assert gap == pytest.approx(tam["difference_over_total_sd"], abs=0.01)
    errors = official["se"] / official["estimate"]["sd"]
    assert se == pytest.approx(errors["female_minus_male"], rel=0.15)
    assert found["se"]["", "mean"] == pytest.approx(errors["mean"], rel=0.15)


@pytest.mark.parametrize(("size", "schools"), [(20, 1), (150, 30)])
def test_gaps_are_unshrunk_and_intervals_cover(fit, size, schools):
    """The test's reliability is about 0.75, by which the scores' gaps would be shrunk."""
    clustered = {"schools": schools, "between": 0.3} if schools > 1 else {}
    data, truth = grouped(600, size, seed=0, items=10, **clustered)
    options = {"cluster": "school"} if clustered else {}
    found = against(hm.estimate(fit, data, by="group", cut=1, **options, **QUIET), truth)
    assert found["slope"]["mean"] == pytest.approx(1, abs=0.06)
    assert found["covered"].between(0.84, 0.95).all(), found


def test_passes_from_a_sample_end_where_groups_that_are_whole_in_memory_do(fit):
    """Five of the groups are few enough for the sample to hold them, and all twenty are not."""
    data, _ = grouped(20, 12_000, seed=0, items=10)
    whole = rows(fit, data[data["group"] < 5], by="group", cut=1).drop("", level="group")
    found = rows(fit, data, by="group", cut=1, threads=2).loc[whole.index]
    assert ((found["estimate"] - whole["estimate"]) / whole["se"]).abs().max() < 0.15
    assert np.log(found["se"] / whole["se"]).abs().quantile(0.95) < 0.1
    assert (found["subjects"] == whole["subjects"]).all()


def test_the_jackknifes_errors_are_those_of_estimating_again(fit, survey):
    options = {"by": "group", "cut": 0, "weight": "w"}
    found = rows(fit, survey, jackknife=("zone", "half"), **options)
    sign = (survey[["zone"]].to_numpy() == np.arange(12)) * (2 * survey[["half"]].to_numpy() - 1)
    each = pd.DataFrame(survey[["w"]].to_numpy() * (1 + sign)).add_prefix("w")
    again = [rows(fit, survey.assign(w=each[name]), **options)["estimate"] for name in each]
    variance = sum((one - found["estimate"]) ** 2 for one in again)
    assert np.abs(np.log(found["se"] / np.sqrt(variance))).median() < 0.08
    means = found.index.get_level_values("statistic").isin(["mean", "difference"])
    assert np.allclose(found["se"][means], np.sqrt(variance)[means], rtol=0.08)
    pd.testing.assert_frame_equal(rows(fit, survey.join(each), replicates="w*", **options), found)


@pytest.mark.parametrize("fay", [0.5, None])
def test_balanced_half_samples_agree_with_the_jackknife(fit, survey, fay):
    sign = hadamard(16)[survey["zone"] + 1] * (2 * survey[["half"]].to_numpy() - 1)
    each = pd.DataFrame(survey[["w"]].to_numpy() * (1 + 0.5 * sign)).add_prefix("rep")
    found = rows(fit, survey.join(each), by="group", weight="w", replicates="rep*", fay=fay)
    jackknife = rows(fit, survey, by="group", weight="w", jackknife=("zone", "half"))
    assert np.allclose(found, jackknife, rtol=1e-4)


def test_a_group_in_one_cluster_gets_the_errors_of_independent_subjects(fit, survey, caplog):
    found = rows(fit, survey, by="school", cluster="school")
    assert "almost wholly in one cluster" in caplog.text
    alone = rows(fit, survey, by="school")
    assert np.allclose(found.drop("", level="group"), alone.drop("", level="group"), rtol=0.01)


def test_weights_count_as_copies_and_everyone_is_the_same_under_any_groups(fit, survey):
    copies = np.arange(len(survey)) % 3
    weighted = rows(fit, survey.assign(w=1e6 * copies), by="group", weight="w")
    copied = survey.loc[survey.index.repeat(copies)].reset_index(drop=True)
    assert np.allclose(weighted["estimate"], rows(fit, copied, by="group")["estimate"], atol=0.003)
    assert weighted["subjects"]["theta", "", "mean"] == 800
    alone = rows(fit, survey.assign(w=copies), weight="w")
    assert np.allclose(alone, weighted.loc[alone.index], atol=1e-4)


def test_a_scale_moves_the_estimates_and_the_cuts(fit, survey):
    plain = rows(fit, survey, by="group", cut=0.5, reference=1).loc["theta", "0"]
    found = rows(fit, survey, by="group", cut=550, reference=1, scale="500/100").loc["theta", "0"]
    assert list(found.index[:4]) == ["above_550", "difference", "mean", "p10"]
    origin, unit = [0, 0, *[500] * 6, 0], [1, *[100] * 8]
    assert np.allclose(found["estimate"], origin + unit * plain["estimate"])
    assert np.allclose(found["se"], unit * plain["se"])


def test_percentiles_follow_a_skewed_population_on_a_long_test():
    exam = made_up.exam(4000, 60, seed=2, population="skewed", categories=3)
    found = rows(fitted(exam, **SHORT)).loc["theta", ""]["estimate"]
    standard = (found[["p10", "p50", "p90"]] - found["mean"]) / found["sd"]
    theta = (exam.theta - exam.theta.mean()) / exam.theta.std()
    assert standard["p50"] < -0.06
    assert np.allclose(standard, np.quantile(theta, [0.1, 0.5, 0.9]), atol=0.1)


def test_a_small_fits_items_add_error_to_another_cohort_but_not_to_its_own():
    small = fitted(made_up.exam(400, 10, seed=1), **SHORT | {"draws": 200})
    later = made_up.exam(10_000, 10, seed=1).table()
    # The origin of 400 subjects is known to 1 / √(400 × reliability), and so is their own mean.
    for data in None, later:
        assert rows(small, data)["se"]["theta", "", "mean"] == pytest.approx(0.056, rel=0.2)


def test_groups_with_nothing_to_measure_are_named(fit, survey, caplog):
    data = survey.assign(w=survey["zone"].clip(upper=1))
    data.loc[data["zone"] == 3, "q0":"q9"] = 0
    found = rows(fit, data, by="zone", weight="w", reference=0)
    assert "coded as wrong answers: 3." in caplog.text
    assert 'Nobody in "0" counts' in caplog.text
    assert found["estimate"].xs("difference", level="statistic").isna().all()
    assert rows(fit, survey[:1])["se"]["theta", "", "mean"] > 0.8


def test_upper_traits_and_groups_that_skip_a_trait():
    exam = made_up.exam(6000, 24, seed=3, traits=3, categories=3)
    group = np.array(["a", "b", None])[np.arange(6000) % 3]
    theta = exam.theta + 0.8 * (group == "b")[:, None] * np.r_[exam.lam, 1]
    data = exam.answered_again(4, theta=theta).table().assign(group=group)
    data.loc[pd.isna(group), exam.items[:8]] = np.nan
    found = rows(fitted(exam, **SHORT), data, by="group")
    for t, trait in enumerate(exam.traits):
        gap, se, _ = found.loc[trait, "b", "difference"]
        assert abs(gap - theta[group == "b", t].mean() + theta[group == "a", t].mean()) < 2 * se
    skipped = found.loc["t0", "(missing)"]
    assert skipped[["estimate", "se"]].isna().all(axis=None)
    assert (skipped["subjects"] == 0).all()
    assert found["subjects"]["t0", "", "mean"] == 4000
    assert abs(found["estimate"]["general", "(missing)", "difference"]) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "group", "data": None}, "Give the table itself as `data`"),
        ({"by": "grup"}, "grup"),
        ({"by": "group", "reference": 7}, 'nobody has "7"'),
        ({"reference": 1}, "Give `by` too"),
        ({"weight": "signed"}, "is negative"),
        ({"weight": "zero"}, "has only 0"),
        ({"jackknife": ("half", "zone")}, "must have two values"),
        ({"jackknife": "zone"}, "two columns"),
        ({"cluster": "holes"}, "the cell is empty"),
        ({"cluster": "zero"}, "has the same"),
        ({"cluster": "school", "jackknife": ("zone", "half")}, "only one of"),
        ({"replicates": "r?"}, "Give `weight` too"),
        ({"replicates": "r?", "weight": "w"}, "whole replicate weight"),
        ({"replicates": "w*", "weight": "w"}, "two or more columns"),
        ({"fay": 0.5}, "Give `replicates` too"),
        ({"scale": "500"}, "such as 500/100"),
    ],
)
def test_mistakes_are_named(fit, survey, options, message):
    half = survey["half"]
    data = survey.assign(signed=half - 0.5, zero=0, holes=half.where(half > 0), r1=half, r2=half)
    with pytest.raises(hm.InputError, match=message):
        hm.estimate(fit, **{"data": data} | options, **QUIET)
