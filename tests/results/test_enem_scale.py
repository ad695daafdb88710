"""`--scale enem` on made-up scores. Real ones are in tests/sampler/test_real_enem.py."""

import logging
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, export
from hmirt_dask._cli import main
from hmirt_dask._results import scales
from hmirt_dask._results.scales import _shift, equipercentile
from hmirt_dask._store import location
from hmirt_dask._store.cohort import CHUNK

# Far from N(0, 1), as with fixed items, and with many equal scores.
THETA = np.random.default_rng(0).normal(2, 0.6, (CHUNK + 500, 2)).round(2)


def points(theta):
    """Flat at the bottom and steep at the top, as INEP's mathematics is."""
    return 350 + 60 * np.logaddexp(0, 3 * (theta - 1.5))


@pytest.fixture
def linked(make_scores):
    def linked(theta=THETA, **columns):
        url = make_scores(theta, 0.1, ["MT", "CN"], columns=columns)
        location.open_group(url, "r+").attrs["cohort_fingerprint"] = ""
        return url

    return linked


@pytest.mark.parametrize("most", [2**19, 5000])
def test_every_column_goes_through_one_rising_curve(linked, monkeypatch, caplog, most):
    monkeypatch.setattr(scales, "_MOST", most)
    caplog.set_level(logging.INFO, "hmirt_dask")
    official = np.where(np.arange(len(THETA)) % 5, points(THETA[:, 0]), np.nan)
    url = linked(official_MT=official, official_CN=500 + 80 * THETA[:, 1])
    options = {"interval": 0.9, "plausible_values": 1, "percentiles": True}
    table, plain = export(url, scale="enem", **options), export(url, **options)
    inside = np.abs(THETA[:, 0] - 2) < 1.2
    for name in ("MT_mean", "MT_lower", "MT_upper", "MT_pv1"):
        np.testing.assert_allclose(table[name][inside], points(plain[name][inside]), atol=2)
    slope = (points(THETA[:, 0] + 1e-3) - points(THETA[:, 0])) / 1e-3
    np.testing.assert_allclose(table["MT_sd"][inside], 0.1 * slope[inside], atol=0.5)
    np.testing.assert_allclose(table["CN_upper"], 500 + 80 * plain["CN_upper"], atol=0.01)
    assert table["MT_mean"].to_series().rank().equals(plain["MT_mean"].to_series().rank())
    assert table["MT_percentile"].equals(plain["MT_percentile"])
    np.testing.assert_array_equal(table["official_MT"], official)
    used = np.isfinite(official[:: -(-len(THETA) // most)]).sum()
    assert f"MT: linked by rank to the official scores in MT, on {used:,} candidates" in caplog.text


def test_no_column_passes_the_ends_and_the_note_says_how_far_scores_lie(linked, caplog):
    caplog.set_level(logging.INFO, "hmirt_dask")
    theta = THETA[:2000]
    noise = np.random.default_rng(2).normal(0, 40, len(theta))
    official = (500 + 400 * (theta[:, 0] - 2) + noise).clip(0, 1000)
    table = export(linked(theta, official_MT=official), scale="enem", interval=0.99)
    assert (table["MT_lower"].min(), table["MT_upper"].max()) == (0, 1000)
    assert table["MT_sd"].min() > 0
    far = np.mean(np.abs(table["MT_mean"].values - official) > 50)
    assert f"{far:.1%} are over 50 points off" in caplog.text


def test_marks_with_many_ties_keep_every_rank_and_their_range():
    theta = np.sort(np.random.default_rng(1).normal(size=3000))
    marks = (800.1 + 200 * theta.round()).clip(400.1, 1000.1)
    ours = equipercentile(theta, marks)(theta)
    assert np.diff(ours).min() > 1e-6
    assert (ours[0], ours[-1]) == (400.1, 1000.1)


@pytest.mark.parametrize(
    ("gaps", "shift"),
    [([-3, 0, 3], 0), ([-3, 0, 3, 9, 20], -1.5), ([-10, 0, 10], 2.5), ([-12, 0, 11], 0)],
)
def test_a_shift_never_gives_up_an_earlier_gap_for_a_later(gaps, shift):
    assert _shift(gaps) == shift


def test_a_trait_with_no_link_is_left_empty(linked, tmp_path):
    url = linked(THETA[:200], official_MT=points(THETA[:200, 0]), official_CN=-THETA[:200, 1])
    out = str(tmp_path / "s.csv")
    result = CliRunner().invoke(main, ["export", url, "--scale", "enem", "--out", out])
    assert "CN is not on INEP's scale, and is left empty: its scores correlate" in result.stderr
    table = pd.read_csv(out)
    assert table[["CN_mean", "CN_sd"]].isna().all(axis=None)
    assert table["MT_mean"].mean() == pytest.approx(table["official_MT"].mean(), abs=1)


def test_a_scale_says_whether_it_is_that_of_the_official_scores(linked, tmp_path):
    def notes(url, scale):
        out = ["--out", str(tmp_path / "s.csv"), "--overwrite"]
        return CliRunner().invoke(main, ["export", url, "--scale", scale, *out]).stderr

    url = linked(THETA[:200], official_MT=points(THETA[:200, 0]))
    assert "are not on the scale of official_MT" in notes(url, "500/100")
    assert "comparable with the official scores: MT. " in notes(url, "enem")
    assert "official" not in notes(linked(THETA[:200]), "500/100")


def test_a_few_candidates_take_the_link_of_their_fit(linked):
    """The fit is a stand-in: only its scores are read."""
    fit = linked(THETA[:500], official_MT=points(THETA[:500, 0]))
    whole = export(fit, scale="enem")["MT_mean"]
    location.open_group(fit, "r+").attrs["hmirt_kind"] = "fit"
    few = linked(THETA[:5])
    location.open_group(few, "r+").attrs["fit_url"] = fit
    assert export(few, scale="enem")["MT_mean"].equals(whole[:5])
    shutil.rmtree(fit)
    with pytest.raises(InputError, match="cannot be linked"):
        export(few, scale="enem")


@pytest.mark.parametrize(
    "columns",
    [{}, {"official_MT": np.full(50, "x")}, {"official_MT": np.r_[THETA[:29, 0], [np.nan] * 21]}],
)
def test_nothing_to_link_through(linked, tmp_path, columns):
    with pytest.raises(InputError, match=r"30 candidates with official scores.*500/100"):
        export(linked(THETA[:50], **columns), scale="enem", out=tmp_path / "s.csv")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match='A scale is "enem"'):
        export("any.zarr", scale="saeb")
