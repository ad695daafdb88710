"""`dif`, on real exams and on answers made apart from the package's simulator."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hmirt_dask as hm
from benchmarks.dif import GUESSING, QUIET, Case, short_fit
from hmirt_dask._cli import main

pytestmark = pytest.mark.slow


def made(case, seed=1):
    data, model, planted = case.make(seed)
    return short_fit(data.drop(columns=["group", "weight"])[:2000], model), data, planted


def flagged(found):
    return found["flag"].values != ""


@pytest.fixture(scope="module")
def three_groups():
    return made(Case(9000, 20, shift=0.6, groups=3))


def real(test_data, name, items, by):
    folder = test_data / "survey" / name
    table = pd.read_csv(folder / "responses.csv")
    fit = short_fit(table, hm.Model({"theta": list(table.columns[1 : items + 1])}))
    found = hm.dif(fit, folder / "responses.csv", by=by, **QUIET).isel(group=0).to_dataframe()
    return found.join(pd.read_csv(folder / "dif.csv", index_col="item").drop(columns="mh_delta"))


def test_the_changed_items_of_a_maths_exam_are_flagged_and_its_anchors_are_not(test_data):
    found = real(test_data, "mathexam14w", 13, "group")
    changed = found.loc[["quad", "payflow", "planning"]]
    assert (changed["flag"] != "").all()
    assert (changed["shift"] > 1).all()
    anchors = found.loc[["deriv", "elasticity", "integral", "equations", "lagrange"]]
    assert (anchors["flag"] == "").all()


def test_shifts_in_verbal_aggression_agree_with_mirt(test_data):
    found = real(test_data, "verbal-aggression", 24, "male")
    clear = found[found["mirt_p"] < 0.05]
    assert len(clear) == 7
    assert (np.sign(clear["shift"]) == np.sign(clear["mirt_shift"])).all()
    assert (np.abs(found["shift"] - found["mirt_shift"]) < found["se"]).all()


def test_a_gap_in_ability_alone_flags_nothing_even_with_guessing():
    fit, data, _ = made(Case(20_000, 25, exam=GUESSING))
    found = hm.dif(fit, data, by="group", **QUIET)
    assert not flagged(found).any()
    assert 0.6 < (found["shift"] / found["se"]).std() < 1.5


def test_a_fifth_of_the_items_biased_one_way_are_found_in_the_one_group(three_groups):
    fit, data, planted = three_groups
    found = hm.dif(fit, data, by="group", **QUIET)
    truth = np.outer(planted, [False, True])
    assert found["group"].values.tolist() == ["1", "2"]
    assert (flagged(found) == truth).all()
    assert not found["anchor"].values[truth].any()
    assert (np.abs(found["shift"] - 0.6 * truth) < 4 * found["se"]).all()
    assert abs(found["shift"].values[~truth].mean()) < 0.03

    turned = hm.dif(fit, data, by="group", reference=2.0, **QUIET)
    assert np.allclose(turned["shift"].sel(group="0"), -found["shift"].sel(group="2"))


def test_graded_items_on_several_traits_with_holes():
    exam = {"traits": 3, "categories": [4, 2] * 15, "missing": 0.2}
    fit, data, planted = made(Case(8000, 30, shift=0.5, exam=exam))
    found = hm.dif(fit, data, by="group", **QUIET).isel(group=0)
    assert (flagged(found) == planted).all()
    assert found["shift"][planted].mean() == pytest.approx(0.5, abs=0.08)


def test_slopes_that_differ():
    fit, data, planted = made(Case(8000, 20, steeper=0.5))
    found = hm.dif(fit, data, by="group", **QUIET).isel(group=0)
    assert ["slope" in flag for flag in found["flag"].values] == planted.tolist()
    assert found["slope_ratio"][planted].mean() == pytest.approx(0.5, abs=0.07)


def test_a_small_shift_is_not_flagged_however_sure_and_passes_match_memory():
    fit, data, planted = made(Case(80_000, 15, shift=0.12))
    whole = hm.dif(fit, data, by="group", **QUIET).isel(group=0)
    assert (whole["shift"] / whole["se"])[planted].min() > 4
    assert not flagged(whole).any()

    # Four copies are more than the sample in memory holds. They halve the errors, and no more.
    copies = pd.concat([data] * 4, ignore_index=True)
    passed = hm.dif(fit, copies, by="group", threads=2, progress=False).isel(group=0)
    assert (np.abs(passed["shift"] - whole["shift"]) < 0.5 * passed["se"]).all()
    assert np.allclose(passed["se"], whole["se"] / 2, rtol=0.1)
    assert (passed["answered"] == 160_000).all()


def test_weights_choose_who_counts_and_widen_the_errors(three_groups):
    fit, data, _ = three_groups
    half = data.index < len(data) // 2
    alone = hm.dif(fit, data[half], by="group", **QUIET)
    for weight in (1000.0 * half, np.where(half, 1.0, 1e-6)):
        found = hm.dif(fit, data.assign(weight=weight), by="group", weight="weight", **QUIET)
        assert np.allclose(found["shift"], alone["shift"], atol=0.002)
        assert np.allclose(found["se"], alone["se"], rtol=0.01)

    uneven = data.assign(weight=np.where(half, 1.0, 9.0))
    wider = hm.dif(fit, uneven, by="group", weight="weight", **QUIET)["se"]
    kish = np.sqrt(uneven["weight"].pow(2).mean()) / uneven["weight"].mean()
    even = hm.dif(fit, data, by="group", **QUIET)["se"]
    assert (wider / even).median() == pytest.approx(kish, rel=0.05)


def test_the_command_leaves_unseen_items_empty_and_takes_odd_groups(three_groups, tmp_path):
    fit, data, _ = three_groups
    data = data.assign(group=data["group"].map({0: "a", 1: "=b", 2: None}))
    data.loc[data["group"] == "=b", "q01"] = np.nan
    data.loc[data["group"] == "a", "q02"] = np.nan
    data.loc[0, "group"], data.loc[3, "group"] = "lone", "silent"
    data.iloc[3, :20] = np.nan
    data.to_csv(table := tmp_path / "answers.csv", index=False)
    words = ["dif", fit.attrs["url"], table, "--by", "group", "--reference", "a", "--threads", 1]
    done = CliRunner().invoke(main, list(map(str, [*words, "--csv", tmp_path / "dif.csv"])))
    assert done.exit_code == 0, done.output
    assert "Flagged: 4 of" in done.stdout
    assert "Not compared" in done.stderr

    rows = pd.read_csv(tmp_path / "dif.csv")
    assert list(rows)[:5] == ["item", "group", "shift", "se", "flag"]
    assert set(rows["group"]) == {"'=b", "lone", "silent", "(missing)"}
    unseen = (rows["item"] == "q02") | (rows["group"] == "silent")
    unseen |= (rows["item"] == "q01") & (rows["group"] == "'=b")
    assert (rows["shift"].isna() == unseen).all()
    assert set(rows.dropna(subset="flag")["group"]) == {"(missing)"}
    assert rows[rows["group"] == "lone"]["se"].min() > 0.5


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        (None, {}, 'does not carry "group".*`data`'),
        ({"group": 1}, {}, 'only the value "1"'),
        ({"group": range(9000)}, {}, "more than 300 values"),
        ({}, {"reference": "7"}, 'nobody has "7"'),
        ({}, {"weight": "wieght"}, "wieght"),
        ({"weight": -1.0}, {"weight": "weight"}, "negative"),
        ({"weight": 0.0}, {"weight": "weight"}, "no value"),
    ],
)
def test_bad_input_is_refused_by_name(three_groups, changed, options, message):
    fit, data, _ = three_groups
    with pytest.raises(hm.InputError, match=message):
        hm.dif(fit, None if changed is None else data.assign(**changed), by="group", **options)


@pytest.mark.parametrize("taught", [0.0, 0.4])
def test_errors_allow_for_schools_that_taught_single_items(taught, caplog):
    """No item has DIF. Schools differ much in ability, which by itself changes no error."""
    rng = np.random.default_rng(1)
    school = np.arange(8000) // 40
    theta = rng.normal(0, 0.6, 200)[school] + rng.normal(0, 0.8, 8000)
    eta = theta[:, None] - np.linspace(-1, 1, 24) + rng.normal(0, taught, (200, 24))[school]
    data = pd.DataFrame((eta > rng.standard_normal(eta.shape)).astype(int)).add_prefix("q")
    fit = short_fit(data[::4], hm.Model({"theta": "q*"}))
    data = data.assign(school=school, region=school % 4, half=np.arange(8000) % 2)

    def errors(by, cluster):
        found = hm.dif(fit, data, by=by, cluster=cluster, **QUIET)
        return found[["se", "mh_se"]].mean().to_array().values, (found["shift"] / found["se"]).std()

    plain, plain_spread = errors("region", None)
    clustered, spread = errors("region", "school")
    assert 0.75 < spread < 1.25
    if not taught:
        np.testing.assert_allclose(clustered, plain, rtol=0.1)
        np.testing.assert_allclose(errors("region", "region")[0], plain)
        assert "single cluster" in caplog.text
        return
    assert plain_spread > 1.4
    assert (clustered > 1.4 * plain).all()
    # What a school taught cancels between groups that share it.
    np.testing.assert_allclose(errors("half", "school")[0], errors("half", None)[0], rtol=0.1)
