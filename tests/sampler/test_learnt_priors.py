"""Item priors are learnt by default, and stay as they were written or begun."""

import dataclasses

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._store.fit import design_of
from tests.sampler import joint, joint_model
from tests.sampler.joint_learnt import LearntModel

pytestmark = pytest.mark.slow


SHORT = {"chains": 1, "warmup": 100, "draws": 100, "seed": 1, "threads": 1, "progress": False}


def fitted(exam, priors=None, **options):
    model = hm.Model(**exam.model(priors=priors))
    return hm.fit(exam.table(), model, **SHORT | {"sampler": "fast", "scores": "chain"} | options)


def slopes(fit):
    return fit["posterior"]["a"].mean(["chain", "draw"]).values


def test_the_walk_keeps_the_priors_of_large_families():
    repeated = np.repeat([0, 3, 6], 7)
    by_item = ("loads", "guessing", "fixed_item")
    design = dataclasses.replace(
        joint_model.DESIGN,
        items=tuple(map(str, range(len(repeated)))),
        codes=tuple(joint_model.DESIGN.codes[i] for i in repeated),
        fixed=joint_model.Parameters(
            np.zeros((21, 7)), np.zeros((21, 2)), np.zeros(21), np.zeros(10)
        ),
        **{name: getattr(joint_model.DESIGN, name)[repeated] for name in by_item},
    )
    model = LearntModel(design=design, leading={"graded:t0", "guessing:t0+t1:t1"})
    rng = np.random.default_rng(0)
    layout = KernelLayout(model.DESIGN)
    start = model.draw_parameters(rng, 8000)
    end = start.copy()
    for _ in range(2):
        end.pooled = layout.pools.update(end.pooled, layout.to_values(start), rng)
    assert ((end.pooled != start.pooled).mean(axis=0) > 0.7).all()
    before, after = (np.hstack(list(model.of_priors(p).values())) for p in (start, end))
    drift = after - before
    assert (np.abs(drift.mean(axis=0)) < joint.LIMIT * drift.std(axis=0) / len(drift) ** 0.5).all()


def test_many_items_leave_the_origin_and_unit_to_few_subjects(caplog):
    exam = made_up.exam(80, 300, seed=1)
    # A hard test, whose cuts follow its slopes, taken by a cohort that is exactly standard.
    theta = (exam.theta - exam.theta.mean()) / exam.theta.std()
    exam = exam.answered_again(2, theta=theta, cuts=exam.cuts + 0.7 * exam.a[:, None])
    fit = fitted(exam)
    kept = [exam.items.index(item) for item in design_of(fit).items]
    assert np.median(slopes(fit) / exam.a[kept]) == pytest.approx(1, abs=0.1)
    assert abs(fit["scores"]["mean"].values.mean()) < 0.1
    assert "collapse" not in caplog.text

    assert np.median(slopes(fitted(exam, {"learn": False})) / exam.a[kept]) > 1.5
    assert "The scale will collapse" in caplog.text


def test_a_wrong_key_and_a_sharp_item_show_among_equal_slopes():
    a = np.r_[-1.0, 3.0, np.ones(28)]
    exam = made_up.exam(600, 30, seed=3)
    fit = fitted(exam.answered_again(4, a=a, cuts=exam.cuts / 2), draws=300)
    sd = fit["posterior"]["a"].std(["chain", "draw"]).values
    assert (np.abs(slopes(fit) - a) < 3.5 * sd).all()
    assert slopes(fit)[0] < -0.7
    assert slopes(fit)[1] > 2


@pytest.fixture(scope="module")
def exam():
    return made_up.exam(300, 8, seed=5, guessing=0.2, categories=[2] * 6 + [4] * 2)


def test_a_written_prior_holds_while_the_others_are_learnt(exam, caplog):
    fit = fitted(exam, {"a": {"mean": 0.5, "sd": 0.001}})
    np.testing.assert_allclose(slopes(fit), 0.5, atol=0.005)
    roles = {name.partition(":")[0] for name in fit["posterior"]["prior_parameter"].values}
    assert roles == {"difficulty", "cut_centre", "cut_scale", "c_mode", "c_weight"}
    assert hm.Model.parse(fit.attrs["model"])._spec.priors == design_of(fit).priors


def test_one_line_gives_the_fixed_priors(exam):
    text = '[items]\ntheta = ["q*"]\n[priors]\n'
    written = "a = {mean = 1, sd = 2}\nb = {sd = 4}\nc = {alpha = 2, beta = 8}\nthreshold = {}\n"
    assert hm.Model.parse(f"{text}learn = false") == hm.Model.parse(text + written)
    with pytest.raises(hm.InputError, match="learn must be true or false"):
        hm.Model.parse(f'{text}learn = "no"')


def test_the_papers_sampler_and_presets_learn_nothing(exam):
    assert "item_prior" not in fitted(exam, sampler="paper", warmup=2, draws=2)["posterior"]
    cohort = hm.simulate("paper-1", subjects=50, seed=1, progress=False)
    fit = hm.fit(cohort, **SHORT | {"warmup": 2, "draws": 2, "scores": "chain"})
    assert not design_of(fit).priors.learnt


def test_a_resumed_fit_keeps_the_priors_that_it_began_with(exam, tmp_path):
    whole = fitted(exam, {"learn": False}, warmup=10, draws=8)
    fitted(exam, {"learn": False}, out=tmp_path / "fixed", warmup=10, draws=4)
    resumed = fitted(exam, out=tmp_path / "fixed", resume=True, warmup=10, draws=8)
    np.testing.assert_array_equal(resumed["posterior"]["a"], whole["posterior"]["a"])

    fitted(exam, out=tmp_path / "learnt", warmup=10, draws=4)
    with pytest.raises(hm.InputError, match="another model"):
        fitted(exam, {"learn": False}, out=tmp_path / "learnt", resume=True, warmup=10, draws=8)


def test_chains_that_disagree_on_the_priors_have_not_converged(exam):
    fit = fitted(exam, chains=2, warmup=2, draws=400).copy(deep=True)
    rng = np.random.default_rng(0)
    for kind in fit["posterior"].data_vars.values():
        kind.values[:] = kind.values.mean(axis=(0, 1)) + rng.normal(0, 0.001, kind.shape)
    assert hm.summary(fit).attrs["converged"]
    fit["posterior"]["item_prior"].values[0, :, 0] += 1
    assert not hm.summary(fit).attrs["converged"]
    verdict = hm.summary(fit).attrs["verdict"]
    assert "disagree on the learnt item priors, where slope_centre:graded:theta" in verdict
