import json
import logging
import shutil
import signal

import arviz_stats
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._analyses.convergence import convergence_of
from hmirt_dask._cli import main
from hmirt_dask._fit.closing import normal_correlations
from hmirt_dask._fit.conditional import split
from hmirt_dask._fit.options import Options
from hmirt_dask._fit.plan import make_plan
from hmirt_dask._fit.stopping import next_look
from hmirt_dask._model.population import trait_correlation
from hmirt_dask._store import scores
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of, draws_of

pytestmark = pytest.mark.slow


def test_xarray_and_arviz_read_a_fit_as_it_is(case):
    for fit in (case.reference, xr.open_datatree(case.reference.attrs["url"])):
        case.assert_same(fit)
        assert fit["posterior/a"].sizes == {"chain": 2, "draw": 24, "loading": 12}
        assert list(fit["posterior/step"].values) == ["c3:1", "c3:2", "c3:3"]
        assert list(fit["subjects/draw"].values) == [0, 10, 20]
        assert np.isfinite(fit["sample_stats/log_likelihood_total"]).all()
        assert np.isfinite(fit["scores/sd"].sel(subject="900", trait="general"))
        assert "a[a0:A]" in arviz_stats.summary(fit).index
        assert hm.Model.parse(fit.attrs["model"]) == case.model
    assert draws_of(case.reference).a.shape == (2, 24, 12, 3)


@pytest.mark.parametrize("where", [{"threads": 3}, {"workers": 1}, {"workers": 3}])
def test_draws_do_not_depend_on_the_engine(case, out, where):
    case.assert_same(case.fit(out, **where))


def test_nor_on_the_threads_that_walk_the_items():
    cohort = hm.simulate("enem", subjects=300, seed=1, progress=False)
    options = {"chains": 2, "warmup": 6, "draws": 3, "seed": 1, "scores": "chain"}
    one, three = (hm.fit(cohort, threads=n, progress=False, **options) for n in (1, 3))
    xr.testing.assert_equal(one["posterior"].to_dataset(), three["posterior"].to_dataset())
    assert (one["posterior/b"].std(["chain", "draw"]) > 0).all()


def test_nor_on_splits_and_stops_where_there_are_many_chunks(large_case, out, at_iteration):
    for iteration, threads in [(9, 3), (12, 2), (21, 5)]:
        at_iteration(iteration, lambda engine: signal.raise_signal(signal.SIGINT))
        fit = large_case.fit(out, threads=threads, resume=True)
        assert fit.attrs["iterations"] == iteration + 1
        large_case.assert_start_of_same(fit)
    fit = large_case.fit(out, workers=2, resume=True)
    large_case.assert_same(fit)
    assert list(fit["subjects/subject"].values) == list(Cohort(large_case.cohort).subjects())


@pytest.mark.parametrize(("subjects", "slots"), [(1, 4), (900, 3), (256 * 10, 4), (10**6, 7)])
def test_tiles_are_split_evenly(subjects, slots):
    starts, stops = zip(*split(subjects, slots), strict=True)
    assert (*starts, subjects) == (0, *stops)
    assert all(start % 256 == 0 for start in starts)
    tiles = np.ceil(np.subtract(stops, starts) / 256)
    assert len(tiles) == min(slots, tiles.sum())
    assert 0 < tiles.max() <= tiles.min() + 1


def test_all_theta_draws_give_the_moments_and_the_chain_scores(case, out):
    fit = case.fit(out, theta_every=1, scores="chain", threads=2)
    theta = fit["subjects/theta"].load()
    xr.testing.assert_equal(theta.sel(draw=[0, 10, 20]), case.reference["subjects/theta"])
    for stored, computed in [
        ("subjects/mean", theta.mean("draw")),
        ("subjects/variance", theta.var("draw", ddof=1)),
        ("scores/mean", theta.mean(["chain", "draw"])),
        ("scores/sd", theta.std(["chain", "draw"], ddof=1)),
    ]:
        np.testing.assert_allclose(fit[stored], computed, atol=1e-5)
    assert scores.is_complete(out)


def test_chain_scores_have_the_correlations_of_a_normal_posterior(case):
    prior = trait_correlation(np.array([3, 3, 3, -1]), np.array([0.9, 0.8, 0.5, 0.0]))
    cov = np.linalg.inv(np.linalg.inv(prior) + np.diag([6.0, 0.0, 2.0, 0.0]))
    sd = np.sqrt(np.diag(cov))
    found = normal_correlations(prior, sd[None, :3] ** 2)[0]
    np.testing.assert_allclose(found, cov / np.outer(sd, sd), atol=1e-3)


def test_a_sample_calibrates_and_everyone_is_scored(case, out):
    fit = case.fit(out, sample=300, theta_every=0)
    fitted = list(fit["subjects/subject"].values)
    assert len(set(fitted)) == 300
    assert max(map(int, fitted)) > 600
    assert fit["subjects/theta"].sizes["draw"] == 0
    assert fit["scores/mean"].notnull().all()
    assert fit["scores"].sizes["subject"] == 900
    from_chains = fit["subjects/mean"].mean("chain").sel(trait="B")
    assert np.corrcoef(from_chains, fit["scores/mean"].sel(subject=fitted, trait="B"))[0, 1] > 0.8


def test_a_model_with_nothing_free_and_one_subject(out):
    import pandas as pd

    item = {"a": 1.0, "b": 0.0}
    model = hm.Model({"one": ["q*"]}, fixed={"items": {"q1": item, "q2": item}})
    data = pd.DataFrame({"q1": [1], "q2": [1]})
    fit = hm.fit(data, model, out=out, warmup=0, draws=3, target_ess=100, progress=False)
    assert not fit["posterior"].data_vars
    assert fit["posterior"].sizes == {"chain": 4, "draw": 3}
    # Two right answers at a = 1, b = 0 leave the largest of three standard normals.
    assert fit["scores/mean"].item() == pytest.approx(1.5 / np.sqrt(np.pi), abs=0.02)


def test_target_ess_samples_on_until_it_is_met_or_capped(case, out, tmp_path, caplog):
    target = convergence_of(case.reference).least_ess + 15
    fit = case.fit(out, target_ess=target, max_draws=5000)
    assert 24 < fit.attrs["draws"] < 5000
    assert convergence_of(fit).least_ess >= target
    assert case.fit(out, resume=True, target_ess=target).attrs == fit.attrs
    capped = case.fit(tmp_path / "capped.zarr", target_ess=1e6, max_draws=40)
    assert capped["posterior"].sizes["draw"] == 40
    assert "short of the target" in caplog.text


@pytest.mark.parametrize(
    ("verdicts", "options", "draws"),
    [
        ([False, True], {}, 50),
        ([False] * 5, {}, 120),
        ([], {"warmup": 10}, 40),
    ],
)
def test_a_fit_of_no_given_length_goes_on_until_converged(monkeypatch, verdicts, options, draws):
    assert Options.draws == 1000
    monkeypatch.setattr(Options, "draws", 40)
    left = list(verdicts)
    monkeypatch.setattr("hmirt_dask._fit.stopping.has_converged", lambda fit: left.pop(0))
    data = made_up.exam(30, 4, seed=1).table()
    fit = hm.fit(data, seed=1, threads=1, progress=False, scores="chain", **options)
    assert fit["posterior"].sizes["draw"] == draws
    assert not left


def test_a_default_fit_stops_early_and_can_be_extended_to_any_length(out):
    data = made_up.exam(1200, 12, seed=1).table()
    options = {"sampler": "fast", "out": out, "resume": True, "threads": 1, "progress": False}
    fit = hm.fit(data, seed=1, **options)
    draws = fit.attrs["draws"]
    assert convergence_of(fit).converged
    assert fit.attrs["warmup"] < 100 < draws < 500
    assert hm.fit(data, **options).attrs == fit.attrs
    longer = hm.fit(data, draws=draws + 3, **options)["posterior"]["a"].values
    assert longer.shape[1] == draws + 3
    assert np.array_equal(longer[:, :draws], fit["posterior"]["a"].values)


@pytest.mark.parametrize(
    ("subjects", "keys", "given", "expected"),
    [
        (2000, {}, {}, (30, 130)),
        (2000, {"guessing": True}, {}, (60, 250)),
        (2000, {"items": {"s": "q[1-5]", "t": "q[5-9]"}}, {}, (250, 500)),
        (100, {}, {}, (250, 500)),
        (2000, {}, {"scores": "chain"}, (500, 1000)),
        (2000, {}, {"chains": 2}, (500, 1000)),
    ],
)
def test_harder_models_run_longer_before_the_first_look(out, subjects, keys, given, expected):
    data = made_up.exam(subjects, 9, seed=1).table().set_axis(range(1, 10), axis=1).add_prefix("q")
    model = hm.Model(**{"items": {"t": "q*"}} | keys)
    given = given | {"sampler": "fast"}
    plan = make_plan(data, model, str(out), given, resume=False, overwrite=False, table_options={})
    assert (plan.setup.warmup, next_look(plan.options, 0)) == expected


def test_the_ess_is_looked_at_in_the_same_places_after_any_stop():
    options = Options(seed=1, draws=100, max_draws=200, target_ess=400)
    stops = [next_look(options, done) for done in (0, 100, 101, 125, 126, 198, 200, 300)]
    assert stops == [100, 100, 125, 125, 157, 200, 200, 300]


def test_a_fit_finds_its_cohort_or_says_why_not(case, out, tmp_path):
    shutil.copytree(case.cohort, tmp_path / "copy.zarr")
    fit = case.fit(out, tmp_path / "copy.zarr", draws=1)
    assert cohort_of(fit).size == 900
    shutil.rmtree(tmp_path / "copy.zarr")
    with pytest.raises(hm.InputError, match="no longer there"):
        cohort_of(fit)
    assert cohort_of(fit, case.cohort).size == 900
    other = hm.simulate("paper-1", subjects=20, seed=1).attrs["url"]
    with pytest.raises(hm.InputError, match="does not hold the responses"):
        cohort_of(fit, other)


def test_a_fit_that_lost_a_chunk_is_refused(case, out):
    shutil.copytree(case.reference.attrs["url"], out)
    (out / "posterior/b/c/0/0/0").unlink()
    with pytest.raises(hm.InputError, match="draws are missing"):
        hm.open_fit(out)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws` must be from 1"),
        ({"chains": 2.5}, "`chains` must be a whole number"),
        ({"seed": -1}, "`seed` must be from 0"),
        ({"sampler": "nuts"}, "fast or paper"),
        ({"checkpoint_every": float("nan")}, "finite"),
        ({"max_draws": 50}, "Without a target"),
        ({"target_ess": 9, "max_draws": 5}, "less than draws="),
        ({"sample": 50, "scores": "chain"}, "leaves out"),
        ({"resume": True, "overwrite": True}, "only one of"),
        ({"threads": 1, "workers": 1}, "only one of"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_nothing(case, out, options, message):
    with pytest.raises(hm.InputError, match=message):
        case.fit(out, **options)
    assert not out.exists()


def test_outputs_are_guarded(case, out, tmp_path):
    case.fit(out, seed=9, chains=3, draws=30)
    with pytest.raises(hm.InputError, match="resume=True"):
        case.fit(out)
    case.assert_same(case.fit(out, overwrite=True))
    (tmp_path / "own").mkdir()
    (tmp_path / "own/notes.txt").write_text("mine")
    for option in ("overwrite", "resume"):
        for place in (tmp_path / "own", tmp_path / "own/notes.txt/x", case.cohort):
            with pytest.raises(hm.InputError):
                case.fit(place, **{option: True})
    with pytest.raises(hm.InputError, match="inside the input"):
        case.fit(f"{case.cohort}/fit.zarr")
    assert (tmp_path / "own/notes.txt").read_text() == "mine"


def test_python_shows_notes_where_logging_is_not_set_up(case, capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hmirt_dask"), "propagate", False)
    case.assert_same(case.fit(None, progress=True))
    assert "Running on 1 thread" in capsys.readouterr().err


def test_the_command_gives_a_verdict_a_summary_and_an_exit_status(case, out, tmp_path):
    path = tmp_path / "run.json"
    words = case.arguments(out, run_summary=path, resume=True)
    result = CliRunner().invoke(main, words)
    assert (result.exit_code, result.stdout) == (0, "")
    assert "picked for 900 subjects" in result.stderr
    assert "Not converged" in result.stderr
    summary = json.loads(path.read_text())
    assert (summary["finished"], summary["converged"], summary["draws"]) == (True, False, 24)
    assert summary["least_ess"] == convergence_of(case.reference).least_ess
    assert CliRunner().invoke(main, [*words, "--require-convergence"]).exit_code == 3
    path.write_text("something else")
    assert CliRunner().invoke(main, words).exit_code == 2
    assert path.read_text() == "something else"
