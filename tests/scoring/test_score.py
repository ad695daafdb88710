"""The verb `score`, and the stored scores."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

from hmirt_dask import InputError, export, fit, score, simulate
from hmirt_dask._analyses.scores.plausible import from_moments
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._cli import main
from hmirt_dask._store import scores
from hmirt_dask._store.cohort import CHUNK
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.scoring.exact import rms
from tests.scoring.fits import simulated, table_of, true_fit

pytestmark = pytest.mark.slow


QUIET = {"progress": False, "threads": 1}


@pytest.fixture(scope="module")
def cohort():
    return simulated(CHUNK + 500, missing=0.1)


@pytest.fixture(scope="module")
def known(cohort):
    return true_fit(cohort)


@pytest.fixture(scope="module")
def scored(cohort, known):
    return score(cohort, fit=known, **QUIET)["scores"].to_dataset().load()


@pytest.fixture(scope="module")
def table():
    return table_of(simulated(50, missing=0.1))


def means(data, known, **options):
    return score(data, fit=known, **QUIET | options)["scores"]["mean"].values


def test_scores_are_calibrated_against_the_truth(cohort, scored):
    truth = np.column_stack([cohort[f"true_{t}"] for t in scored["trait"].values])
    z = (truth - scored["mean"].values) / scored["sd"].values
    assert np.abs(z.mean(axis=0)).max() < 0.02
    assert np.abs(z.std(axis=0) - 1).max() < 0.02
    for level in (0.5, 0.9):
        lower, upper = scores.interval(scored, level)
        for outside in truth < lower, truth > upper:
            assert np.abs(outside.mean(axis=0) - (1 - level) / 2).max() < 0.01
    values = from_moments(scored, 2, seed=0, start=0)
    np.testing.assert_allclose(np.cov(values[1].T), np.cov(truth.T), atol=0.02)
    np.testing.assert_array_equal(scored["subject"].values, cohort["subject"].values)
    np.testing.assert_array_equal(scores.columns_of(scored)["true_g"], cohort["true_g"])
    np.testing.assert_array_equal(scored["answered"], cohort["responses"].count("item"))


def test_plausible_values_do_not_depend_on_blocks_or_count(scored):
    whole = from_moments(scored.isel(subject=slice(100)), 3, seed=5, start=0)
    part = from_moments(scored.isel(subject=slice(37, 100)), 2, seed=5, start=37)
    np.testing.assert_allclose(part, whole[:2, 37:], rtol=1e-12)


def test_exported_plausible_values_are_exact_while_the_answers_are_at_hand(
    table, known, tmp_path, monkeypatch, caplog
):
    def values(count):
        found = export(tmp_path / "s.zarr", plausible_values=count, progress=False)
        return np.array([found[f"g_pv{k + 1}"] for k in range(count)])

    stored = score(table, fit=known, out=tmp_path / "s.zarr", **QUIET)["scores"].sel(trait="g")
    exact = values(200)
    z = (exact - stored["mean"].values) / stored["sd"].values
    assert [z.mean(), z.std()] == pytest.approx([0, 1], abs=0.04)
    assert "three moments" not in caplog.text
    monkeypatch.setattr("hmirt_dask._results.export._CELLS_AT_ONCE", 700)
    np.testing.assert_array_equal(values(3), exact[:3])

    shutil.rmtree(tmp_path / "s.zarr" / "hmirt-work")
    shutil.rmtree(scores.open_scores(tmp_path / "s.zarr").attrs["cohort_url"])
    assert not np.isin(values(3), exact).any()
    assert "three moments" in caplog.text


@pytest.mark.parametrize("skewness", [-1.2, 0.0, 0.6])
def test_plausible_values_have_the_stored_moments(skewness):
    stored = {"mean": 0.5, "sd": 0.3, "skewness": skewness, "factor": 1.0}
    block = xr.Dataset({k: (("subject", "x"), np.full((200_000, 1), v)) for k, v in stored.items()})
    values = from_moments(block, 1, seed=0, start=0).ravel()
    assert [values.mean(), values.std()] == pytest.approx([0.5, 0.3], abs=0.003)
    assert stats.skew(values) == pytest.approx(skewness, abs=0.05)


def test_items_are_matched_by_name_and_one_person_is_enough(table, known, scored):
    np.testing.assert_array_equal(means(table.iloc[::-1, ::-1], known)[::-1], scored["mean"][:50])
    np.testing.assert_array_equal(means(table.iloc[7:8], known), scored["mean"][7:8])


def test_absent_unknown_and_unseen_are_reported(table, known, caplog):
    caplog.set_level("INFO", "hmirt_dask")
    found = means(table.drop(columns="y3").assign(extra=1, x0=7), known)
    np.testing.assert_array_equal(found, means(table.assign(y3=np.nan, x0=3), known))
    for words in ("left out: extra", "unanswered: y3", "7 as 3 in x0 (50 times)"):
        assert words in caplog.text


def test_data_with_none_of_the_items_is_refused(known, tmp_path):
    other = simulate("paper-1", subjects=5, seed=0, progress=False)
    with pytest.raises(InputError, match="none of the fit's items"):
        score(other, fit=known, out=tmp_path / "s.zarr", **QUIET)
    assert not (tmp_path / "s.zarr").exists()


def test_workers_give_the_same_bits(cohort, known, scored):
    for where in {"threads": 2}, {"threads": None, "workers": 2}:
        np.testing.assert_array_equal(means(cohort, known, **where), scored["mean"])


@pytest.mark.parametrize("place", ["tmp_path", "bucket"])
def test_resume_scores_only_what_is_left(cohort, known, scored, place, request, monkeypatch):
    out = f"{request.getfixturevalue(place)}/s.zarr"
    seen = []
    real = Chunk.reader

    def read(chunk, design):
        seen.append(chunk.number)
        if seen == [0, 1]:
            raise KeyboardInterrupt
        return real(chunk, design)

    monkeypatch.setattr(Chunk, "reader", read)
    with pytest.raises(KeyboardInterrupt):
        score(cohort, fit=known, out=out, resume=True, **QUIET)
    with pytest.raises(InputError, match="`hmirt score` command with --resume"):
        scores.open_scores(out)
    with pytest.raises(InputError, match="another seed"):
        score(cohort, fit=known, out=out, resume=True, seed=9, **QUIET)
    for _ in range(2):
        np.testing.assert_array_equal(means(cohort, known, out=out, resume=True), scored["mean"])
        assert seen == [0, 1, 1]


def test_outputs_and_inputs_are_guarded(table, known, cohort, tmp_path):
    out = tmp_path / "s.zarr"
    first = means(table, known, out=out)
    with pytest.raises(InputError, match="exists"):
        means(table, known, out=out)
    with pytest.raises(InputError, match="none of the fit's items"):
        means(table.add_prefix("other_"), known, out=out, overwrite=True)
    np.testing.assert_array_equal(scores.open_scores(out)["scores"]["mean"], first)
    assert len(means(table[:3], known, out=out, overwrite=True)) == 3
    with pytest.raises(InputError, match="would replace the input"):
        means(cohort, known, out=cohort.attrs["url"], overwrite=True)
    with pytest.raises(InputError, match="is a cohort store"):
        means(table, known, out=cohort.attrs["url"], resume=True)


@pytest.mark.parametrize("name", ["mean", "skewness", "factor", "answered", "column_0"])
def test_a_lost_chunk_is_not_read_as_scores(name, known, tmp_path):
    means(simulated(5), known, out=tmp_path / "s.zarr")
    shutil.rmtree(tmp_path / "s.zarr/scores" / name / "c")
    with pytest.raises(InputError, match="missing"):
        scores.open_scores(tmp_path / "s.zarr")


def test_the_command_agrees_with_an_independent_sampler_and_with_the_fit(test_data, tmp_path):
    folder, paths = test_data / "reference/icar", [str(tmp_path / n) for n in ("f.zarr", "s.zarr")]
    table = str(folder / "responses.csv")
    fitted = fit(table, folder / "model.toml", out=paths[0], chains=2, draws=500, seed=1, **QUIET)
    result = CliRunner().invoke(main, ["score", table, "--fit", paths[0], "--out", paths[1]])
    assert result.exit_code == 0, result.output
    found, reference = scores.open_scores(paths[1])["scores"], pd.read_csv(folder / "scores.csv")
    mean, sd = (reference[[f"{t}_{k}" for t in found["trait"].values]] for k in ("mean", "sd"))
    assert rms((found["mean"].values - mean.values) / sd.values) < 0.03
    assert rms(found["sd"].values / sd.values - 1) < 0.03
    np.testing.assert_array_equal(found["mean"], fitted["scores"]["mean"])
