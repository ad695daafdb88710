"""Matching by raw scores: booklets, weights, several traits, and ETS's classes."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.dif import QUIET
from hmirt_dask._analyses.dif import dif_text
from tests.checks.test_banks import true_fit

SIZE = 12_000
GROUP = np.arange(SIZE) % 2


@pytest.fixture(scope="module")
def exam():
    """Items of one slope on three traits, for which raw scores are nearly sufficient."""
    made = made_up.exam(SIZE, 36, seed=1, traits=3)
    return made.answered_again(2, a=np.ones(36), cuts=np.tile(np.linspace(-1, 1, 12), 3)[:, None])


def with_dif(exam, shifts):
    """The second group is 0.5 SD weaker, and some items are harder for it."""
    theta = exam.theta - 0.5 * GROUP[:, None]
    cuts = exam.cuts.copy()
    cuts[list(shifts), 0] += list(shifts.values())
    table = exam.answered_again(3, theta=theta).table()
    table[GROUP == 1] = exam.answered_again(4, theta=theta, cuts=cuts).table()[GROUP == 1]
    return table.assign(group=GROUP)


def test_the_classes_follow_the_size_of_the_shift(exam):
    found = hm.dif(true_fit(exam), with_dif(exam, {5: 0.6, 17: -0.33}), by="group", **QUIET)
    classes = found["mh_class"].squeeze().to_series()
    assert classes[classes != "A"].to_dict() == {"q05": "C", "q17": "B"}
    assert found["mh_delta"][5] < -1.5 < 1 < found["mh_delta"][17]
    assert "34 in A, 1 in B, 1 in C. In C: q05." in " ".join(dif_text(found).split())


def test_a_hard_booklet_is_not_matched_with_an_easy_one(exam):
    table = with_dif(exam, {})
    has_hard = np.random.default_rng(0).random(SIZE) < np.where(GROUP, 0.8, 0.2)
    table.loc[has_hard, exam.items[:4]] = np.nan
    table.loc[~has_hard, exam.items[8:12]] = np.nan
    found = hm.dif(true_fit(exam), table, by="group", **QUIET)
    assert (found["mh_class"] == "A").all()
    assert abs(found["mh_delta"] / found["mh_se"]).max() < 3.5
    np.testing.assert_array_equal(found["mh_matched"], found["answered"])


def test_weights_count_and_leave_their_effective_size(exam):
    """Those who meet the harder item weigh next to nothing."""
    table = with_dif(exam, {})
    slight = np.arange(SIZE) >= SIZE // 2
    table[slight] = with_dif(exam, {5: 1.5})[slight]
    fit = true_fit(exam)
    weighted = table.assign(w=np.where(slight, 1e-6, 50))
    found = hm.dif(fit, weighted, by="group", weight="w", **QUIET)
    wanted = hm.dif(fit, table[~slight], by="group", **QUIET)
    for column in "mh_delta", "mh_se", "mh_p_value":
        np.testing.assert_allclose(found[column], wanted[column], atol=1e-3)


def test_sheets_that_all_differ_get_no_class():
    exam = made_up.exam(400, 40, seed=1, missing=0.4)
    found = hm.dif(true_fit(exam), exam.table().assign(group=GROUP[:400]), by="group", **QUIET)
    assert (found["mh_class"] == "").all()
    assert found["mh_delta"].isnull().all()
    assert "No ETS classes" in dif_text(found)
