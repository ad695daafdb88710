"""Comparing fits on held-out subjects, and the two commands."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import logsumexp, softmax

from hmirt_dask import InputError, Model, compare, fit, simulate
from hmirt_dask._cli import main
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of, draws_of
from tests.scoring.exact import posterior
from tests.scoring.fits import ITEMS, MODEL, simulated, table_of, true_fit

pytestmark = pytest.mark.slow


QUIET = {"progress": False, "threads": 1}
UNRELATED = {"lambda": [0.0, 0.0, 0.0]}


@pytest.fixture(scope="module")
def cohort():
    return simulated(600)


def test_the_true_structure_wins_on_those_that_neither_fit_saw(cohort):
    found = compare(true_fit(cohort, 100, **UNRELATED), true_fit(cohort, 200), **QUIET)
    assert found.attrs["better"] == "second"
    assert found["subjects"] == 400
    assert found["difference"] < -5 * found["standard_error"] < 0
    assert compare(*[true_fit(cohort, 100)] * 2, **QUIET).attrs["better"] == "neither"


def test_the_likelihood_is_averaged_over_draws_as_brute_force_does():
    data = simulate(Model({"t": list("abcdef")}), subjects=300, seed=0, progress=False)
    b = Cohort(data.attrs["url"]).about["truth"]["parameters"]["b"]
    fits = (
        true_fit(data, 100, b=np.random.default_rng(0).normal(b, 0.3, (400, 6))),
        true_fit(data, 9),
    )
    sheets = table_of(data).values[100:].astype(np.uint8)
    exact = []
    for one in fits:
        draws = draws_of(one)[0]
        logs = [posterior(design_of(one), draws[k], sheets, 81)[3] for k in range(len(draws.lam))]
        exact.append(np.log(np.exp(logs).mean(axis=0)))
    found = compare(*fits, **QUIET)
    np.testing.assert_allclose(found["log_predictive"], np.sum(exact, axis=1), atol=1.0)
    error = np.std(exact[0] - exact[1]) * np.sqrt(200)
    assert found["standard_error"] == pytest.approx(error, rel=0.25)


def test_leaving_each_subject_out_in_turn_agrees_with_brute_force():
    """Only b is unknown, and it is the same for all items. So its posterior fits on a line."""
    data = simulate(Model({"t": list("abcdef")}), subjects=40, seed=0, progress=False)
    known = true_fit(data)
    sheets = table_of(data).values.astype(np.uint8)
    line = np.linspace(-1.5, 1.5, 301)
    each = draws_of(true_fit(data, b=np.outer(line, np.ones(6))))[0]
    logs = np.array([posterior(design_of(known), each[k], sheets, 81)[3] for k in range(301)])
    whole = logs.sum(axis=1)
    exact = (logsumexp(whole) - logsumexp(whole[:, None] - logs, axis=0)).sum()
    quantiles = np.interp((np.arange(400) + 0.5) / 400, softmax(whole).cumsum(), line + 0.005)
    found = compare(true_fit(data, b=np.outer(quantiles, np.ones(6))), known, **QUIET)
    assert found.attrs["method"] == "left out in turn"
    assert found["log_predictive"][0] == pytest.approx(exact, abs=0.1)
    in_sample = (logsumexp(whole[:, None] + logs, axis=0) - logsumexp(whole)).sum()
    assert in_sample - exact > 0.5


def test_subjects_that_weigh_too_much_to_be_left_out_are_refused():
    data = simulate(Model({"t": "q*"}), items={f"q{i}": 2 for i in range(80)}, subjects=25, seed=0)
    b = Cohort(data.attrs["url"]).about["truth"]["parameters"]["b"]
    vague = true_fit(data, b=np.random.default_rng(0).normal(b, 0.6, (100, 80)))
    with pytest.raises(InputError, match="weigh so much"):
        compare(vague, true_fit(data), **QUIET)


@pytest.mark.parametrize("form", ["table", "renamed"])
def test_fitted_subjects_are_refused_in_another_file(cohort, form):
    table = table_of(cohort)[::-1]
    data = {"table": table, "renamed": table.rename(index="new{}".format)}[form]
    with pytest.raises(InputError, match="neither fit has seen"):
        compare(true_fit(cohort), true_fit(cohort, 100), data, **QUIET)


def test_another_cohort_loses_only_those_that_were_fitted(cohort, caplog):
    more = table_of(simulated(900))
    fits = (true_fit(cohort), true_fit(cohort, **UNRELATED))
    assert compare(*fits, more, **QUIET)["subjects"] == 300
    assert "Left out 600 subjects" in caplog.text
    same_ids = more[600:].set_axis(more.index[:300])
    assert compare(*fits, same_ids, **QUIET)["subjects"] == 300


def test_only_shared_items_count(cohort, caplog):
    fewer = simulated(600, items={k: n for k, n in ITEMS.items() if k != "z14"} | {"x0": 3})
    fits = (true_fit(cohort), true_fit(fewer))
    new = table_of(simulated(100, seed=8))
    found = compare(*fits, new, **QUIET)
    assert "left out: x0, z14" in caplog.text
    alone = compare(fits[0], fits[0], new.assign(x0=np.nan, z14=np.nan), **QUIET)
    assert found["log_predictive"][0] == alone["log_predictive"][0]


def test_the_commands_on_real_fits(cohort, tmp_path):
    paths = [str(tmp_path / name) for name in ("tree.zarr", "flat.zarr", "i.csv", "p.csv")]
    flat = Model({"x": "x*", "y": ["y*", "x1"], "z": "z*"}, guessing="z*")
    for model, out in zip((MODEL, flat), paths, strict=False):
        fit(cohort, model, out=out, sample=300, seed=1, chains=1, warmup=150, draws=150, **QUIET)

    def run(*words):
        result = CliRunner().invoke(main, words)
        return result.exit_code, result.output

    code, text = run("compare", *paths[:2])
    assert (code, "The first fit predicts 300 held-out subjects better" in text) == (0, True), text
    assert text.count("Running on") == 1
    check = "check", paths[0], "--items-csv", paths[2], "--persons-csv", paths[3]
    code, text = run(*check)
    assert code == 0
    for words in ("look hierarchical", "of 45", "of 600"):
        assert words in text
    assert "  misfit" not in text
    assert text.count("Running on") == 1
    assert [len((tmp_path / n).read_text().splitlines()) for n in ("i.csv", "p.csv")] == [46, 601]
    assert run(*check)[0] == 2
