"""Fits with no model, with items excluded, and with items reversed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import hmirt_dask as hm
from hmirt_dask._cli import main

SHORT = {"chains": 1, "warmup": 10, "draws": 10, "seed": 1, "threads": 1, "progress": False}
SHORT |= {"scores": "chain"}


@pytest.fixture(scope="module")
def table():
    """Six items of one trait, coded 1 to 4 but for the dichotomous q0 and q1."""
    rng = np.random.default_rng(1)
    latent = rng.normal(size=(120, 1)) + rng.normal(size=(120, 6))
    codes = np.c_[latent[:, :2] > 0, 1 + np.digitize(latent[:, 2:], [-1, 0, 1])]
    return pd.DataFrame(codes, columns=[f"q{k}" for k in range(6)])


def loadings(fit):
    return fit["posterior"]["loading"].values.tolist()


def test_a_table_with_no_model_gets_one_trait_and_a_word(table, tmp_path):
    table.assign(name=[f"Ann {k}" for k in table.index]).to_csv(tmp_path / "t.csv", index=False)
    words = ["fit", str(tmp_path / "t.csv"), "--out", str(tmp_path / "fit.zarr"), "--resume"]
    words += ["--chains", "1", "--warmup", "10", "--scores", "chain", "--threads", "1"]
    done = CliRunner().invoke(main, [*words, "--draws", "5", "--exclude", "q[01]", "--exclude=q5"])
    assert done.exit_code == 0, done.output
    assert "\nAll the items are taken to measure one trait, named theta" in done.stderr
    assert CliRunner().invoke(main, [*words, "--draws", "8"]).exit_code == 0
    fit = hm.open_fit(tmp_path / "fit.zarr")
    assert (loadings(fit), fit.attrs["draws"]) == (["q2:theta", "q3:theta", "q4:theta"], 8)


def test_exclusions_add_to_the_models_and_last_through_a_resumed_fit(table, tmp_path):
    model = hm.Model({"x": "q*"}, exclude="q0")
    options = SHORT | {"out": tmp_path / "fit.zarr"}
    hm.fit(table, model, exclude="q1", **options)
    for draws, given in [(11, model), (12, None)]:
        fit = hm.fit(table, given, resume=True, **options | {"draws": draws})
        assert (loadings(fit), fit.attrs["draws"]) == (["q2:x", "q3:x", "q4:x", "q5:x"], draws)
    with pytest.raises(hm.InputError, match="was started with exclude='q1'"):
        hm.fit(table, model, exclude="q2", resume=True, **options)


def test_an_exclusion_that_matches_nothing_is_refused(table):
    with pytest.raises(hm.InputError, match='`exclude`: "Q1" matches no item'):
        hm.fit(table, exclude="Q1", **SHORT)


def test_reversing_in_the_model_is_the_same_as_recoding_the_table(table, tmp_path):
    against = table.assign(q0=1 - table.q0, q2=5 - table.q2)
    model = hm.Model({"x": "q*"}, reverse=["q0", "q2"], guessing="q0")
    plain = hm.fit(table, hm.Model({"x": "q*"}, guessing="q0"), **SHORT)
    turned = hm.fit(against, model, **SHORT)
    xr.testing.assert_equal(turned["posterior"].to_dataset(), plain["posterior"].to_dataset())

    quiet = {"threads": 1, "progress": False}
    xr.testing.assert_equal(
        hm.score(against, fit=turned, seed=1, **quiet)["scores"]["mean"],
        hm.score(table, fit=plain, seed=1, **quiet)["scores"]["mean"],
    )
    xr.testing.assert_equal(hm.item_fit(turned, **quiet), hm.item_fit(plain, **quiet))

    # A bank keeps its items' directions, whether or not the next model repeats them.
    hm.summary(turned, csv=tmp_path / "turned.csv")
    hm.summary(plain, csv=tmp_path / "plain.csv")
    observed = {item: dict(against[item].value_counts()) for item in against}
    for reverse in (), "q2":
        banked = hm.Model({"x": "q*"}, fixed={"summary": tmp_path / "turned.csv"}, reverse=reverse)
        codes = hm.Model.parse(banked.to_toml())._bind(observed).codes
        assert codes[:4] == ((1, 0), (0, 1), (4, 3, 2, 1), (1, 2, 3, 4))
    with pytest.raises(hm.InputError, match=r"ascending codes: q2 \(1, 2, 3, 4\)"):
        hm.Model({"x": "q*"}, fixed={"summary": tmp_path / "plain.csv"}, reverse="q2")._bind(
            observed
        )


def test_a_simulated_item_in_reverse_runs_against_its_trait():
    options = {"items": {"p": 2, "q": 4, "r": 3}, "subjects": 200, "seed": 1, "progress": False}
    plain, turned = (
        hm.simulate(
            hm.Model({"x": "?"}, guessing=True, reverse=reverse), missing=0.1, **options
        ).responses.to_pandas()
        for reverse in ((), ["p", "q"])
    )
    pd.testing.assert_frame_equal(turned, plain.assign(p=1 - plain.p, q=3 - plain.q))
