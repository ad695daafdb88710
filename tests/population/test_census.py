"""The census's sparse moments against their definitions, subject by subject."""

import tracemalloc

import numpy as np
import pytest

from hmirt_dask._model.census import Census, coefficient_information
from hmirt_dask._model.regression import Background, Regression, Term


def counted(subjects, groups, levels):
    """A cohort with a number and a covariate of categories, and its census from two blocks."""
    random = np.random.default_rng(levels)
    centres = random.dirichlet(np.ones(levels))
    terms = [Term("age", None, 30, 2), *(Term("town", str(k), c, 1) for k, c in enumerate(centres))]
    at = random.integers(0, levels + 1, subjects)[:, None] == np.arange(levels)
    who = Background(
        group=np.arange(subjects) % groups,
        cluster=np.zeros(subjects, int),
        terms=np.column_stack([random.normal(size=subjects), at - centres]),
        weight=random.uniform(0.5, 1.5, subjects),
    )
    regression = Regression(tuple(terms), groups=tuple(map(str, range(groups))))
    return who, Census.of(regression, [who.at(slice(7)), who.at(slice(7, None))])


def test_the_moments_of_a_line():
    who, census = counted(60, 3, 5)
    lines = np.random.default_rng(0).normal(size=(2, 3, 7, 4))
    fitted = np.einsum("jk,cjkt->cjt", np.insert(who.terms, 0, 1, axis=1), lines[:, who.group])
    shares = np.eye(3)[who.group] * who.weight[:, None] / 60
    first, second = census.moments_of(lines)
    np.testing.assert_allclose(first, np.einsum("jg,cjt->cgt", shares, fitted))
    np.testing.assert_allclose(second, np.einsum("jg,cjt,cju->cgtu", shares, fitted, fitted))


def test_the_information_on_the_coefficients():
    who, census = counted(60, 3, 5)
    each = np.random.default_rng(0).normal(size=(3, 2, 4, 2, 4))
    # How a subject's mean and log SD move with each row of the table.
    jacobian = np.zeros((60, 2, 12))
    jacobian[:, 0, :9] = np.column_stack([np.eye(3)[who.group], who.terms])
    jacobian[:, 1, 9:] = np.eye(3)[who.group]
    wanted = np.einsum(
        "j,jkr,jktmu,jms->rtsu", who.weight / 60, jacobian, each[who.group], jacobian
    )
    assert coefficient_information(census, each) == pytest.approx(wanted.reshape(48, 48))


def test_memory_does_not_follow_groups_times_categories_squared():
    tracemalloc.start()
    try:
        counted(1500, 200, 600)
        assert tracemalloc.get_traced_memory()[1] < 200 * 600**2 * 8 / 10
    finally:
        tracemalloc.stop()
