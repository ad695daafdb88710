"""The map that carries ε along with λ, its density and its gradient, against dense algebra."""

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._samplers.conditional.move import symmetric
from hmirt_dask._samplers.conditional.subjects import MeasurementModel
from hmirt_dask._samplers.conditional.transport import (
    Edges,
    TransportSums,
    empty_transport_sums,
    take_edges,
    transport_workspace,
    try_edges,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.vectors import FIXED_POINT
from tests.kernels.plain import subjects_of
from tests.sampler import joint_model as model
from tests.sampler.joint_model import DESIGN, FIRST, PARENT

TRAITS = len(PARENT)
SUBJECTS = 200
LAYOUT = KernelLayout(DESIGN)
WORK = transport_workspace(LAYOUT)
edges = Edges.of
OLD = np.array([0.8, -0.4, 1, 0.7, -1, 0.6, 0, 0.9, 0, 0])
NEW = {
    "the same": OLD,
    "elsewhere": np.array([0.5, 0.3, 1, -0.2, -1, 0.6, 0, 0.6, 0, 0]),
    "nearly ±1": np.array([0.9999, -0.9999, 1, 0.999, -1, 0.6, 0, 0.99999, 0, 0]),
}


def paths(lam):
    return model.traits_from(lam[None], np.eye(TRAITS)[None])[0]


class Case:
    """A tile that is partly padding, with an arbitrary approximation."""

    def __init__(self, paths=paths, old=OLD):
        """ε starts at the `paths` of `old`."""
        self.paths = paths
        self.old = old
        rng = np.random.default_rng(0)
        self.parameters = model.draw_parameters(rng, 1)
        self.eps = rng.standard_normal((1, TRAITS, TILE)).astype(np.float32)
        self.y = model.draw_responses(
            rng, model.Unknowns(self.parameters, model.traits_from(OLD[None], self.eps))
        )
        self.y[..., SUBJECTS:] = MISSING
        d = rng.exponential(2, (FIRST, TILE)) * (rng.random((FIRST, TILE)) < 0.8)
        self.approximations = np.array([[d, d * rng.standard_normal(d.shape)]], np.float32)

    def gaussian(self, lam):
        """By subject, the approximate mean of ε and its precision's Cholesky factor."""
        first = self.paths(lam)[:FIRST]
        d, h = self.approximations[0].astype(float)
        precision = np.eye(TRAITS) + np.einsum("tr,tj,tc->jrc", first, d, first)
        return np.linalg.solve(precision, (h.T @ first)[..., None]), np.linalg.cholesky(precision)

    def carried(self, lam):
        """ε (subject, trait) with the same standard normals, and the log of dε / du."""
        (old_mean, old_root), (mean, root) = self.gaussian(self.old), self.gaussian(lam)
        normals = old_root.swapaxes(1, 2) @ (self.eps[0].T[..., None] - old_mean)
        eps = mean + np.linalg.solve(root.swapaxes(1, 2), normals)
        return eps[..., 0], -np.linalg.slogdet(root)[1]

    def density(self, lam):
        eps, jacobian = self.carried(lam)
        unknowns = model.Unknowns(self.parameters, (self.paths(lam) @ eps.T)[None])
        loglik = model.log_likelihood(unknowns, self.y)[0].sum(axis=0)
        return (loglik - (eps**2).sum(axis=1) / 2 + jacobian)[:SUBJECTS]

    def subjects(self, eps):
        return subjects_of(SUBJECTS, self.y, eps, self.approximations)

    def sums(self, lam):
        values = LAYOUT.to_values(self.parameters)[0].astype(np.float32)
        exam = MeasurementModel(LAYOUT.items, LAYOUT.tree, values)
        sums = empty_transport_sums(TRAITS)
        try_edges(exam, edges(OLD), edges(lam), self.subjects(self.eps), WORK, sums)
        value = sums.value / FIXED_POINT
        gradient = sums.gradient / FIXED_POINT
        return TransportSums(value, gradient, symmetric(sums.outer))


@pytest.mark.parametrize("name", NEW)
def test_carrying_holds_the_standard_normals_and_is_undone(name):
    case = Case()
    eps = case.eps.copy()
    take_edges(PARENT, edges(OLD), edges(NEW[name]), case.subjects(eps), WORK)
    np.testing.assert_allclose(eps[0].T, case.carried(NEW[name])[0], rtol=0, atol=1e-5)
    take_edges(PARENT, edges(NEW[name]), edges(OLD), case.subjects(eps), WORK)
    np.testing.assert_allclose(eps, case.eps, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", NEW)
def test_density_includes_the_jacobian(name):
    case = Case()
    assert case.sums(NEW[name]).value[0] == pytest.approx(case.density(NEW[name]).sum(), abs=1e-3)


@pytest.mark.parametrize("name", NEW)
def test_gradient_and_metric_match_finite_differences(name):
    case = Case()
    lam = NEW[name]
    free = np.flatnonzero(DESIGN.free_lam)
    step = 1e-4

    def turned(t, by):
        return case.density(np.where(np.arange(TRAITS) == t, np.sin(np.arcsin(lam) + by), lam))

    slopes = np.array([(turned(t, step) - turned(t, -step)) / (2 * step) for t in free])
    sums = case.sums(lam)
    np.testing.assert_allclose(sums.gradient[free], slopes.sum(axis=1), rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(
        sums.outer[np.ix_(free, free)], slopes @ slopes.T, rtol=1e-5, atol=1e-3
    )
