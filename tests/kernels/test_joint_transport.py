"""Carrying ε along with any paths, its density and its gradient, against dense algebra."""

import numpy as np
import pytest

from hmirt_dask._samplers.conditional.joint_transport import (
    PathChange,
    joint_workspace,
    take_paths,
    try_paths,
)
from hmirt_dask._samplers.conditional.move import symmetric
from hmirt_dask._samplers.conditional.subjects import MeasurementModel
from hmirt_dask._samplers.conditional.transport import TransportSums
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.vectors import FIXED_POINT
from tests.kernels.test_transport import NEW, OLD, TRAITS, Case
from tests.sampler import joint_model as model
from tests.sampler.joint_correlated import DESIGN
from tests.sampler.joint_model import FIRST

LAYOUT = KernelLayout(DESIGN)
START = np.r_[OLD, 0.5, -0.3, 0.2]
"""λ, then the three correlations."""


def paths(links):
    return model.traits_from(links[None, :-3], np.eye(TRAITS)[None], links[None, -3:])[0]


@pytest.mark.parametrize(
    "links", [START, np.r_[NEW["elsewhere"], -0.6, 0.1, 0.4], np.r_[OLD, 0.999, -0.5, -0.5]]
)
def test_the_map_its_density_and_its_gradient(links):
    case = Case(paths, START)
    steps = 1e-6 * np.eye(len(links))[[0, 3, 7, -3, -2, -1]]
    jacobian = np.array([paths(links + h) - paths(links - h) for h in steps])[:, :FIRST] / 2e-6
    gradients = np.array([case.density(links + h) - case.density(links - h) for h in steps]) / 2e-6

    ends = (paths(end).astype(np.float32) for end in (START, links))
    change = PathChange(*ends, np.any(links != START))
    work = joint_workspace(LAYOUT)
    shapes = 1, (FIRST, TRAITS), (len(steps), len(steps))
    sums = TransportSums(*(np.zeros(shape, np.int64) for shape in shapes))
    exam = MeasurementModel(
        LAYOUT.items, LAYOUT.tree, LAYOUT.to_values(case.parameters)[0].astype(np.float32)
    )
    single = jacobian.astype(np.float32, order="C")
    try_paths(exam, change, single, case.subjects(case.eps), work, sums)

    assert sums.value[0] / FIXED_POINT == pytest.approx(case.density(links).sum(), abs=0.01)
    gradient = np.einsum("aft,ft->a", jacobian, sums.gradient) / FIXED_POINT
    np.testing.assert_allclose(gradient, gradients.sum(axis=1), rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(symmetric(sums.outer), gradients @ gradients.T, rtol=1e-3, atol=0.05)

    eps = case.eps.copy()
    take_paths(change, case.subjects(eps), work)
    np.testing.assert_allclose(eps[0].T, case.carried(links)[0], atol=1e-4)
