"""Planted misfit is flagged, and true models seldom are."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, softmax
from scipy.stats import kstest, norm

from benchmarks import made_up
from hmirt_dask import InputError, Model, fit, item_fit, person_fit, simulate, structure
from hmirt_dask._store.cohort import CHUNK, Cohort
from tests.checks.test_banks import true_fit as fit_of
from tests.scoring.fits import MODEL, simulated, table_of, true_fit

pytestmark = pytest.mark.slow


QUIET = {"progress": False, "threads": 1}


@pytest.fixture(scope="module")
def large():
    return simulated(CHUNK + 7000, missing=0.1)


@pytest.fixture(scope="module")
def small():
    return simulated(2000)


def test_true_items_follow_their_curves_in_every_bin(large):
    table = item_fit(true_fit(large), **QUIET)
    assert not (table["flag"] != "").any()
    assert table["rmsd"].max() < 0.01
    assert kstest(table["p_value"], "uniform").pvalue > 0.001
    np.testing.assert_array_equal(table["answered"], large["responses"].count("subject"))
    full = table["count"] > 1000
    assert abs(table["observed"] - table["expected"]).where(full).max() < 0.02
    for item in ("x0", "x1", "z5"):  # graded, on two traits, with guessing
        row = table.sel(item=item)
        curve = np.interp(row["bin_theta"], row["theta"], row["curve"])
        np.testing.assert_allclose(row["expected"][1:-1], curve[1:-1], atol=0.015)


def test_planted_items_are_flagged_and_stand_out(small, tmp_path):
    answers = table_of(small)
    random = np.random.default_rng(0)
    x = small["true_x"].values
    y = small["true_y"].values
    answers["x5"] = np.where(x > 1, 0, answers["x5"])
    answers["y5"] = np.where(random.random(2000) < 0.3, 1, answers["y5"])
    answers["y0"] = np.where(y < -0.8, 3 - answers["y0"], answers["y0"])
    table = item_fit(true_fit(small), answers, csv=tmp_path / "items.csv", **QUIET)
    written = pd.read_csv(tmp_path / "items.csv", index_col="item")
    worst = written.nlargest(3, "rmsd")
    assert worst["flag"].to_dict() == dict.fromkeys(["x5", "y0", "y5"], "misfit")
    assert written["flag"].drop(worst.index).isna().all()
    np.testing.assert_allclose(written["rmsd"], table["rmsd"])
    with pytest.raises(InputError, match="exists"):
        item_fit(true_fit(small), csv=tmp_path / "items.csv", **QUIET)


def test_a_fit_cannot_hide_the_misfit_of_its_own_items(small):
    answers = table_of(small)
    answers["x5"] = np.where(small["true_x"] > 1, 0, answers["x5"])
    fitted = fit(answers, MODEL, chains=1, warmup=150, draws=150, seed=1, **QUIET)
    flags = item_fit(fitted, **QUIET)["flag"].to_series()
    assert flags.index[flags.str.contains("misfit")].tolist() == ["x5"]


def test_a_slight_misfit_in_a_large_cohort_is_seen_but_not_flagged(large):
    b = np.array(Cohort(large.attrs["url"]).about["truth"]["parameters"]["b"])
    b[3] += 0.09
    row = item_fit(true_fit(large, b=b), **QUIET).sel(item="x4")
    assert row["p_value"] < 0.01
    assert 0.01 < row["rmsd"] < 0.03
    assert row["flag"] == ""


def test_slopes_are_flagged_and_information_is_fisher_s():
    truth = {"q1": {"a": -1.0, "b": 0.0}, "q2": {"a": 0.05, "b": 0.0}}
    truth["q3"] = {"a": 1.5, "b": 0.6, "c": 0.2}
    truth |= {f"q{k}": {"a": 1.0, "b": 0.0} for k in (4, 5)}
    model = Model({"t": list(truth)}, guessing="q3")
    data = simulate(model, truth={"items": truth}, subjects=300, seed=0, progress=False)
    table = item_fit(true_fit(data), table_of(data).assign(q3=np.nan), **QUIET)
    assert table["flag"].values.tolist() == ["negative", "flat", "", "", ""]
    assert np.isnan(table["p_value"][2])
    eta = 1.5 * table["theta"].values - 0.6
    p = 0.2 + 0.8 * ndtr(eta)
    slope = 1.5 * 0.8 * np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(table["curve"][2], p)
    np.testing.assert_allclose(table["information"][2], slope**2 / (p * (1 - p)), rtol=1e-6)
    np.testing.assert_allclose(table["test_information"][0], table["information"].sum("item"))


def test_true_subjects_are_seldom_flagged(large):
    table = person_fit(true_fit(large), **QUIET)
    assert 0.002 < table["flagged"].mean() <= 0.01
    assert 0.85 < table["lz"].std() < 1.1
    assert table["subject"][-1].values == large["subject"][-1].values


def test_lz_is_snijders_s_at_the_posterior_mean():
    exam = made_up.exam(300, 25, seed=2, guessing=0.2)

    def curve(theta):
        eta = np.outer(theta, exam.a) - exam.cuts[:, 0]
        return exam.c + (1 - exam.c) * ndtr(eta), (1 - exam.c) * exam.a * norm.pdf(eta)

    right = exam.responses
    nodes = np.linspace(-4.5, 4.5, 181)
    p = curve(nodes)[0].clip(max=1 - 1e-15)
    posterior = softmax(right @ np.log(p.T) + (1 - right) @ np.log1p(-p.T) - nodes**2 / 2, axis=1)
    p, derivative = curve(posterior @ nodes)
    w = np.log(p / (1 - p))
    r = derivative / (p * (1 - p))
    c = (derivative * w).sum(axis=1) / (derivative * r).sum(axis=1)
    r0 = -((right - p) * r).sum(axis=1)
    variance = (np.square(w - c[:, None] * r) * p * (1 - p)).sum(axis=1)
    wanted = (((right - p) * w).sum(axis=1) + c * r0) / np.sqrt(variance)
    np.testing.assert_allclose(person_fit(fit_of(exam), **QUIET)["lz"], wanted, atol=0.03)


@pytest.mark.parametrize(
    ("items", "shape"),
    [
        (45, {}),
        (45, {"guessing": 0.2}),
        (20, {"categories": 4}),
        (90, {"traits": 3}),
        (400, {"missing": 0.9}),
    ],
)
def test_lz_is_calibrated_along_the_scale(items, shape):
    exam = made_up.exam(20_000, items, seed=7, **shape)
    table = person_fit(fit_of(exam), **QUIET)[["lz", "flagged"]].to_dataframe()
    bands = table.groupby(np.digitize(exam.theta[:, -1], [-1.5, -0.5, 0.5, 1.5]))
    assert bands["lz"].mean().abs().max() < 0.2
    assert bands["lz"].std().between(0.7, 1.1).all()
    assert bands["flagged"].mean().between(0.001, 0.02).all()


def test_planted_subjects_are_flagged(small, tmp_path):
    answers = table_of(small).rename(index={"1": "=1+1"})
    answers.iloc[:100] = np.random.default_rng(0).integers(2, size=(100, answers.shape[1]))
    answers.iloc[100], answers.iloc[101], answers.iloc[102] = np.nan, 0, answers.iloc[1999]
    table = person_fit(true_fit(small), answers, csv=tmp_path / "p.csv", **QUIET)
    assert table["flagged"][:100].mean() > 0.95
    assert table["flagged"][100:].mean() < 0.015
    assert np.isnan(table["lz"][100])
    assert not table["flagged"][100:102].any()
    assert table["lz"][102] == table["lz"][1999]
    written = pd.read_csv(tmp_path / "p.csv", dtype={"subject": str})
    assert written["subject"][:2].tolist() == ["'=1+1", "2"]
    np.testing.assert_array_equal(written["flagged"], table["flagged"])


@pytest.mark.parametrize(
    ("lam", "sd", "verdict"),
    [
        ([0.998, 0.998, -0.998], 0.0005, "one-dimensional"),
        ([0, 0, 0], 0.12, "uncorrelated"),
        ([0.9, 0, 0], 0.02, "uncorrelated"),
        ([0.95, 0.9, 0.8], 0.01, "hierarchical"),
        ([0.998, 0.998, 0.7], 0.0005, "hierarchical"),
        ([0.977, 0.977, 0.977], 0.005, "undecided"),
    ],
)
def test_structure(small, lam, sd, verdict):
    draws = np.random.default_rng(0).normal(lam, sd, (400, 3))
    fitted = true_fit(small, **{"lambda": draws})
    fitted.attrs["cohort_url"] += "-gone"  # Its answers would refute these λ.
    found = structure(fitted)
    assert found.attrs["verdict"] == verdict
    assert found["correlation"].sel(trait="x", other="z") == pytest.approx(
        lam[0] * lam[2], abs=0.01
    )


def test_many_draws_of_many_traits_are_never_all_unpacked():
    traits = {f"t{t}": [f"q{t}_{k}" for k in range(8)] for t in range(25)}
    model = Model(traits, traits={"g": list(traits)})
    data = simulate(model, subjects=40, seed=0, progress=False)
    fitted = true_fit(data, **{"lambda": np.full((4000, 25), 0.8)})
    person_fit(true_fit(data), **QUIET)  # Imports and compiling take memory too.
    tracemalloc.start()
    try:
        person_fit(fitted, **QUIET)
        structure(fitted)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4000 * 200 * 25 * 8 / 2


def test_a_model_with_no_hierarchy_assumes_its_structure():
    data = simulate(Model({"s": ["p", "q"], "t": ["r", "u"]}), subjects=50, seed=0, progress=False)
    assert structure(true_fit(data)).attrs["verdict"] == "assumed"
