"""Items and subjects that are hard on the marginal sampler. Default fits stay on its quick path."""

import re

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from benchmarks import made_up

pytestmark = pytest.mark.slow


QUIET = {"seed": 1, "threads": 1, "progress": False}


def quick(table, model):
    fit = hm.fit(table, model, **QUIET)
    assert (fit.attrs["sampler"], fit.attrs["steps"]) == ("marginal", "flow")
    assert hm.summary(fit).attrs["converged"]
    assert fit.attrs["draws"] < 700
    return fit


def slopes(fit):
    """(draw, item)."""
    draws = fit["posterior"]["a"]
    items = [label.partition(":")[0] for label in draws[draws.dims[-1]].values]
    return pd.DataFrame(draws.values.reshape(-1, len(items)), columns=items)


@pytest.mark.parametrize("rising", [False, True])
def test_real_natural_sciences_with_an_item_that_is_flat_or_steep(test_data, rising):
    table = pd.read_csv(test_data / "real/enem2019/CN.csv.gz", index_col="id")
    model = hm.Model(items={"t": ["*"]}, guessing=True, rising=rising)
    drawn = slopes(quick(table.drop(columns="booklet"), model))
    assert (drawn["117868"] > 0.5).mean() > 0.1
    assert (drawn["117868"] < 0.1).mean() > 0.1
    assert (drawn > 0).all(axis=None) == rising


@pytest.fixture(scope="module")
def exam():
    return made_up.exam(12_000, 24, seed=3)


def test_a_falling_item_stays_above_0_and_barely_answered_ones_mix():
    exam = made_up.exam(12_000, 24, seed=2, guessing=0.2)
    exam.a[0] = -0.5
    table = exam.answered_again(3).table()
    for k in range(1, 5):
        table.loc[k:, f"q{k:02}"] = np.nan
    drawn = slopes(quick(table, hm.Model(**exam.model(rising=True))))
    assert (drawn > 0).all(axis=None)
    assert drawn["q01"].std() > 3 * drawn["q10"].std()


def test_a_small_group_with_every_answer_wrong(exam):
    table = exam.table().assign(group=np.where(np.arange(12_000) < 30, "few", "most"))
    table.loc[:29, exam.items] = 0
    fit = quick(table, hm.Model(**exam.model(population={"groups": "group"})))
    rows = hm.summary(fit).to_dataframe()
    assert np.ptp(rows[rows["parameter"] == "group_mean"]["mean"]) > 3


def test_an_age_of_999(exam):
    table = exam.table().assign(age=np.random.default_rng(1).integers(16, 21, 12_000))
    table.loc[np.abs(exam.theta[:, 0]).argmin(), "age"] = 999
    quick(table, hm.Model(**exam.model(population={"covariates": ["age"]})))


def test_three_booklets_linked_by_one_item_each(exam):
    table = exam.table()
    for booklet in range(3):
        own = np.arange(8 * booklet, 8 * booklet + 9) % 24
        table.iloc[booklet::3, np.setdiff1d(np.arange(24), own)] = np.nan
    drawn = slopes(quick(table, hm.Model(**exam.model())))
    assert np.abs((drawn.mean() - exam.a) / drawn.std()).max() < 4


def one_letter(table):
    table.iloc[:1200] = np.tile(np.arange(table.shape[1]) % 5 == 0, (1200, 1)).astype("f4")
    return table, {}, r"slopes of q.* steps.*10% of the sheets are exactly alike.*of 1, 2, 3"


def huge_weight(table):
    table["w"] = np.where(table.index == 5, 1e4, 1.0)
    return table, {"weight": "w"}, r'slopes of q.*The subject "6" has 45% of all the weight in "w"'


def weakest_is_999(table):
    table["age"] = np.where(table.index == table.sum(axis=1).idxmin(), 999, 16 + table.index % 5)
    return table, {"covariates": ["age"]}, r'a value of "age" may put.*the value 999, of 1 subject'


@pytest.mark.parametrize("spoil", [one_letter, huge_weight, weakest_is_999])
def test_a_change_to_fast_gives_the_cause_the_rows_and_the_time(spoil, caplog):
    exam = made_up.exam(12_000, 40, seed=6, guessing=0.2)
    table, population, said = spoil(exam.table().set_axis(range(12_000)))
    table.index += 1
    fit = hm.fit(table, hm.Model(**exam.model(population=population)), warmup=2, draws=2, **QUIET)
    assert fit.attrs["sampler"] == "fast"
    change, time = (r.getMessage() for r in caplog.records[:2])
    assert re.match(f"^Changing to the fast sampler.*{said}", change)
    assert "lambda" not in change
    assert time.startswith("Expect about")
