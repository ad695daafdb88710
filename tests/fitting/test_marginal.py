"""The marginal sampler as a user meets it: the choice, the stored fit, stops, and lost workers."""

import os
import signal

import numpy as np
import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._errors import InputError
from hmirt_dask._samplers.marginal import exact_steps, limits, resampling, search
from hmirt_dask._samplers.marginal.sampler import MarginalSampler
from tests.engine.cluster import Cluster

pytestmark = pytest.mark.slow


OPTIONS = {"chains": 2, "draws": 30, "seed": 5, "theta_every": 20, "progress": False}


@pytest.fixture(scope="module")
def exam():
    return made_up.exam(17_000, 14, seed=1, categories=[2] * 12 + [4, 5], missing=0.1)


@pytest.fixture(scope="module")
def fit(exam, tmp_path_factory):
    """Fits the exam, which is three blocks long."""
    cohort = hm.import_table(
        exam.table(), out=tmp_path_factory.mktemp("exam") / "cohort.zarr", progress=False
    )

    def fit(**options):
        where = {} if "client" in options else {"threads": 1}
        return hm.fit(cohort, hm.Model(**exam.model()), **(OPTIONS | where | options))

    return fit


@pytest.fixture(scope="module")
def reference(fit):
    return fit()


@pytest.fixture
def at_draw(monkeypatch):
    """`at_draw(n, action)` calls `action()` once, before iteration n."""
    actions, real = {}, MarginalSampler.step

    def spied(self, wanted):
        actions.pop(self.iteration, lambda: None)()
        return real(self, wanted)

    monkeypatch.setattr(MarginalSampler, "step", spied)
    yield actions.__setitem__
    assert not actions


def assert_same(one, other):
    for name in ("posterior", "sample_stats", "subjects", "scores"):
        xr.testing.assert_equal(one[name].to_dataset(), other[name].to_dataset())


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def test_a_large_cohort_gets_it_and_converges_by_default(fit, exam, caplog):
    found = fit(chains=None, draws=None, theta_every=200, progress=True)
    assert "Chose the marginal sampler" in caplog.text
    assert "Converged: all" in caplog.text
    assert (found.attrs["sampler"], found.attrs["steps"]) == ("marginal", "flow")
    assert 250 <= found.attrs["draws"] < 500
    assert "Not yet settled" not in caplog.text
    assert 0 < found.attrs["grid"]["error"] <= 0.05
    slopes = found["posterior"]["a"].values.reshape(-1, len(exam.a))
    assert np.abs((slopes.mean(axis=0) - exam.a) / slopes.std(axis=0)).max() < 4

    # A kept θ is a draw from the posterior, as the truth is.
    subjects = found["subjects"].to_dataset().isel(trait=0)
    mean, sd = subjects["mean"].values[0], np.sqrt(subjects["variance"].values[0])
    for theta in exam.theta[:, 0], *subjects["theta"].values[:, -1]:
        assert ((theta - mean) / sd).std() == pytest.approx(1, abs=0.03)
    assert not np.array_equal(*subjects["theta"].values[0])
    assert not np.array_equal(*subjects["theta"].values[:2, 0])


def test_a_stopped_fit_resumes_to_the_same_draws(fit, reference, out, at_draw, monkeypatch):
    at_draw(12, interrupt)
    assert fit(out=out).attrs["iterations"] == 13
    monkeypatch.setattr(MarginalSampler, "prepare", None)
    assert fit(out=out, resume=True, draws=21, threads=2).attrs["finished"]
    monkeypatch.setattr(resampling, "_MOST_POINTS", 1)
    assert_same(fit(out=out, resume=True), reference)


def test_a_search_that_stops_in_every_stage_does_none_twice(fit, reference, out, monkeypatch):
    advance, done, budget = search.Search.advance, [], []

    def one_stage_a_run(self):
        if not budget:
            interrupt()
        budget.pop()
        done.append(advance(self).number)

    monkeypatch.setattr(search.Search, "advance", one_stage_a_run)
    for _ in range(10):
        budget.append(1)
        if (found := fit(out=out, resume=True, checkpoint_every=0)).attrs["finished"]:
            break
    assert done == [1, 2, 3, 4]
    assert_same(found, reference)


def test_workers_that_join_and_die_change_nothing(fit, reference, tmp_path, at_draw, monkeypatch):
    monkeypatch.setattr(resampling, "_MOST_POINTS", 8)
    with Cluster(tmp_path) as cluster:
        cluster.add("a", "b")
        at_draw(8, lambda: cluster.kill("a"))
        at_draw(16, lambda: cluster.add("c", threads=2))
        at_draw(24, lambda: cluster.kill("b"))
        assert_same(fit(client=cluster.client), reference)


def test_a_rough_surrogate_gives_way_to_fast_even_after_a_stop(fit, out, monkeypatch, caplog):
    options = {"warmup": 10, "draws": 8, "out": out, "resume": True}
    with monkeypatch.context() as patch:
        patch.setattr(resampling.Resampler, "pilot", lambda self: interrupt())
        assert not fit(**options).attrs["finished"]
    monkeypatch.setattr(resampling, "UNEVEN_SD", 0.0)
    changed = fit(**options, progress=True)
    assert "Changing to the fast sampler" in caplog.text
    assert changed.attrs["sampler"] == changed.attrs["options"]["sampler"] == "fast"
    assert_same(changed, fit(warmup=10, draws=8, sampler="fast"))
    assert fit(**options | {"draws": 9}).attrs["sampler"] == "fast"


def test_weights_that_turn_uneven_once_lead_to_a_tighter_surrogate(fit, reference, at_draw):
    def stall(self, level):
        patch.undo()
        raise resampling.Strayed

    with pytest.MonkeyPatch.context() as patch:
        at_draw(15, lambda: patch.setattr(resampling.HeldChain, "next_tick", stall))
        found = fit()
    assert found.attrs["steps"] == "flow"
    ours, theirs = (one["posterior"]["a"].values for one in (found, reference))
    assert np.array_equal(ours[:, :10], theirs[:, :10])
    assert not np.array_equal(ours[:, 10:], theirs[:, 10:])
    assert np.abs((ours.mean((0, 1)) - theirs.mean((0, 1))) / theirs.std((0, 1))).max() < 1


def test_weights_that_stay_uneven_lead_to_exact_steps(fit, out, at_draw, monkeypatch):
    monkeypatch.setattr(exact_steps, "_TUNING_STAGES", (2, 1))
    at_draw(7, lambda: monkeypatch.setattr(resampling, "MOST_SKIPPED", 0))
    found = fit(out=out, draws=8)
    assert found.attrs["steps"] == "guided"
    assert found["sample_stats"]["accept_items"][:, -5:].mean() > 0


def test_a_point_of_huge_weight_is_never_tightened_away(fit, at_draw, monkeypatch, caplog):
    monkeypatch.setattr(exact_steps, "_TUNING_STAGES", (2, 1))
    with pytest.MonkeyPatch.context() as patch:
        at_draw(7, lambda: patch.setattr(resampling, "_LONGEST_HOLD", 1e-9))
        at_draw(12, patch.undo)
        found = fit(draws=12, progress=True)
    assert found.attrs["steps"] == "guided"
    assert caplog.text.count("takes short, exact steps") == 1


@pytest.mark.parametrize("checked_on", [17_000, 4000])
def test_a_coarse_grid_is_refined(fit, reference, monkeypatch, checked_on):
    monkeypatch.setattr(search, "_ENOUGH_TO_CHECK", checked_on)
    coarse = search.Grid(11, 3.6)
    monkeypatch.setattr(search, "choose_grid", lambda *_: coarse)
    grid = fit(draws=1).attrs["grid"]
    assert grid["error"] <= 0.05
    assert grid["points"] > coarse.size
    assert grid["half_width"] > coarse.half
    monkeypatch.setattr(search, "_MOST_RETURNS", 0)
    with pytest.raises(InputError, match=r"the item q.* still has an error.*sampler='fast'"):
        fit(sampler="marginal")


def test_a_sample_finds_the_error_that_a_grid_gives_everyone(fit, monkeypatch):
    monkeypatch.setattr(search, "choose_grid", lambda *_: search.Grid(11, 3.6))
    monkeypatch.setattr(limits, "GRID_ERROR", np.inf)
    whole = fit(draws=1, sampler="marginal").attrs["grid"]["error"]
    monkeypatch.setattr(search, "_ENOUGH_TO_CHECK", 4000)
    sampled = fit(draws=1, sampler="marginal").attrs["grid"]["error"]
    assert sampled != whole
    assert 0.7 < sampled / whole < 2.5


def test_a_sample_is_calibrated_and_everyone_scored(fit):
    found = fit(sample=11_000, draws=8)
    assert found.attrs["sampler"] == "marginal"
    subjects, scores = found["subjects"].to_dataset(), found["scores"].to_dataset()
    assert (subjects.sizes["subject"], scores.sizes["subject"]) == (11_000, 17_000)
    assert np.array_equal(subjects["mean"][1], scores["mean"].sel(subject=subjects.subject))


def test_what_it_cannot_do_goes_to_fast_or_is_refused(fit, caplog):
    options = {"scores": "chain", "warmup": 0, "draws": 1}
    assert fit(**options, progress=True).attrs["sampler"] == "fast"
    assert "Chose the fast sampler, since scores='chain'" in caplog.text
    with pytest.raises(InputError, match="cannot do this fit: scores='chain'"):
        fit(**options, sampler="marginal")


def test_lambdas_that_only_products_tell_are_refused():
    exam = made_up.exam(7000, 18, seed=1, traits=3)
    apart = exam.answered_again(2, theta=np.random.default_rng(3).normal(size=exam.theta.shape))
    with pytest.raises(InputError, match="fewer than three traits correlate clearly with general"):
        hm.fit(apart.table(), hm.Model(**exam.model()), sampler="marginal", **OPTIONS)


def test_the_guessing_of_a_sharp_easy_item_gives_no_false_peak():
    """θ hides nearly all that the answers say of such an item's c."""
    exam = made_up.exam(60_000, 20, seed=1, guessing=0.2)
    exam.a[0], exam.cuts[0] = 2.7, -4.5
    exam = exam.answered_again(2)
    found = hm.fit(exam.table(), hm.Model(**exam.model()), **OPTIONS | {"theta_every": 0})
    assert (found.attrs["sampler"], found.attrs["steps"]) == ("marginal", "flow")
    slopes = found["posterior"]["a"].values[..., 0]
    assert abs(slopes.mean() - 2.7) < 4 * slopes.std()
