"""The flat vector of parameters, against the padded arrays and a fit's labelled ones."""

import numpy as np
import pytest

from hmirt_dask import Model
from hmirt_dask._model import labels
from hmirt_dask._model.items.priors import CUT_FREEDOM, written_priors
from hmirt_dask._model.layout import ParameterLayout

CATEGORIES = {f"{trait}{k}": 2 for trait in "xy" for k in range(4)} | {"x2": 4, "y2": 3, "z": 2}
MODEL = Model(
    {"X": ["x*", "z"], "Y": ["y*", "z"]},
    link="logit",
    correlated=True,
    guessing="x1",
    partial_credit="y2",
    rising="y1",
    priors={"a": {"mean": 1.702, "sd": 3.404}},
    fixed={"items": {"x0": {"a": 1.702, "b": -1.702}}},
)


@pytest.fixture(scope="module")
def layout():
    observed = {item: dict.fromkeys(range(count), 9) for item, count in CATEGORIES.items()}
    return ParameterLayout(MODEL._bind(observed))


@pytest.fixture(scope="module")
def rows(layout):
    """Three draws, whose values ascend, but for the steps of partial credit."""
    rows = np.tile(layout.pack(layout.design.blank()), (3, 1))
    free = np.r_[np.flatnonzero(layout.is_free), layout.rho.start]
    rows[:, free] = np.sort(np.random.default_rng(0).uniform(0.1, 0.9, (3, len(free))))
    steps = layout.cut_at[~layout.design.ordered[layout.cut_item]]
    rows[:, steps] = rows[:, steps[::-1]]
    return rows


def test_an_item_has_its_slopes_then_its_cuts_then_c(layout, rows):
    draw = layout.unpack(rows[0])
    design = layout.design
    for i in range(len(design.items)):
        own = np.r_[draw.a[i, design.loads[i]], draw.cuts[i, design.has_cut[i]], draw.c[i]]
        np.testing.assert_array_equal(rows[0, layout.items.offset[i] :][: len(own)], own)
    np.testing.assert_array_equal(layout.pack(draw), rows[0])


def test_a_fits_arrays_give_the_vectors_back(layout, rows):
    stored = labels.pack(layout.design, layout.unpack(rows))
    assert sum(stored[kind].shape[1] for kind in ("a", "b", "c", "threshold")) == sum(
        layout.is_free
    )
    np.testing.assert_allclose(layout.from_labelled(stored, np.array([2, 0])), rows[[2, 0]])


def test_unconstrained_coordinates_give_the_vectors_back(layout, rows):
    np.testing.assert_allclose(layout.from_unconstrained(layout.to_unconstrained(rows)), rows)


def test_written_priors_are_in_the_normal_metric_and_the_others_are_learnt(layout):
    priors = written_priors(layout)
    np.testing.assert_allclose(priors.centre[layout.slope_at], 1)
    np.testing.assert_allclose(priors.scale[layout.slope_at], 2)
    assert np.isinf(priors.freedom[layout.slope_at]).all()
    learnt = priors.freedom[layout.cut_at] == CUT_FREEDOM
    np.testing.assert_array_equal(learnt, layout.is_free[layout.cut_at])
