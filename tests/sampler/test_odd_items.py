"""Items that one Gaussian does not describe. The exams are made apart from the package."""

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up, odd_items
from hmirt_dask._samplers.conditional.mode_jump import has_second_mode

pytestmark = pytest.mark.slow


QUIET = {"seed": 1, "threads": 1, "scores": "chain", "progress": False}


def test_chains_share_their_time_between_two_modes_of_equal_mass():
    data, model = odd_items.mirrored(6000, 24, traits=3, depth=0.6, seed=1)
    fit = hm.fit(data, model, chains=2, warmup=100, draws=400, **QUIET)
    rising = odd_items.slopes_of_u(fit) > 0
    assert (np.diff(rising).sum(axis=1) > 10).all()
    # With 25 crossings a chain, the share's standard error is 0.07.
    assert abs(rising.mean() - 0.5) < 0.25


def test_chains_leave_the_rising_mode_that_they_start_near_if_the_falling_one_has_the_mass():
    data, model = odd_items.with_u_shape(12_000, 16, traits=1, left=0.75, right=0.6, seed=3)
    fit = hm.fit(data, model, warmup=80, draws=20, **QUIET)
    assert (odd_items.slopes_of_u(fit) < -0.5).all()


@pytest.mark.parametrize(
    ("right", "rising", "expected"),
    [
        ([20, 20, 40, 90], True, False),
        ([20, 20, 40, 90], False, True),
        ([70, 20, 20, 70], True, True),
        ([70, 20, 20, 70], False, True),
        ([31, 30, 29, 30], True, False),
    ],
)
def test_a_rival_is_a_step_the_other_way_that_fits_well(right, rising, expected):
    counts = np.column_stack([100 - np.array(right), right])
    assert has_second_mode(counts, np.array(rising)) == expected


def test_the_marginal_sampler_weighs_a_distant_mode_and_never_hides_an_equal_one(monkeypatch):
    """The search reaches the rising mode first. The falling one is higher by over 200."""
    monkeypatch.setattr("hmirt_dask._samplers.marginal.exact_steps._TUNING_STAGES", (1,))
    options = {"sampler": "marginal", "draws": 2, "warmup": 0, "seed": 1, "progress": False}
    data, model = odd_items.with_u_shape(40_000, 16, traits=1, left=0.8, right=0.6, seed=3)
    assert (odd_items.slopes_of_u(hm.fit(data, model, **options)) < -0.5).all()
    with pytest.raises(hm.InputError, match=r"the item u fits about as well with two.*fast"):
        hm.fit(*odd_items.mirrored(40_000, 16, traits=1, depth=0.6, seed=1), **options)


def test_an_item_of_many_categories_converges():
    exam = made_up.exam(3000, 20, seed=1, categories=[101] + [2] * 19)
    fit = hm.fit(exam.table(), hm.Model(**exam.model()), draws=500, **QUIET)
    assert hm.summary(fit).attrs["converged"]
