"""Subjects with their own means, SDs and weights, against brute force."""

import numpy as np
import pytest

from hmirt_dask._model.prior import Prior
from hmirt_dask._model.regression import Background, Coefficients, Placement
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    BlockPass,
    Grid,
    TreeQuadrature,
    summed_log_likelihood,
)
from tests.grid import dense

ITEMS = [(0,), (1,)] * 6
SHAPES = {
    "a tree": ([2, 2, -1], [0.95, -0.6, 0], ITEMS),
    "a pair": ([2, 2, -1], [0.9, 0.7, 0], [*ITEMS, (0, 1), (0, 1)]),
    "two roots": ([-1, -1], [0, 0], ITEMS),
}
SUBJECTS = 10


class Case:
    def __init__(self, name):
        self.design, self.parameters = dense.model(*SHAPES[name])
        self.responses = dense.answers(self.design, self.parameters, SUBJECTS)
        self.responses[0], self.responses[1] = 0, self.design.categories - 1
        rng = np.random.default_rng(1)
        units = rng.integers(2, size=(2, SUBJECTS)).astype(np.int32)
        self.who = Background(*units, rng.normal(size=(SUBJECTS, 2)), rng.gamma(2, size=SUBJECTS))
        self.coefficients = Coefficients(
            *(rng.normal(0, sd, (2, 2)) for sd in (0.6, 0.15, 0.3, 0.3))
        )
        self.quadrature = TreeQuadrature(self.design, Grid(71, 7.7))
        self.tables = self.quadrature.tables(self.parameters)
        self.placement = self.coefficients.place(self.who)
        block = self.quadrature.block(self.responses, 1, self.tables, 1e-9, [self.placement])
        self.block = block.described(self.who, weighted=True)

    def exact(self, placement, lam=None):
        """Each subject's log likelihood, and its posterior means on the first level."""
        lam = self.parameters.lam if lam is None else lam
        eta, weights = dense.on_residuals(self.design, lam, np.linspace(-6.3, 6.3, 29))
        logs, means = np.empty(SUBJECTS), np.empty((SUBJECTS, 2))
        for j, (mean, sd) in enumerate(zip(*placement, strict=True)):
            theta, sheet = mean + sd * eta[:, :2], self.responses[j, None]
            (logs[j],), posterior = dense.integrate(
                self.design, self.parameters, sheet, theta, weights
            )
            means[j] = posterior @ theta
        return logs, means


@pytest.mark.parametrize("name", SHAPES)
def test_every_kind_of_pass_gives_the_weighted_likelihood(name):
    case = Case(name)
    placed = case.block.placed(case.placement)
    unanchored = case.quadrature.block(case.responses).placed(case.placement)
    logs, means = case.exact(case.placement)
    for block, tail in (placed, 0.0), (unanchored, 1e-8):
        found = BlockPass(block, case.tables[0], tail).moments()
        np.testing.assert_allclose(found.log_likelihood, logs, atol=2e-3)
        np.testing.assert_allclose(found.mean[:, :2], means, atol=2e-3)
    counts = BlockPass(placed, case.tables[0]).counts()
    together = summed_log_likelihood(case.block, case.tables, case.coefficients.at(None))
    for total in counts.log_likelihood, together[0]:
        assert total / FIXED_POINT == pytest.approx(
            case.who.weight @ found.log_likelihood, abs=1e-4
        )
    answered = case.who.weight @ (case.responses[:, : len(ITEMS)] < 255)
    assert counts.single.sum() / FIXED_POINT == pytest.approx(answered.sum(), rel=1e-5)


@pytest.mark.parametrize("lam", [0.3, 0.95, 0.98, 0.9999])
def test_sets_agree_with_one_pass_however_narrow_a_transition_is_beside_its_window(lam):
    case = Case("a tree")
    case.parameters.lam[0] = lam
    tables = case.quadrature.tables(case.parameters)
    whole = case.quadrature.block(case.responses).described(case.who, weighted=True)
    for block in case.block, whole:
        (together,) = summed_log_likelihood(block, tables, case.coefficients.at(None))
        alone = BlockPass(block.placed(case.placement), tables[0]).total()
        assert together / FIXED_POINT == pytest.approx(alone, abs=1e-4)


@pytest.mark.parametrize("name", SHAPES)
def test_draws_do_not_stay_in_the_windows_of_an_earlier_prior(name):
    case = Case(name)
    sheets, traits = np.tile(case.responses, (50, 1)), len(case.design.traits)
    here = Placement(np.full((len(sheets), traits), 1.0), np.ones((len(sheets), traits)))
    integrator = case.quadrature
    used, fresh = (next(integrator.batches(DenseResponses(sheets))) for _ in range(2))
    elsewhere = Prior(Placement(-2 * here.mean, here.sd * 0.6))
    integrator.posterior(used, case.parameters, elsewhere).sample([[0]])
    one, other = (
        integrator.posterior(batch, case.parameters, Prior(here)).sample([[1]])
        for batch in (used, fresh)
    )
    assert (one != other).any(axis=2).mean() < 0.01


def test_gradients_are_those_of_the_likelihood():
    case, step = Case("a tree"), 1e-4
    placed, here = case.block.placed(case.placement), case.placement
    posterior = BlockPass(placed, case.tables[0]).counts().posterior
    found = case.tables[0].gradients(here, *posterior.of_transitions)
    base, first = case.exact(here)[0], step * np.eye(2)[0]
    moved = {
        "mean": case.exact(here._replace(mean=here.mean + first)),
        "log_sd": case.exact(here._replace(sd=here.sd * np.exp(first))),
        "lam": case.exact(here, case.parameters.lam + np.append(first, 0)),
    }
    for name, (logs, _) in moved.items():
        np.testing.assert_allclose(getattr(found, name)[:, 0], (logs - base) / step, atol=0.02)


def test_a_whole_weight_counts_as_so_many_copies():
    case, copies = Case("a pair"), np.arange(SUBJECTS) % 3
    quadrature, who = case.quadrature, case.who._replace(weight=copies.astype(float))
    weighted = quadrature.block(case.responses).described(who, weighted=True)
    repeated = quadrature.block(case.responses.repeat(copies, axis=0))
    ours, theirs = (BlockPass(block, case.tables[0]).counts() for block in (weighted, repeated))
    for one, other in zip(ours[:4], theirs[:4], strict=True):
        np.testing.assert_allclose(one / FIXED_POINT, other / FIXED_POINT, atol=1e-4)
