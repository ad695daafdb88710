import shutil
import signal
import time

import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._store import scores
from hmirt_dask._store.fit import cohort_of, draws_of

pytestmark = pytest.mark.slow


def interrupt(engine):
    signal.raise_signal(signal.SIGINT)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def finished(case, out):
    shutil.copytree(case.reference.attrs["url"], out)
    return out


def test_an_interrupt_returns_the_draws_so_far(case, out, at_iteration, caplog):
    handler = signal.getsignal(signal.SIGINT)
    at_iteration(3, interrupt)
    fit = case.fit(out, resume=True)
    assert "after 4 of 12 warm-up iterations" in fit.attrs["status"]
    with pytest.raises(hm.InputError, match="no draws yet"):
        draws_of(fit)
    at_iteration(26, interrupt)
    fit = case.fit(out, resume=True)
    assert fit["posterior"].sizes["draw"] == 15
    caplog.clear()
    for opened in (fit, hm.open_fit(out), xr.open_datatree(out)):
        case.assert_start_of_same(opened)
    assert "is unfinished" in caplog.text
    case.assert_same(hm.fit(case.cohort, out=out, resume=True, progress=False))
    assert signal.getsignal(signal.SIGINT) is handler


def test_more_draws_extend_a_fit_and_score_it_anew(case, out):
    short = case.fit(out, draws=11, scores="chain")
    assert list(short["subjects/draw"].values) == [0, 10]
    case.assert_same(case.fit(out, resume=True, seed=None, scores="pass", threads=2))
    kept = {path.name.split("-")[0] for path in (out / "hmirt-work").iterdir()}
    assert (kept, len(list(out.glob("hmirt-work/check*")))) == ({"owner", "checkpoint"}, 1)


def test_the_papers_sampler_resumes_exactly_too(case, out, tmp_path, at_iteration):
    whole = case.fit(tmp_path / "whole.zarr", sampler="paper", draws=5)
    at_iteration(7, interrupt)
    case.fit(out, sampler="paper", draws=5, threads=2)
    resumed = case.fit(out, resume=True, draws=None, threads=3)
    for name in whole.children:
        xr.testing.assert_equal(resumed[name].to_dataset(), whole[name].to_dataset())


def test_draws_are_whole_across_stored_chunks(case, out, tmp_path, monkeypatch):
    monkeypatch.setattr("hmirt_dask._store.fit._DRAWS_A_CHUNK", 4)
    case.fit(out, draws=8)
    case.fit(out, draws=13, resume=True, checkpoint_every=0)
    case.assert_same(case.fit(out, resume=True))


def test_an_extension_that_is_stopped_shows_no_stale_scores(case, out, at_iteration):
    case.fit(out, draws=5)
    at_iteration(20, interrupt)
    case.assert_start_of_same(case.fit(out, resume=True))
    assert not scores.is_complete(out)


@pytest.mark.parametrize("draws", [None, 24, 10])
def test_a_finished_fit_is_left_as_it_is(case, finished, draws):
    before = files(finished)
    case.assert_same(case.fit(finished, resume=True, draws=draws))
    assert files(finished) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "seed=5"),
        ({"chains": 3}, "chains=2"),
        ({"warmup": 13}, "warmup=12"),
        ({"sampler": "paper"}, "sampler='fast'"),
        ({"sample": 100}, "no `sample`"),
        ({"theta_every": 1}, "theta_every=10"),
        ({"model": hm.Model({"one": ["*"]})}, "another model"),
    ],
)
def test_other_options_or_another_model_are_refused(case, finished, change, message):
    before = files(finished)
    with pytest.raises(hm.InputError, match=message):
        case.fit(finished, resume=True, draws=50, **change)
    assert files(finished) == before


def test_a_table_resumes_and_its_cohort_moves_with_the_fit(case, out, tmp_path, at_iteration):
    from hmirt_dask._store.cohort import Cohort

    frame = Cohort(case.cohort).to_xarray()["responses"].compute().to_pandas().astype(int)
    table = tmp_path / "responses.csv"
    frame.to_csv(table)
    at_iteration(15, interrupt)
    case.fit(out, table, model=case.model)
    moved = out.rename(tmp_path / "moved.zarr")
    assert cohort_of(hm.open_fit(moved)).size == 900
    frame.iloc[7, 0] = 1 - frame.iloc[7, 0]
    with pytest.raises(hm.InputError, match="other responses"):
        case.fit(moved, frame, resume=True)
    case.fit(moved, table, resume=True)
    xr.testing.assert_equal(
        xr.open_datatree(moved)["posterior"].to_dataset(), case.reference["posterior"].to_dataset()
    )


def test_a_cohort_that_is_replaced_during_the_fit_is_noticed(case, out, tmp_path, at_iteration):
    path = shutil.copytree(case.cohort, tmp_path / "cohort.zarr")
    at_iteration(5, lambda engine: hm.simulate("paper-1", subjects=900, out=path, overwrite=True))
    with pytest.raises(hm.InputError, match="was replaced during the fit"):
        case.fit(out, path)
    case.assert_same(case.fit(out, resume=True))


def test_a_second_signal_does_not_wait_for_a_checkpoint(case, out, at_iteration):
    def twice(engine):
        interrupt(engine)
        time.sleep(0.6)
        interrupt(engine)

    at_iteration(20, twice)
    assert case.fit(out).attrs["iterations"] == 0


def test_a_stopped_closing_pass_keeps_its_chunks(large_case, out, monkeypatch):
    written = []
    real = scores.write_chunk

    def write_chunk(url, cohort, chunk, values):
        real(url, cohort, chunk, values)
        written.append(chunk)
        if written == [0, 1]:
            raise KeyboardInterrupt

    monkeypatch.setattr(scores, "write_chunk", write_chunk)
    large_case.assert_start_of_same(large_case.fit(out))
    large_case.assert_same(large_case.fit(out, resume=True))
    assert written == [0, 1, 2]
