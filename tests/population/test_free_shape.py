"""`shape = "free"`, on answers made apart from the package."""

import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp, softmax
from scipy.stats import multivariate_t, skew

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.dif import Case, short_fit
from hmirt_dask._model.shapes import TERMS, Shape
from hmirt_dask._results.parameters import PopulationSummary
from hmirt_dask._results.report.scale import PageScale
from hmirt_dask._results.scales import ReportingScale

pytestmark = pytest.mark.slow

QUIET = {"threads": 1, "progress": False}
FREE = {"shape": "free"}


@pytest.fixture(scope="module")
def grouped():
    """A fit, its table and the true θ: skewed within two groups, and with a covariate."""
    random = np.random.default_rng(1)
    exam = made_up.exam(8000, 16, seed=random, population="skewed")
    group = np.arange(8000) % 2
    x = random.normal(size=8000)
    theta = (0.5 * group - 0.25 + 0.3 * x + exam.theta[:, 0]) / np.sqrt(1 + 0.25**2 + 0.3**2)
    table = exam.answered_again(random, theta=theta[:, None]).table().assign(group=group, x=x)
    model = hm.Model(**exam.model(population=FREE | {"groups": "group", "covariates": "x"}))
    return hm.fit(table, model, chains=1, draws=50, seed=1, **QUIET), table, theta


def test_the_shape_within_groups_is_found(grouped):
    fit, *_ = grouped
    rows = hm.summary(fit).to_dataframe()
    assert fit.attrs["sampler"] == "marginal"
    assert rows.loc["skewness[theta]", "mean"] == pytest.approx(1, abs=0.2)
    assert rows.loc["effect[theta, x]", "mean"] == pytest.approx(0.28, abs=0.03)
    assert np.isfinite(rows.loc["shape[theta, 1]", ["ess_bulk", "r_hat"]].astype(float)).all()


def test_scores_and_plausible_values_have_the_shape(grouped):
    fit, table, _ = grouped
    blank = table[:2].astype(float)
    blank.iloc[0, :16] = np.nan
    scores = hm.score(blank, fit=fit, **QUIET)["scores"]
    within = fit["posterior"]["skewness"].mean().item()
    explained = 1 - 1 / (1 + 0.25**2 + 0.3**2)
    assert scores["skewness"][0].item() == pytest.approx(within * (1 - explained) ** 1.5, abs=0.06)
    assert scores["mean"][1].item() == pytest.approx(fit["scores"]["mean"][1].item(), abs=1e-3)
    values = hm.export(fit, plausible_values=2, progress=False).to_dataframe().filter(like="_pv")
    assert skew(values.values.ravel()) == pytest.approx(scores["skewness"][0].item(), abs=0.1)


def test_estimates_have_the_shape(grouped):
    fit, table, theta = grouped
    rows = hm.estimate(fit, by="group", **QUIET).to_dataframe().query("group == '1'")
    found = rows.set_index("statistic")["estimate"][["p10", "p50", "p90"]]
    wanted = np.quantile(theta[table["group"] == 1], [0.1, 0.5, 0.9])
    assert found.values == pytest.approx(wanted, abs=0.06)


def test_the_checks_allow_for_the_shape(grouped):
    fit, *_ = grouped
    assert hm.trait_fit(fit, **QUIET)["flag"].item() == ""
    assert (hm.dif(fit, by="group", **QUIET)["flag"] == "").all()
    assert hm.person_fit(fit, **QUIET)["flagged"].mean() < 0.02


def test_the_report_s_groups_have_the_shape_on_a_bent_scale(grouped):
    fit, table, theta = grouped
    knots = np.array([-9.0, 0.0, 9.0])
    bent = ReportingScale(knots, np.array([0.0, 0.0, 900.0]), 100.0)
    scale = PageScale(fit, (0, 1))
    scale.by_trait = [bent]
    found = PopulationSummary(fit, None, scale.put_in_points).sd.mean[:, 0]
    points = bent(theta)
    wanted = [*(points[table["group"] == group].std() for group in (0, 1)), points.std()]
    assert found == pytest.approx(wanted, rel=0.04)  # Normal groups would be over 10% short.


def test_fixing_its_items_under_a_normal_shape_gets_a_warning(grouped, tmp_path, caplog):
    hm.summary(grouped[0], csv=tmp_path / "items.csv")
    fixed = {"summary": tmp_path / "items.csv"}
    hm.Model({"theta": "q*"}, fixed=fixed, population=FREE)
    assert "free shape" not in caplog.text
    hm.Model({"theta": "q*"}, fixed=fixed)
    assert "come from a fit with a free shape" in caplog.text


def test_the_posterior_of_the_shape_is_that_of_importance_sampling():
    exam = made_up.exam(400, 12, seed=2, population="two-humped")
    items = zip(exam.items, exam.a, exam.cuts[:, 0], strict=True)
    fixed = {"items": {name: {"a": a, "b": b, "codes": [0, 1]} for name, a, b in items}}
    model = hm.Model(**exam.model(fixed=fixed, population=FREE | {"standard": True}))
    fit = hm.fit(exam.table(), model, chains=1, draws=500, seed=1, **QUIET)
    draws = fit["posterior"]["shape"].values.reshape(-1, TERMS)

    x = np.linspace(-6.5, 6.5, 66)
    eta = np.outer(exam.a, x) - exam.cuts
    likelihood = np.exp(exam.responses @ log_ndtr(eta) + (1 - exam.responses) @ log_ndtr(-eta))
    proposal = multivariate_t(draws.mean(axis=0), 1.3 * np.cov(draws.T), df=7, seed=0)
    beta = proposal.rvs(2000)
    densities = np.exp([Shape(own).log_density(x) for own in beta])
    logs = np.log(likelihood @ densities.T).sum(axis=0) - (beta**2).sum(axis=1) / 2
    logs -= proposal.logpdf(beta)
    weights = softmax(logs)
    mean = weights @ beta
    sd = np.sqrt(weights @ (beta - mean) ** 2)
    errors = np.exp(logsumexp(2 * logs) - 2 * logsumexp(logs))
    errors += 1 / hm.summary(fit).to_dataframe().query("parameter == 'shape'")["ess_bulk"].values
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * sd * np.sqrt(errors)).all()
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.2)
    density = weights @ densities
    assert density[32] < 0.7 * min(density[28], density[37])


def test_a_small_test_is_resampled_and_resumes(tmp_path):
    exam = made_up.exam(1500, 10, seed=1, population="skewed")
    cohort = hm.import_table(exam.table(), progress=False)
    model = hm.Model(**exam.model(population=FREE))
    options = {"chains": 2, "seed": 1, **QUIET}
    whole = hm.fit(cohort, model, draws=12, **options)
    hm.fit(cohort, model, out=tmp_path / "fit.zarr", draws=6, **options)
    resumed = hm.fit(cohort, model, out=tmp_path / "fit.zarr", resume=True, draws=12, **options)
    assert whole.attrs["steps"] == "flow"
    np.testing.assert_array_equal(resumed["posterior"]["shape"], whole["posterior"]["shape"])


def test_dif_learns_the_shapes_that_a_normal_fit_lacks():
    data, model, _ = Case(60_000, 24, exam={"population": "skewed"}).make(1)
    fit = short_fit(data.drop(columns=["group", "weight"])[:2000], model)
    found = hm.dif(fit, data, by="group", **QUIET)
    assert np.sqrt(np.square(found["shift"] / found["se"]).mean()) < 1.4


def test_the_simulator_draws_from_the_shape():
    model = hm.Model({"t": ["p", "q", "r"]}, population=FREE)
    assert hm.Model.parse(model.to_toml()) == model != hm.Model({"t": ["p", "q", "r"]})
    truth = {"shape": {"t": [0.7]}}
    theta = hm.simulate(model, truth=truth, subjects=20_000, seed=1, progress=False)["true_t"]
    wanted = Shape(0.7 * np.eye(TERMS)[0]).entries[-2]
    assert wanted > 0.5
    assert (theta.mean(), theta.std(), skew(theta)) == pytest.approx((0, 1, wanted), abs=0.05)


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({"population": {"shape": "skewed"}}, {}, 'shape must be "normal" or "free"'),
        ({"correlated": True}, {}, "cannot go with `correlated`"),
        ({"population": FREE | {"clusters": "school"}}, {}, "since it has clusters"),
        ({}, {"sampler": "fast"}, "The fast sampler knows only normal"),
        ({}, {"sampler": "paper"}, "The paper sampler knows only normal"),
        ({}, {"scores": "chain"}, 'No other takes shape = "free"'),
    ],
)
def test_what_cannot_use_the_shape_is_refused(changed, options, message):
    exam = made_up.exam(200, 8, seed=1)
    table = exam.table().assign(school=np.arange(200) % 10)
    items = {"x": exam.items[:4], "y": exam.items[4:]}
    with pytest.raises(hm.InputError, match=message):
        hm.fit(table, hm.Model(items, **{"population": FREE} | changed), **options, **QUIET)
