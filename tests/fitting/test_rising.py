"""With `rising`, no right answer lowers a score, and an item whose answers fall is still named."""

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._store import location
from hmirt_dask._store.fit import design_of

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 2, "warmup": 100, "draws": 100, "seed": 1} | QUIET

ROUNDING = 2e-6
"""A few steps of float32. Some answers truly change a score by less."""


def gains(fit, sheets):
    """(change, trait) what each answer, were it one category higher, would add to the scores."""
    design = design_of(fit)
    codes = sheets[list(design.items)].to_numpy(float)
    row, item = np.nonzero(codes < [own[-1] for own in design.codes])
    better = codes[row]
    for k, i in enumerate(item):
        better[k, i] = design.codes[i][design.codes[i].index(better[k, i]) + 1]
    both = pd.DataFrame(np.vstack([codes, better]), columns=design.items)
    scores = hm.score(both, fit=fit, **QUIET)["scores"]["mean"].values
    return pd.DataFrame(scores[len(codes) :] - scores[row], np.array(design.items)[item])


def test_on_real_sheets_one_more_right_answer_lowers_no_score(test_data):
    """Left free, the item 118279 of 2021 has a negative slope. 87718 only dips before it climbs."""
    cohort = hm.import_enem(test_data / "enem/2021/MICRODADOS_ENEM_2021.csv", progress=False)
    fit = hm.fit(cohort, **SHORT)
    found = gains(fit, cohort["responses"].to_pandas().iloc[::20])
    assert found.min(axis=None) > -ROUNDING
    assert found.loc["118279"].size
    assert (found.median() > 1e-3).all()
    flags = hm.item_fit(fit, **QUIET)["flag"].to_series()
    assert "negative" in flags["118279"]
    assert set(flags.index[flags.str.contains("negative")]) <= {"118279", "33940"}


def answers(slopes, size=400):
    rng = np.random.default_rng(0)
    latent = np.outer(rng.normal(size=size), slopes) + rng.normal(size=(size, len(slopes)))
    return pd.DataFrame((latent > 0).astype(int), columns=[f"q{k}" for k in range(len(slopes))])


def test_without_it_score_and_export_name_the_item_that_falls(tmp_path, caplog):
    data = answers([1, 1, 1, 1, -0.6, 1])
    fit = hm.fit(data, hm.Model({"x": "q*"}), out=tmp_path / "fit", **SHORT)
    assert (gains(fit, data[:20]).loc["q4"] < -0.1).all(axis=None)

    def names(call, *arguments, **options):
        caplog.clear()
        call(*arguments, **options)
        return "slope is negative: q4." in caplog.text

    assert names(hm.export, fit)
    assert not names(hm.score, data.drop(columns="q4"), fit=fit, **QUIET)
    for name in "new", "old":
        assert names(hm.score, data, fit=fit, out=tmp_path / name, **QUIET)
    del location.open_group(str(tmp_path / "old"), "a").attrs["falling_items"]
    assert names(hm.export, tmp_path / "old")
    (tmp_path / "fit").rename(tmp_path / "gone")
    assert names(hm.export, tmp_path / "new")


@pytest.mark.parametrize("sampler", ["fast", "paper"])
def test_a_rising_item_sets_its_traits_direction_against_all_the_others(sampler, caplog):
    model = hm.Model({"x": "q*"}, rising="q[01]", priors={"a": {"mean": -1, "sd": 0.3}})
    fit = hm.fit(answers([1, 1, -1, -1, -1, -1]), model, sampler=sampler, **SHORT)
    assert (np.sign(fit["posterior"]["a"]) == [1, 1, -1, -1, -1, -1]).all()
    assert "arbitrary" not in caplog.text


def test_the_few_draws_that_scoring_takes_keep_a_slope_near_0_above_it():
    design = hm.Model({"x": "q*"}, rising=True)._bind({f"q{k}": {0: 5, 1: 5} for k in range(30)})
    values = design.blank(100)
    values.a[:] = np.random.default_rng(0).exponential(0.05, values.a.shape)
    draws = Draws(design, values)
    assert (draws.centred(draws.spaced(4)).stacked().a >= 0).all()
