"""Each kind's chances and derivatives, in vectors and in tables, against its definition."""

import numpy as np
import pytest

from hmirt_dask._analyses.checks.rows import Rows
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items import table
from hmirt_dask._model.items.curve import curve_at, response
from hmirt_dask._model.items.families import LOGIT, PARTIAL, PROBIT
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, store
from tests.curves import log_chances

KINDS = {"probit": PROBIT, "logit": LOGIT, "partial": PARTIAL}
ETA = np.r_[np.linspace(-12, 12, 192), np.geomspace(12, 100, 32), -np.geomspace(12, 100, 32)]
ETA = ETA.astype(np.float32).astype(float)
ITEMS = [
    ("logit", [0.25], 0.0),
    ("logit", [-1.5], 0.25),
    ("logit", [1.0], 2.0**-24),
    ("logit", [-2.0, 0.5, 0.5 + 2.0**-14, 0.625, 0.75, 3.0], 0.0),
    ("partial", [-1.0, 1.0], 0.0),
    ("partial", [2.0, -1.5, 0.25, 0.25, -3.0], 0.0),
    ("partial", np.arange(-50, 50) / 16, 0.0),
]


@kernel
def respond(values, kind, category, eta, out):
    curve = curve_at(values, 0, len(values), kind)
    for k in range(0, len(eta), LANES):
        p, extra, slope, weight = response(curve, broadcast(category), load(eta, k))
        store(out[0], k, p)
        store(out[1], k, extra)
        store(out[2], k, slope)
        store(out[3], k, weight)


def responses(curve, cuts, c, categories):
    """The log chance, its slope and the information, each (η, category)."""
    out = np.empty((len(categories), 4, len(ETA)), np.float32)
    for category, own in zip(categories, out, strict=True):
        respond(np.r_[cuts, c].astype("f4"), KINDS[curve], category, ETA.astype("f4"), own)
    p, extra, slope, weight = out.astype(float).transpose(1, 2, 0)
    return np.log(p) + extra * np.log(2), slope, weight


@pytest.mark.parametrize(("curve", "cuts", "c"), ITEMS)
def test_vectors_have_the_chance_and_its_derivatives_far_into_the_tails(curve, cuts, c):
    log_p, slope, weight = responses(curve, cuts, c, range(len(cuts) + 1))
    below, here, above = (log_chances(curve, ETA + h, cuts, c) for h in (-1e-3, 0, 1e-3))
    # float32 rounds once a category, and the height that it rounds grows with η and with them.
    rounding = 3e-6 + 4e-7 * len(cuts) ** 1.5 * (1 + np.abs(ETA[:, None]))
    assert np.max(np.abs(log_p - here) / rounding) < 1
    truth = (above - below) / 2e-3
    np.testing.assert_allclose(slope, truth, atol=2e-5 * len(cuts), rtol=1e-5)
    if len(cuts) == 1:
        information = (np.exp(here) * truth**2).sum(axis=1, keepdims=True).repeat(2, axis=1)
    else:
        wider = sum(log_chances(curve, ETA + h, cuts, c) for h in (-1e-2, 1e-2))
        information = (2 * here - wider) / 1e-4
    # It is the difference of two moments about the answer, each up to the categories' square.
    np.testing.assert_allclose(weight, information, atol=1e-5 * len(cuts) ** 2 + 1e-5, rtol=1e-3)


@pytest.mark.parametrize(("curve", "cuts", "c"), ITEMS)
def test_no_answer_counts_for_nothing(curve, cuts, c):
    assert not np.any(responses(curve, cuts, c, [MISSING]))


@pytest.mark.parametrize(
    ("curve", "cuts", "c"), [*ITEMS[:-1], ("probit", [0.5], 0.2), ("probit", [-1, 0, 2], 0.0)]
)
def test_tables_have_the_chances_and_their_derivatives(curve, cuts, c):
    eta, cuts, kind = ETA[np.abs(ETA) < 25], np.array(cuts, float), KINDS[curve]
    rows = Rows(np.array([len(cuts) + 1]), np.array([kind]))
    found = rows.chances(eta[None], cuts[None], np.array([c]))
    np.testing.assert_allclose(np.log(found.exactly), log_chances(curve, eta, cuts, c).T, atol=1e-5)

    def change(of_eta, of_cuts):
        ends = [log_chances(curve, eta + h * of_eta, cuts + h * of_cuts, c) for h in (-1e-7, 1e-7)]
        return (ends[1] - ends[0]).T / 2e-7

    np.testing.assert_allclose(rows.less_next(found.rise), found.exactly * change(1, 0), atol=1e-6)
    counts, pull = np.random.default_rng(0).random(found.exactly.shape), np.empty(len(eta))
    for m, step in enumerate(np.eye(len(cuts))):
        by_cut = rows.by_cuts(found, len(cuts))[:, m]
        np.testing.assert_allclose(by_cut, found.exactly * change(0, step), atol=1e-6)
        flat = counts.ravel(), found.exactly.ravel(), found.rise.ravel()
        pull_of(kind, *flat, m + 1, pull)
        np.testing.assert_allclose(-pull, (counts * change(0, step)).sum(0), atol=1e-4, rtol=1e-3)


@kernel
def pull_of(kind, counts, p, rise, m, out):
    table.pull(kind, counts, p, rise, m, out)
