"""Listed responses give what the same responses give when dense."""

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._samplers.conditional.item_likelihood import dense_by_item, sparse_by_item
from hmirt_dask._samplers.conditional.subject_likelihood import new_point, subject_loglik
from hmirt_dask._samplers.conditional.subjects import MeasurementModel, tile_of
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.vectors import FIXED_POINT
from tests.kernels.plain import as_columns, as_lists, subjects_of
from tests.sampler import joint_kinds, joint_model


@kernel
def evaluate(exam, subjects, tile, point):
    subject_loglik(exam, tile_of(subjects, tile), point)


@pytest.fixture(params=[joint_model, joint_kinds.CURVES], ids=["probit", "logit and partial"])
def case(request):
    """Two candidates, and three tiles: one with holes, one empty, and one cut short."""
    rng = np.random.default_rng(0)
    layout = KernelLayout(request.param.DESIGN)
    values = layout.to_values(request.param.draw_parameters(rng, 2)).astype("f4")
    responses = rng.integers(layout.items.categories[:, None], size=(3, len(layout.free), TILE))
    responses[rng.random(responses.shape) < 0.7] = responses[1] = responses[2, :, 9:] = MISSING
    theta = rng.normal(0, 4, (3, layout.traits, TILE)).astype("f4")
    dense = subjects_of(2 * TILE + 9, responses.astype("u1"), theta)
    dense.weights[:] *= rng.uniform(0, 3, dense.weights.shape)
    dense = dense._replace(weighted=True)
    return layout, values, (dense, as_lists(dense, layout.items))


@pytest.mark.parametrize("tile", range(3))
def test_by_subject(case, tile):
    layout, values, both = case
    found = []
    for subjects in both:
        point = new_point(layout.tree)
        point.theta[:-1] = subjects.eps[tile]
        exam = MeasurementModel(layout.items, layout.tree, values[0])
        evaluate(exam, subjects, tile, point)
        found.append(np.vstack([point.loglik, point.gradient, *point.information]))
    assert (found[0][0].min() < -10) == (tile != 1)
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("every", [1, 3])
def test_by_item(case, every):
    layout, values, both = case
    chosen = np.arange(0, len(layout.free), every)
    sums = np.zeros((2, 2, len(layout.free)), int)
    dense = both[0]
    items = layout.items
    dense_by_item(items, chosen, values, dense, dense.eps, sums[0])
    sparse_by_item(items, chosen, values, as_columns(dense), dense.eps, sums[1])
    assert np.flatnonzero(sums[1, 0]).tolist() == chosen.tolist()
    np.testing.assert_allclose(*sums / FIXED_POINT, rtol=1e-5)
