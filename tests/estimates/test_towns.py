"""A secretariat's tables: crossed groups, withholding, curved scales, and results by skill."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.estimates import QUIET, fitted, grouped, skill_errors
from hmirt_dask._cli import main
from hmirt_dask._results.scales import reporting_scales

pytestmark = pytest.mark.slow

SHORT = {"chains": 2, "warmup": 20, "draws": 50, "seed": 1}
HALVES = {"q[0-4]": "first", "q[5-9]": "second"}


def in_points(normal, scale):
    """The statistics on a `scale` of groups that are normal in θ."""
    z = norm.ppf(np.arange(0.5, 4000) / 4000)
    points = scale(normal[["mean"]].values + normal[["sd"]].values * z)
    statistics = {
        "mean": points.mean(axis=1),
        "sd": points.std(axis=1),
        "p10": np.quantile(points, 0.1, axis=1),
        "above_600": (points > 600).mean(axis=1),
    }
    return pd.DataFrame(statistics)


def rows(verb, fit, data, **options):
    labels = {"items": HALVES} if verb is hm.skills else {}
    return verb(fit, data, **QUIET | labels | options).to_dataframe()


@pytest.fixture(scope="module")
def fit():
    return fitted(made_up.exam(5000, 10, seed=1), **SHORT)


@pytest.fixture(scope="module")
def towns():
    """With towns of 1, 4, 20, 175 and 200."""
    data, _ = grouped(1, 400, seed=0, items=10)
    town = np.repeat(["Abaré", "Bela", "Cruz", "Dores", "Eral"], [1, 4, 20, 175, 200])
    return data.assign(town=town, year=np.tile([9, 10], 200))


def test_crossed_columns_are_one_column_of_their_pairs(fit, towns, tmp_path):
    towns.to_csv(table := tmp_path / "towns.csv", index=False)
    options = f"--by town --by year --reference Eral --reference 10 --csv {tmp_path}/out.csv"
    done = CliRunner().invoke(main, ["estimate", fit.attrs["url"], str(table), *options.split()])
    assert done.exit_code == 0, done.output
    found = pd.read_csv(tmp_path / "out.csv", dtype={"by_year": str}).fillna({"group": ""})
    assert list(found.columns[-3:]) == ["subjects", "by_town", "by_year"]
    assert list(found["group"].unique()[:4]) == ["", "Abaré / 9", "Bela / 9", "Bela / 10"]
    assert (found["by_town"] + " / " + found["by_year"]).fillna("").equals(found["group"])
    pairs = towns.assign(pair=towns["town"] + " / " + towns["year"].astype(str))
    joined = rows(hm.estimate, fit, pairs, by="pair", reference="Eral / 10")
    both = found.merge(joined, on=["group", "statistic"], validate="1:1")
    assert len(both) == len(found) == len(joined)
    assert np.allclose(both[["estimate_x", "se_x"]], both[["estimate_y", "se_y"]], atol=1e-4)


def test_the_default_reference_is_the_first_group_unless_that_is_tiny(fit, towns):
    def reference(data, **options):
        return hm.estimate(fit, data, by="town", **QUIET | options).attrs["reference"]

    assert reference(towns) == "Eral"
    assert reference(towns[5:]) == "Cruz"
    assert reference(towns[5:], least=21) == "Eral"
    assert reference(towns[1:10]) == "Bela"


@pytest.mark.parametrize("verb", [hm.estimate, hm.skills])
def test_withheld_groups_have_no_rows_and_the_others_stay(verb, fit, towns):
    found = rows(verb, fit, towns, by="town", least=21)
    every = rows(verb, fit, towns, by="town")
    kept = every[every["group"].isin(["", "Dores", "Eral"])]
    assert found.to_dict("list") == kept.to_dict("list")


@pytest.mark.parametrize("verb", [hm.estimate, hm.skills])
def test_too_few_withheld_subjects_leave_no_trace(verb, fit, towns, caplog):
    """Everyone less the published towns would be these five, so no figure may depend on them."""
    changed = towns.copy()
    changed.loc[:4, "q0":"q9"] = 0
    found = [rows(verb, fit, data, by="town", least=10) for data in (towns, changed)]
    pd.testing.assert_frame_equal(*found, check_exact=True)
    assert found[0]["subjects"][0] == 395
    assert "Bela" not in caplog.text


def test_a_group_that_is_small_on_one_measure_takes_the_next_with_it(fit, towns):
    data = towns[5:].copy()
    data.loc[:21, "q0":"q4"] = np.nan
    found = hm.skills(fit, data, items=HALVES, by="town", least=10, **QUIET)
    groups = found.to_dataframe().groupby("skill")["group"].agg(list)
    assert groups.to_dict() == {"first": ["", "Eral"], "second": ["", "Cruz", "Dores", "Eral"]}
    assert (found.attrs["withheld"], found.attrs["wholly_withheld"]) == (2, 0)
    data.loc[:21, "q5":"q9"] = np.nan
    found = rows(hm.estimate, fit, data, by="town", least=10, reference="Dores")
    assert list(found["group"].unique()) == ["", "Dores"]


def test_the_command_shows_no_withheld_group(fit, towns, tmp_path):
    towns.to_csv(table := tmp_path / "towns.csv", index=False)
    (items := tmp_path / "items.csv").write_text("item;área;step\nq1;ler;a\nq2;ler;b\nq3;;b\n")
    for verb, more in ("estimate", []), ("skills", ["--items", str(items), "--label", "área"]):
        options = f"--by town --least 10 --csv {tmp_path / verb}.csv".split()
        done = CliRunner().invoke(main, [verb, fit.attrs["url"], str(table), *options, *more])
        assert "withholds 2 groups wholly and 0 in part" in done.stdout, done.output
        for text in done.output, (tmp_path / f"{verb}.csv").read_text():
            assert "Cruz" in text
            assert "Abaré" not in text
            assert "Bela" not in text
    assert pd.read_csv(tmp_path / "skills.csv")[["skill", "items"]].values[0].tolist() == ["ler", 2]


def test_groups_on_a_curved_scale_have_the_statistics_of_their_points():
    """The scale is as curved as INEP's for mathematics."""
    exam = made_up.exam(3000, 30, seed=1)
    table = exam.table().assign(official_MT=300 + 200 * np.exp(0.4 * exam.theta[:, 0]))
    model = hm.Model({"MT": "q*"})
    fit = hm.fit(table, model, carry="official_MT", sampler="marginal", **SHORT, **QUIET)
    (link,) = reporting_scales(fit, "enem")
    data, truth = grouped(150, 100, seed=0, items=30)
    plain, found = (
        rows(hm.estimate, fit, data, by="group", scale=scale, cut=[600, 2000])
        .query("group != ''")
        .astype({"group": int})
        .pivot(index="group", columns="statistic")
        for scale in (None, "enem")
    )
    same_answers = in_points(plain["estimate"], link)
    points, se = (found[name][same_answers.columns] for name in ("estimate", "se"))
    assert ((points - same_answers) / se).median().abs().max() < 0.15
    assert ((points - in_points(truth, link)) / se).std().between(0.8, 1.25).all()
    assert found["estimate", "above_2000"].max() < 1e-6


@pytest.mark.parametrize("copies", [1, 3])
def test_skills_show_what_was_taught_and_not_who_is_able(fit, copies):
    z, ability, taught = skill_errors(fit, 300, 60, copies=copies, seed=0, items=10)
    assert 0.85 < z.std(axis=None) < 1.15
    assert z.corrwith(ability).abs().max() < 0.2
    assert (taught > 0).mean() > 0.95


def test_skills_count_points_and_weights(fit, towns):
    copies = np.arange(len(towns)) % 3
    found = rows(hm.skills, fit, towns.assign(w=copies), by="year", weight="w")
    copied = towns.loc[towns.index.repeat(copies)].reset_index(drop=True)
    shares = copied.groupby("year")[["q0", "q1", "q2", "q3", "q4"]].mean().mean(axis=1)
    assert np.allclose(found.query("skill == 'first'")["observed"][1:], shares)
    again = rows(hm.skills, fit, copied, by="year")
    assert np.allclose(found["expected"], again["expected"], atol=1e-3)


def test_enems_skills_come_with_the_cohort_or_from_the_item_file(test_data):
    items = test_data / "enem/2023/ITENS_PROVA_2023.csv"
    cohort = hm.import_enem(items.parent, booklets="main", progress=False)
    ours = cohort["item"].values[cohort["skill"].notnull().values][-20:].tolist()
    fit = hm.fit(cohort, hm.Model({"t": ours}), sampler="marginal", **SHORT, **QUIET)
    found = hm.skills(fit, **QUIET).to_dataframe()
    pd.testing.assert_frame_equal(hm.skills(fit, items=items, **QUIET).to_dataframe(), found)
    file = pd.read_csv(items, sep=";", encoding="latin-1", dtype=str).drop_duplicates("CO_ITEM")
    file = file[file["CO_ITEM"].isin(ours)]
    counts = (file["SG_AREA"] + " H" + file["CO_HABILIDADE"]).value_counts()
    assert found.set_index("skill")["items"].to_dict() == counts.to_dict()


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        (hm.estimate, {"by": "town", "least": 10, "reference": "Bela"}, "is withheld"),
        (hm.estimate, {"least": 401}, "withholds everyone"),
        (hm.estimate, {"least": 2.5}, "whole number"),
        (hm.estimate, {"by": ["town", "town"]}, "twice"),
        (hm.estimate, {"by": ["left", "right"]}, 'both be called "a / b / c"'),
        (hm.estimate, {"scale": "enem"}, "cannot be linked"),
        (hm.skills, {"items": None}, "has no skills"),
        (hm.skills, {"items": {"z*": "a"}}, "labels no item"),
        (hm.skills, {"items": pd.DataFrame({"item": ["q1"], "a": 1, "b": 2})}, "Name one"),
        (hm.skills, {"items": pd.DataFrame({"a": ["q1"], "b": 2})}, 'headed "item"'),
    ],
)
def test_mistakes_are_named(verb, options, message, fit, towns):
    data = towns.assign(left=np.tile(["a", "a / b"], 200), right=np.tile(["b / c", "c"], 200))
    with pytest.raises(hm.InputError, match=message):
        rows(verb, fit, data, **options)
